"""Which column of an export holds what, by the words in its name."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from flexcvx.errors import InputError
from flexcvx.io.series.cells import words
from flexcvx.io.series.table import Column, Table, listed


class Role(NamedTuple):
    """Patterns on a name's words: the first of `ranks` that any column matches decides."""

    name: str
    ranks: tuple[str, ...]
    never: str = "^$"


_START = r"start|begin|anfang|\b(from|von|fra|från|début|debut|inicio|inizio|alku)\b"
_STOP = r"\bend|stop|finish|\b(to|until|bis|til|fin|fine|slutt?|eind\w*|loppu)\b|ende\b|endtime"
_NOT_CHARGING = r"^(?!.*(charg(e|ing)\b|lade))"
_PLANNED = r"^(?!.*(request|estimat|expect|plann|schedul))"
_ARRIVES = (
    r"arriv|ankunft|ankomst|aankomst|llegada|plug(ged)? ?in|(?<!dis)connect(ed|ion)?\b|check ?in"
)
_LEAVES = (
    r"depart|abfahrt|avreise|vertrek|salida|plug(ged)? ?out|unplug|disconnect|check ?out|leave"
)
_ENERGY = r"energ|énerg|\b[km]?wh\b|kwh|watt ?hours|consum|verbrauch|forbruk|lademenge|volume"
_POWER = r"(power|\bk?w\b|leistung|puissance|potencia|effekt|vermogen)"
_SPAN = r"(duration|dauer|durée|duraci|durata|duur|varighe|time\b|hours|hrs|minutes|seconds)"
_METER = r"(?=.*(meter|zähler|reading|register|value))"

ARRIVAL = Role(
    "arrival",
    (
        f"{_PLANNED}.*({_ARRIVES})",
        f"{_NOT_CHARGING}.*({_START})",
        _START,
        _ARRIVES,
        "created|opened",
    ),
    never=f"{_STOP}|{_LEAVES}",
)
DEPARTURE = Role(
    "departure",
    (f"{_PLANNED}.*({_LEAVES})", f"{_NOT_CHARGING}.*({_STOP})", _STOP, _LEAVES, "closed|completed"),
)
STAY_DURATION = (
    rf"(connect|plug|park|total|session|stand|steck).*{_SPAN}|\b(stay|dwell)\b(?! id)|standzeit",
    rf"{_NOT_CHARGING}.*(duration|dauer|durée|duraci|durata|duur|varighe|length|^hours$|^minutes$)",
)
DURATION = Role(
    "duration",
    (*STAY_DURATION, rf"(charg|lade).*({_SPAN}|zeit)"),
    never=rf"idle|categor|cost|fee|price|zone|{_START}|{_STOP}|parking time$|watt",
)
ENERGY = Role(
    "energy",
    (
        r"^[eé]nerg\w+( [km]?wh)?$",
        rf"(?=.*({_ENERGY})).*(deliver|total|charged|consum|geladen)",
        f"{_PLANNED}.*({_ENERGY})",
        _ENERGY,
    ),
    never=rf"price|preis|cost|kosten|\bper\b|tariff|fee|rate|capacity|battery|soc\b|initial|minimum"
    r"|zählerstand|reading"
    rf"|solar|green|saving|unit|discharg|export|^car |\b(eur|usd|gbp|nok|ct)\b|{_START}|{_STOP}",
)
METER_START = Role("energy", (f"{_METER}.*({_START})",), never=r"soc\b")
METER_STOP = Role("energy", (f"{_METER}.*({_STOP})",), never=r"soc\b")
POWER = Role(
    "power",
    (
        r"^power( k?w)?$",
        rf"^(?!parent)(?=.*(max|rated|limit|nominal|peak)).*{_POWER}|^p ?max\b",
        rf"^(?!parent).*{_POWER}",
        _POWER,
    ),
    never=rf"avg|average|mean|durchschn|moyen|\bmin|discharg|{_ENERGY}|\bid\b|price|cost|type|unit"
    r"|site|factor|req|charge limit",
)
NAME = Role(
    "name",
    (
        r"^(name|stay)$",
        r"^(charg\w+ |plug in )?(session|transaction|event|cdr|charge|stay)"
        r" ?(id|no|nr|number|pk)?$",
        r"^(parent )?(vehicle|car|van|bus|truck|ev|fahrzeug)( (id|name|no|number))?$"
        r"|plate|registration",
        r"^id$",
    ),
)


def ranked(
    role: Role, columns: Iterable[Column], keep: Callable[[Column], bool] = bool
) -> list[Column]:
    """The columns whose names fit the role best. Among those, `keep` says which to prefer."""
    named = [(words(re.sub(r"/ ?(?=[kM]Wh)", " per ", c.name)), c) for c in columns]
    named = [(name, column) for name, column in named if not re.search(role.never, name)]
    matches = ([c for name, c in named if re.search(rank, name)] for rank in role.ranks)
    found: list[Column] = next(filter(None, matches), [])
    found = list(filter(keep, found)) or found
    # Beside "End time", "Commit end time" is something else.
    own = [set(words(column.name).split()) for column in found]
    return [c for c, name in zip(found, own, strict=True) if not any(other < name for other in own)]


def one(table: Table, role: Role, found: list[Column]) -> Column | None:
    if any(column.cells != found[0].cells for column in found):
        raise InputError(
            f"{table.path}: each of the columns {listed(found)} could be the {role.name}; name one "
            f"with {role.name}="
        )
    return found[0] if found else None


def chosen(
    table: Table, role: Role, given: str | None, fits: Callable[[Column], bool]
) -> Column | None:
    """The column that the user named, or else the one that fits by its name and its cells."""
    if given is not None:
        return table.find(given) if given else None
    return one(table, role, ranked(role, filter(fits, table.columns)))


class MissingColumn(InputError):
    """A table lacks something that every stay needs."""

    @classmethod
    def of(cls, table: Table, role: str, remedy: str = "") -> "MissingColumn":
        return cls(
            f"{table.path}: cannot tell which column is the {role} among "
            f"{listed(table.columns):.600}; name it with {role}={remedy}"
        )
