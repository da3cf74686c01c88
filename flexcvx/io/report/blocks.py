"""The parts that a page is made of. They hold plain text, which the template escapes."""

from collections.abc import Sequence
from typing import NamedTuple


class Text(NamedTuple):
    text: str
    style: str = ""  # "lead", "note" or "caution"


class Items(NamedTuple):
    items: Sequence[str]
    style: str = ""


class Table(NamedTuple):
    """Its first column names its rows. What follows a line break in a cell is set smaller."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    style: str = "numbers"


class Image(NamedTuple):
    caption: str
    source: str
    narrow_source: str = ""  # for a phone


class Section(NamedTuple):
    heading: str
    blocks: Sequence["Block"]
    is_folded: bool = False


Block = Text | Items | Table | Image | Section
