"""From a case file's bytes to its tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.series.rows import decode
from flexcvx.notices import held, warn

VERSION = 1
MAX_BYTES = 20_000_000
MAX_DEPTH = 16  # of brackets, and of the parts of a dotted key

_TEXT_OR_COMMENT = re.compile(
    r'"{3}(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|#[^\n]*+'
    r"|'{3}(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?",
    re.S,
)
_NESTING = re.compile(rf"[\[\]{{}}]|(?:\.[\w \t-]++){{{MAX_DEPTH}}}")

# What a line that TOML refuses most often shows, with the remedy.
_SLIPS = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'replace the curly quotation marks with plain ones: "'),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write decimals with a point, as in 0.5"),
    (r'"[^"]*\\[^"]*"', "write paths with / in place of \\"),
    (r"[=\[,]\s*-?\.\d|\d\.\s*(,|]|$)", "give a number a digit on each side of its point: 0.5"),
    (r"\u2212", "replace the typographic minus sign with -"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*\d{4}-\d\d-\d\d[ T]\d\d:\d\d\s*(#|$)", "put the time in quotation marks"),
    (r"=\s*(?!true|false|inf|nan)[A-Za-z]", "put text in quotation marks"),
    (r"^\s*[^=#\s]*[^\0-\x7f][^=]*(=|]\s*$)", "put a name with accents in quotation marks"),
)


def load_document(path: Path) -> dict[str, Any]:
    """The file's keys, less its version."""
    text = _text(path)
    _check_depth(text)
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        raise InputError(_syntax_fault(text, error)) from None
    version = checks.count("version", document.pop("version", VERSION))
    if version > VERSION:
        raise InputError(
            f"version: the case is in format {version}, and this flexcvx reads up to {VERSION}; "
            "upgrade flexcvx"
        )
    if not document:
        raise InputError("is empty; `flexcvx init` writes a case to start from")
    return document


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}); check the path") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"is over {MAX_BYTES / 1e6:g} MB; keep long series in CSV files")
    with held() as guessed:  # a case has no encoding option to offer
        try:
            text = decode(path, data, None)
        except InputError:
            raise InputError("its text is damaged; save it again as UTF-8") from None
    text = re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("is not text; give a TOML case file")
    if guessed and not re.sub(r"(?m)#[^\"'\n]*$|^\s*#.*", "", text).isascii():
        warn(f"{path}: is not UTF-8, so its encoding was guessed; if names look wrong, save it so")
    # Word processors and web pages leave no-break spaces between the words of a line.
    return re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""", lambda found: found[1] or " ", text)


def _check_depth(text: str) -> None:
    """The TOML parser's memory grows as the square of a key's parts, so this comes before it."""
    bare, depth = _TEXT_OR_COMMENT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text), 0
    for mark in _NESTING.finditer(bare):
        depth = max(0, depth + (mark[0] in "[{") - (mark[0] in "]}"))
        if depth > MAX_DEPTH or len(mark[0]) > 1:
            line = bare.count("\n", 0, mark.start()) + 1
            remedy = "remove some brackets" if depth > MAX_DEPTH else "give the key fewer dots"
            raise InputError(
                f"is not valid TOML for a case: line {line} is nested over {MAX_DEPTH} levels "
                f"deep; {remedy}"
            )


def _syntax_fault(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    remedy = next((cure for slip, cure in _SLIPS if re.search(slip, line[:500])), "correct it")
    if re.search("overwrite|twice", str(error)):
        remedy = "give each key and each table once"
    return f"is not valid TOML: {error!s:.150}, in {line.strip()!r:.80}; {remedy}"
