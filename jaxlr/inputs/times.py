"""Read dates, times of day and durations as seconds. What a column leaves ambiguous is refused."""

import datetime
import functools
import re
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

import numpy as np

from jaxlr.errors import InputError, unknown
from jaxlr.inputs.cells import normalized, numbers
from jaxlr.inputs.sheets import Cell, folded
from jaxlr.inputs.table import Column

HOUR, DAY = 3600, 86400
SECONDS = {"milliseconds": 1e-3, "seconds": 1, "minutes": 60, "hours": HOUR, "days": DAY}
SECONDS |= {"weeks": 7 * DAY, "years": 365.25 * DAY}
_UNITS = {word: unit for unit in SECONDS for word in (unit, unit[:-1])}
_UNITS |= {"ms": "milliseconds", "s": "seconds", "sec": "seconds", "secs": "seconds", "min": "minutes"}
_UNITS |= {"mins": "minutes", "h": "hours", "hr": "hours", "hrs": "hours", "d": "days"}
_ORDERS = ("dmy", "mdy", "ymd")
_CLOCKS = {"h:mm": "h:mm", "hh:mm": "h:mm", "m:ss": "m:ss", "mm:ss": "m:ss"}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905

_CLOCK = re.compile(
    r"(?P<sign>-?)((?P<days>\d{1,9}) days?,? )?(?P<first>\d{1,9}):(?P<second>[0-5]\d)(:(?P<third>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+)?( ?(?P<half>[ap])\.?m\.?)?",
    re.ASCII | re.IGNORECASE,
)
_DATE = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? )?(?P<date>\d{1,4}([/.-])\d\d?\4\d{1,4}|\d{8}|\d{6}"
    r"|\d{1,4}(st|nd|rd|th|\.)?[ /-]?[a-z]{3,9}[.,]?[ /-]?\d{1,4}|[a-z]{3,9}\.?[ /-]\d\d?(st|nd|rd|th)?,?[ /-]\d{2,4})"
    r"((T|,? +)(?P<time>\d.*))?",
    re.ASCII | re.IGNORECASE,
)
_ZONE = re.compile(r"(.*?) ?(?:UTC|GMT)?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?", re.ASCII | re.DOTALL)
_EPOCH = datetime.datetime(1970, 1, 1)
_EXCEL_EPOCH = -25569
_EXCEL_1990_TO_2050 = 32874, 54789


class Reading(NamedTuple):
    values: np.ndarray
    """NaN where a cell is empty. Times are in seconds, which for dates count from 1970."""
    kind: Literal["numbers", "times", "dates"]
    warnings: list[str]


def unit_of(name: object) -> str:
    if (unit := _UNITS.get(folded(str(name)))) is None:
        raise InputError(unknown("unit", name, SECONDS))
    return unit


def stated_unit(column: Column) -> str | None:
    """The unit that a column's name, or the row under it, ends in: `wait (s)` or `wait_minutes`."""
    words = re.findall(r"[^\W_]+|/", folded(column.unit or column.name))
    # Calls per hour are not hours, and a column that is named s need not hold seconds.
    is_doubtful = {"per", "/"} & set(words) or (not column.unit and len(column.name) == 1)
    return None if is_doubtful or not words else _UNITS.get(words[-1])


def is_unit(cell: Cell) -> bool:
    """Whether a cell states a unit, or how times are written."""
    text = folded(cell)
    return text in _UNITS or bool(re.fullmatch(r"[(\[].*[)\]]|[hmsdy]+([:/. -][hmsdy]+)+", text))


def formats_of(time_format: str | None) -> set[str]:
    """The words of the option: at most one order of a date, one meaning of 12:30, and one unit."""
    known = {order: order for order in _ORDERS} | _CLOCKS | _UNITS
    words = str(time_format or "").lower().replace(",", " ").split()
    for word in words:
        if word not in known:
            raise InputError(unknown("time_format", word, [*_ORDERS, "h:mm", "m:ss", *SECONDS]))
    formats = {known[word] for word in words}
    if any(len(formats.intersection(kind)) > 1 for kind in (_ORDERS, _CLOCKS, SECONDS)):
        raise InputError(f"time_format contradicts itself: {', '.join(words)}. Keep one.")
    return formats


def with_settled_order(formats: set[str], columns: Iterable[Column]) -> set[str]:
    """Add the order of day and month if the columns' dates settle it, as a day above 12 does."""
    texts = (cell for column in columns for cell in set(column.cells) if isinstance(cell, str) and len(cell) > 6)
    dates = {match["date"] for text in texts if not text.isdigit() and (match := _DATE.fullmatch(text))}
    orders = [order for order in _ORDERS if all(_day(date, order) for date in dates)]
    return formats | set(orders) if len(orders) == 1 and formats.isdisjoint(_ORDERS) else formats


def read(column: Column, formats: Collection[str], decimal: str | None, *, zones: bool = True) -> Reading:
    """Read a column as dates, as times or as plain numbers, according to its first cell.

    With `zones`, as for a fit, only the differences between dates matter. Without, they are read as the local clock.
    """
    filled = ~column.missing
    values, column = np.full(len(filled), np.nan), column.only(filled)
    first = _text(column.cells[0]) if column.cells else ""
    # 20240301 is a number, unless the user says that there are dates.
    if _DATE.fullmatch(first) and (not first.isdigit() or (zones and _is_dated(first, formats))):
        values[filled] = _dates(column, formats, zones)
        return Reading(values, "dates", [])
    if _CLOCK.fullmatch(first):
        values[filled] = _clocks(column, formats)
        return Reading(values, "times", [])
    values[filled], warnings = numbers(column, decimal)
    return Reading(values, "numbers", warnings)


def midnights(column: Column, formats: Collection[str]) -> np.ndarray:
    """The start of each date in a column of them, which may hold Excel's serial numbers."""
    texts = list(map(_text, column.cells))
    if all(re.fullmatch(r"\d{5}([.,]0*)?", text) for text in texts):
        return DAY * (np.array([float(text[:5]) for text in texts]) + _EXCEL_EPOCH)
    days: list[Cell] = [match["date"] if (match := _DATE.fullmatch(text)) else text for text in texts]
    return _dates(column._replace(cells=days), formats, True)


def hidden_dates(values: np.ndarray) -> list[str]:
    """Warn of instants that are plain numbers, but seem to stand for dates."""
    if _EXCEL_1990_TO_2050[0] <= np.nanmin(values) and np.nanmax(values) < _EXCEL_1990_TO_2050[1]:
        return [
            "The numbers may be Excel's serial dates. If so, the fitted law is in days: "
            'set time_format to "days", and unit to the model\'s unit of time.'
        ]
    if all(19e6 < x < 21e6 and _day(f"{x:.0f}", "ymd") for x in values[~np.isnan(values)]):
        return ['The numbers may be dates such as 20241231, but were not read so. If so, set time_format to "ymd".']
    return []


def _text(cell: Cell) -> str:
    return str(normalized(cell)) if isinstance(cell, str) else f"{cell:.15g}"


def _is_dated(text: str, formats: Collection[str]) -> bool:
    return not any(unit in formats for unit in SECONDS) and any(_day(text, x) for x in _ORDERS if x in formats)


def _clocks(column: Column, formats: Collection[str]) -> list[float]:
    found = [_CLOCK.fullmatch(_text(cell)) for cell in column.cells]
    column.require(list(map(bool, found)), "is not a time such as h:mm:ss, as the first is. Write all rows one way.")
    matches = list(filter(None, found))
    is_short = [not (match["third"] or match["half"]) for match in matches]
    meaning = _meaning_of_two_fields(column, matches, formats) if any(is_short) else "h:mm"
    if meaning is None:
        remedy = 'Set time_format to "h:mm" or "m:ss".'
        raise column.error(is_short, f"could be hours and minutes, or minutes and seconds. {remedy}")
    seconds = [_seconds(match, meaning) for match in matches]
    column.require(np.isfinite(seconds), "is not a valid time. Correct it.")
    return seconds


def _meaning_of_two_fields(column: Column, matches: list[re.Match[str]], formats: Collection[str]) -> str | None:
    """Whether 12:30 is h:mm or m:ss, by the option, the header or the other cells."""
    for words in formats, re.findall(r"[\w:]+", folded(f"{column.name} {column.unit}")):
        if stated := [_CLOCKS[word] for word in words if word in _CLOCKS]:
            return stated[0]
    short = [match for match in matches if not match["third"]]
    if any(match["fraction"] for match in short):
        return "m:ss"
    # A stopwatch shows its hours only once it has some, and a time of day has no more than 24.
    hours = [int(match["first"]) for match in matches if match["third"]]
    return "m:ss" if hours and min(hours) > 0 and 24 < max(int(match["first"]) for match in short) < 60 else None


def _seconds(clock: re.Match[str], meaning: str) -> float:
    first, second, fraction = int(clock["first"]), int(clock["second"]), (clock["fraction"] or "").replace(",", ".")
    if half := clock["half"]:
        first = first % 12 + 12 * (half in "pP") if first <= 12 else np.nan
    if clock["third"]:
        seconds = HOUR * first + 60 * second + float(clock["third"] + fraction)
    else:
        seconds = (60 * first + float(clock["second"] + fraction)) * (60 if half or meaning == "h:mm" else 1)
    return (-1 if clock["sign"] else 1) * (DAY * int(clock["days"] or 0) + seconds)


def _dates(column: Column, formats: Collection[str], zones: bool) -> np.ndarray:
    found = [_DATE.fullmatch(_text(cell)) for cell in column.cells]
    invalid = "is not a valid date and time. Write it as 2024-12-31 23:59:00."
    column.require(list(map(bool, found)), invalid)
    matches = list(filter(None, found))
    times, offsets = np.transpose([_time_and_offset(match["time"] or "00:00") for match in matches])
    column.require(np.isfinite(times), invalid)
    column.require(np.isnan(offsets) == np.isnan(offsets[0]), "and the first must both have a time zone, or neither.")

    orders = [order for order in _ORDERS if order in formats] or _ORDERS
    days = {order: [_day(match["date"], order) for match in matches] for order in orders}
    best = max(days, key=lambda order: sum(map(bool, days[order])))
    if any(wrong := [day is None for day in days[best]]):
        is_mixed = any(_day(matches[wrong.index(True)]["date"], order) for order in _ORDERS)
        raise column.error(wrong, f"is not a date in the order {best}. Write all one way." if is_mixed else invalid)
    starts = {x: np.array([(day - _EPOCH).total_seconds() for day in days[x] if day]) for x in days if all(days[x])}
    # If all rows are of one day, it does not matter which that is.
    if any((x != starts[best]).any() for x in starts.values()) and not (zones and np.ptp(starts[best]) == 0):
        choices = " or ".join(f'"{order}"' for order in starts)
        first = np.arange(len(times)) == np.argmax(np.ptp(list(starts.values()), axis=0) > 0)
        raise column.error(first, f"has its day and month in an unknown order. Set time_format to {choices}.")
    return starts[best] + times - zones * np.nan_to_num(offsets)


@functools.lru_cache(4096)
def _day(text: str, order: str) -> datetime.datetime | None:
    """A date's midnight, or None if it is invalid. `order` is used only where the text does not show its own."""
    parts = re.findall(r"\d+|[a-z]{3,}", text.lower())
    if text.isdigit():
        parts = [text[:-4], text[-4:-2], text[-2:]] if order == "ymd" else [text[:2], text[2:4], text[4:]]
    elif len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha() or parts[1].isalpha():
        order = "mdy" if parts[0].isalpha() else "dmy"
    year, month, day = (parts[order.index(field)] for field in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    number = next((k for k, name in enumerate(_MONTHS, 1) if name.startswith(month)), 0) if month.isalpha() else month
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
    try:
        return datetime.datetime(century + int(year), int(number), int(day))
    except ValueError:
        return None


def _time_and_offset(text: str) -> tuple[float, float]:
    """The seconds since midnight, which are NaN if invalid, and the zone's offset, which is NaN if there is none."""
    local, zone = match.groups("") if (match := _ZONE.fullmatch(text)) else (text, "")
    clock = _CLOCK.fullmatch(local)
    try:
        time = datetime.time.fromisoformat(("00:00" if clock else local) + ("Z" if zone.isalpha() else zone))
    except ValueError:
        return np.nan, np.nan
    seconds = _seconds(clock or _CLOCK.match(time.isoformat()), "h:mm")  # pyright: ignore[reportArgumentType]
    offset = time.utcoffset()
    return seconds if seconds <= DAY else np.nan, np.nan if offset is None else offset.total_seconds()
