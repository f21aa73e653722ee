"""Names, units and numbers as text."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from ocpdsl.records import Burn, Result, Series

MISSING = "-"


def printable(text: str) -> str:
    """Spell out control and direction characters, which would otherwise act on a terminal or a page."""
    return "".join(
        character
        if character.isprintable() or unicodedata.category(character) == "Zs"
        else character.encode("unicode_escape").decode()
        for character in text
    )


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return MISSING
    if math.isfinite(value) and 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # Adding zero turns -0 into 0.


def vector(values: Iterable[float], digits: int = 4) -> str:
    entries = [number(value, digits) for value in values]
    if len(entries) > 6:
        entries = [*entries[:5], f"... {len(entries) - 5} more"]
    return entries[0] if len(entries) == 1 else f"[{', '.join(entries)}]"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def quantity(text: str, unit: str | None) -> str:
    return f"{text} {unit}" if unit else text


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def time_text(result: Result, time: float | None, digits: int = 5) -> str:
    """With those digits of the time since the start, however far that is from zero."""
    ends = [end for span in result.phases.values() for end in span]
    offset = abs(ends[0]) / (ends[-1] - ends[0]) if ends and 0 < ends[-1] - ends[0] < math.inf else 0
    return number(time, digits + int(math.log10(1 + offset)))


def case_name(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def components(series: Series) -> list[str]:
    """By the user's labels, where there are any. Position and velocity often share theirs."""
    if series.labels is None:
        return numbered(series)
    return (
        [f"{series.name}[{label}]" for label in series.labels] if len(series.labels) > 1 else [*series.labels]
    )


def numbered(series: Series) -> list[str]:
    size = series.values.shape[1]
    return [series.name] if size == 1 else [f"{series.name}[{index}]" for index in range(size)]


def total_unit(result: Result, burn: Burn) -> str | None:
    """The unit of a burn's integral over time."""
    unit, time = result.series[burn.control].unit, result.time_unit
    if burn.hold == "impulse":
        return unit
    if not unit or not time:
        return None
    for ending, replacement in (f"/{time}^2", f"/{time}"), (f"/{time}²", f"/{time}"), (f"/{time}", ""):
        if unit.endswith(ending):
            return unit.removesuffix(ending) + replacement
    return f"{unit} {time}"


def verdict(result: Result) -> str:
    if result.status == "converged":
        return "converged and verified" if result.ok else "converged, but NOT verified"
    return f"NOT solved, {result.status}"


def approach(result: Result) -> tuple[str, str]:
    """The method and the path treatment."""
    return str(result.settings.get("method", MISSING)), str(result.settings.get("path", MISSING))
