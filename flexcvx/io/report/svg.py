"""A figure as SVG whose text stays text, so that the browser's fonts cover every script."""

import io
import threading
from collections.abc import Callable
from typing import Any

from matplotlib import font_manager, style
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure

_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "flexcvx"}
_POINTS, _IMAGE_DPI = 72, 100  # to the inch
_NARROW, _LEGEND_ROW = (4.2, 3.0), 0.19  # inches
# Matplotlib's settings are the process's. Of two threads, one would restore the other's style.
_styling = threading.Lock()


class _Renderer(RendererSVG):
    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        """A letter that Matplotlib's font lacks counts as a wide one, and so gives no warning."""
        font = font_manager.get_font(font_manager.findfont(prop))
        known = "".join(letter if font.get_char_index(ord(letter)) else "W" for letter in s)
        return super().get_text_width_height_descent(known, prop, ismath)


class _Canvas(FigureCanvasBase):
    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self._measurer = _Renderer(*figure.bbox.size, io.StringIO())

    def get_renderer(self) -> _Renderer:
        return self._measurer


def drawn(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """What `draw(ax=...)` draws on a figure of `size` inches."""
    with _styling, style.context(["default", _STYLE]):
        return _as_text(_figure(draw, size))


def wide_and_narrow(draw: Callable[..., Any], size: tuple[float, float]) -> list[str]:
    """The same, and then for a phone, with the legend under the axes."""
    with _styling, style.context(["default", _STYLE]):
        wide = _as_text(figure := _figure(draw, size))
        (ax,), (width, height) = figure.axes, _NARROW
        if legend := ax.get_legend():
            labels = [text.get_text() for text in legend.get_texts()]
            columns = 1 if max(map(len, labels)) > 22 else 2
            below = figure.legend(
                [handle for handle in legend.legend_handles if handle],
                ["-"] * len(labels),
                loc="outside lower left",
                ncols=columns,
                frameon=False,
                fontsize="small",
            )
            for text, label in zip(below.get_texts(), labels, strict=True):
                text.set_text(label)
            legend.remove()
            height += _LEGEND_ROW * -(-len(labels) // columns)
        figure.set_size_inches(width, height)
        ax.tick_params(labelsize="small")
        return [wide, _as_text(figure)]


def _figure(draw: Callable[..., Any], size: tuple[float, float]) -> Figure:
    figure = Figure(size, dpi=_POINTS, layout="constrained")
    _Canvas(figure)
    draw(ax=figure.subplots())
    return figure


def _as_text(figure: Figure) -> str:
    svg, (width, height) = io.StringIO(), figure.bbox.size
    metadata = {"Date": None, "Creator": None}
    vector = _Renderer(width, height, svg, image_dpi=_IMAGE_DPI, metadata=metadata)
    inches = width / _POINTS, height / _POINTS
    renderer: Any = MixedModeRenderer(figure, *inches, _IMAGE_DPI, vector)
    figure.draw(renderer)
    vector.finalize()
    return svg.getvalue()
