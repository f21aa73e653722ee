"""Instants in the time systems UTC, TAI, TT, GPS and TDB. Leap seconds and clock rates are ERFA's."""

import datetime
import functools
import re
from dataclasses import dataclass
from typing import Any

from ocpdsl.astro.validation import one_of
from ocpdsl.model.errors import ModelError

SYSTEMS = ("UTC", "TAI", "TT", "GPS", "TDB")

_SECOND = 10**9
_DAY = 86400 * _SECOND
_FIRST_DAY = datetime.date(2000, 1, 1).toordinal()

_FIRST_MIDNIGHT = 2451544.5  # its Julian date
_GPS_BEHIND_TAI = 19
_WHOLE_LEAPS_SINCE = 1972

_PATTERN = re.compile(
    r"(?P<year>\d{4})-(?:(?P<month>\d\d?)-(?P<day>\d\d?)|(?P<ordinal>\d{3}))"
    r"(?:[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d*)?))?)?"
    r"(?P<zulu>Z)?(?:\s+(?P<system>[A-Z]\w*))?"
)


@dataclass(frozen=True)
class Epoch:
    """Whole nanoseconds from 2000-01-01T00:00, since a float of seconds resolves only 0.1 microsecond."""

    count: int
    system: str

    @classmethod
    def parse(cls, text: Any, system: str | None = None) -> "Epoch":
        """Read a calendar or day-of-year date. `system` applies if the text names none."""
        match = _PATTERN.fullmatch(text.strip().upper()) if isinstance(text, str) else None
        if match is None:
            raise ModelError(f"The epoch {text!r} is not a date. Write it as '2028-11-20T00:37:02.4 TDB'.")
        named = match["system"] or system or (match["zulu"] and "UTC")
        if not named:
            raise ModelError(f"The epoch {text!r} names no time system. Append one of: {', '.join(SYSTEMS)}.")
        system = one_of("The time system", named, SYSTEMS)

        year, hour, minute = (int(match[key] or 0) for key in ("year", "hour", "minute"))
        second = float(match["second"] or 0)
        try:
            date = datetime.date(year, int(match["month"] or 1), int(match["day"] or 1))
            date += datetime.timedelta(int(match["ordinal"] or 1) - 1)
        except (ValueError, OverflowError) as error:
            raise ModelError(f"The epoch {text!r} is not a date: {error}.") from None
        day = date.toordinal() - _FIRST_DAY
        is_last = system == "UTC" and (hour, minute) == (23, 59) and date < datetime.date.max
        has_leap = is_last and _tai_minus_utc(day + 1) > _tai_minus_utc(day)
        if date.year != year or hour > 23 or minute > 59 or second >= 60 + has_leap:
            raise ModelError(f"The epoch {text!r} does not exist in {system}. Check its day and time.")
        count = day * _DAY + (3600 * hour + 60 * minute) * _SECOND + round(second * _SECOND)
        return cls(count + (_tai_minus_utc(day) if system == "UTC" else 0), system)

    def to(self, system: str) -> "Epoch":
        if system == self.system:
            return self
        terrestrial = self.count + _behind_tt(self.system, self.count)
        return Epoch(terrestrial - _behind_tt(system, terrestrial), system)

    def after(self, seconds: float) -> "Epoch":
        return Epoch(self.count + round(float(seconds) * _SECOND), self.system)

    def since(self, other: "Epoch") -> float:
        """Elapsed seconds, as `other`'s system counts them."""
        return (self.to(other.system).count - other.count) / _SECOND

    def julian_date(self, system: str = "TDB") -> tuple[float, float]:
        """The Julian date in TDB or TT, as a midnight and a fraction of a day."""
        return _julian(self.to(system).count)

    def tt_minus_utc(self) -> float:
        day = self.to("TAI").count // _DAY
        return (_behind_tt("TAI", 0) + _tai_minus_utc(day)) / _SECOND

    def date(self) -> str:
        """The calendar date and time, without the system."""
        day, rest = divmod(self.count, _DAY)
        if self.system == "UTC":
            if rest < _tai_minus_utc(day):
                day, rest = day - 1, rest + _DAY
            rest -= _tai_minus_utc(day)
        minutes = min(rest // (60 * _SECOND), 1439)  # A leap second belongs to the day's last minute.
        second, fraction = divmod(rest - minutes * 60 * _SECOND, _SECOND)
        digits = f"{fraction:09d}".rstrip("0").ljust(3, "0")
        date = datetime.date.fromordinal(_FIRST_DAY + day)
        return f"{date}T{minutes // 60:02d}:{minutes % 60:02d}:{second:02d}.{digits}"

    def __str__(self) -> str:
        return f"{self.date()} {self.system}"


def _julian(count: int) -> tuple[float, float]:
    day, rest = divmod(count, _DAY)
    return _FIRST_MIDNIGHT + day, rest / _DAY


def _tai_minus_utc(day: int) -> int:
    import erfa

    date = datetime.date.fromordinal(_FIRST_DAY + day)
    if date.year < _WHOLE_LEAPS_SINCE:
        raise ModelError("UTC before 1972 is not supported. Give the epoch in TAI, TT or TDB.")
    # Unlike erfa.dat, the bare function does not warn that later leap seconds are unknown.
    return round(erfa.ufunc.dat(date.year, date.month, date.day, 0.0)[0]) * _SECOND


@functools.lru_cache(maxsize=256)
def _behind_tt(system: str, count: int) -> int:
    """TT minus the system's count. UTC is counted as TAI, and its leap seconds appear only in text."""
    import erfa

    if system == "TDB":
        return -round(erfa.dtdb(*_julian(count), 0.0, 0.0, 0.0, 0.0) * _SECOND)  # at the Earth's centre
    return 0 if system == "TT" else round((erfa.TTMTAI + _GPS_BEHIND_TAI * (system == "GPS")) * _SECOND)
