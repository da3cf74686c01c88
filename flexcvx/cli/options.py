"""The options that several commands share, and what they lead to."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import flexcvx as fx
from flexcvx import startup
from flexcvx.errors import InputError, located, reworded

if TYPE_CHECKING:
    from flexcvx.model import Model
    from flexcvx.parallel import Workers

COUNT = click.IntRange(min=1)
_CONNECT_SECONDS = 10


class Command(click.Command):
    """A command that needs the library, which is imported only once the arguments are read."""

    def invoke(self, ctx: click.Context) -> Any:
        import flexcvx.public  # noqa: F401 (before any clock starts)

        startup.finish()
        return super().invoke(ctx)


class _Path(click.Path):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value == "":  # from a script's unset variable, and not meant as the current folder
            self.fail("is empty; give a name, or . for the current folder.", param, ctx)
        return super().convert(value, param, ctx)


PATH = _Path(path_type=Path, readable=False)


class Finite(click.FloatRange):
    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        result = super().convert(value, param, ctx)
        if not math.isfinite(result):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return result


class Spec(click.ParamType):
    name = "spec"

    def convert(self, value: Any, param: Any, ctx: Any) -> fx.RiskMeasure:
        from flexcvx.risk.spec import parse_risk

        with reworded({"^(risk: )?": f"{param.opts[0]}: "}):
            return value if isinstance(value, fx.RiskMeasure) else parse_risk(value)


def _check_folder(ctx: click.Context, param: click.Parameter, folder: Path | None) -> Path | None:
    if folder is not None:
        from flexcvx.io.report import check_directory

        with located("--out"):
            check_directory(folder)
    return folder


case = click.argument("path", metavar="CASE", type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
out = click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    callback=_check_folder,
    help="Write NetCDF, CSV and an HTML report here.",
)
seed = click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Seed for sampling."
)
_gap = click.option(
    "--gap",
    type=Finite(min=0),
    metavar="G",
    help="Train until this relative gap is proven. Without it: 0.001 (0.01 on a large model), "
    "if that is cheap to prove.",
)
_time_limit = click.option(
    "--time-limit",
    type=Finite(min=0, min_open=True),
    metavar="SECONDS",
    help="Stop training after this long.",
)
_iterations = click.option(
    "--iterations", type=COUNT, metavar="N", help="Stop training after this many iterations."
)
risks = click.option(
    "--risk",
    "risks",
    type=Spec(),
    multiple=True,
    help="A measure, as in l2:radius=0.2. Repeat it for more.",
)
tail = click.option(
    "--tail",
    type=Finite(min=0, max=1, min_open=True),
    default=0.1,
    show_default=True,
    metavar="SHARE",
    help="The share of paths in the table's CVaR.",
)
keep = click.option(
    "--keep",
    multiple=True,
    metavar="NAME",
    help="Record only these variables in --out; * is a wildcard. Repeat it for more.",
)
_workers = click.option("--workers", type=COUNT, metavar="N", help="Use this many local cores.")
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler.")


def stopping(command: Any) -> Any:
    """The limits on training."""
    return _gap(_time_limit(_iterations(command)))


def parallel(command: Any) -> Any:
    return _workers(_scheduler(command))


def paths(default: int, meaning: str) -> Any:
    return click.option(
        "--paths", type=COUNT, default=default, show_default=True, metavar="N", help=meaning
    )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(names: Iterable[str]) -> list[str]:
    """Those of the running command's options that the user gave, as flags."""
    source = click.get_current_context().get_parameter_source
    chosen = (name for name in names if source(name) is ParameterSource.COMMANDLINE)
    return [_flag(name) for name in chosen]


def require(needed: str, *, by: Iterable[str]) -> None:
    """Refuse options that would do nothing without another."""
    flags = given(by)
    if flags and not given([needed]):
        raise InputError(
            f"{flags[0]}: has no effect without {_flag(needed)}; add that, or leave it out"
        )


def training(flags: dict[str, Any]) -> dict[str, Any]:
    """The options for training each of several policies."""
    return {name: flags[name] for name in ("gap", "time_limit", "iterations", "seed")}


def named_risks(model: Model, chosen: Iterable[Any], *others: Any) -> dict[str, Any]:
    """Measures by name: the `chosen`, or else the expectation, the case's own and `others`."""
    from flexcvx.model import compiled

    measures = list(chosen) or ["expectation", None, *others]
    return {compiled(model).describe(risk): risk for risk in measures}


def as_flags(*names: str) -> Any:
    """Call the library's arguments by their flags in its errors."""

    rules: dict[str, str] = {}
    for name in names:
        flag = _flag(name)
        rules |= {f"^{name}(?=:)": flag, f"(?:(?<=raise )|(?<=with )){name}$": flag}
    return reworded(rules)


@contextmanager
def crew(count: int | None, address: str | None) -> Iterator[Workers]:
    """The `workers` argument for --workers or --scheduler."""
    if address is None:
        yield count
        return
    if count is not None:
        raise InputError("--workers: the scheduler has its own workers; give one of the two flags")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler: needs Dask; run pip install "flexcvx[dask]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler: cannot reach {address} ({error}); give the address that `dask "
            "scheduler` prints"
        ) from None
    with client:
        if not client.nthreads():
            raise InputError(
                f"--scheduler: {address} has no workers; start some with `dask worker`"
            )
        yield client
