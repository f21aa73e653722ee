"""Instants in the time systems UTC, TAI, TT, GPS and TDB."""

import datetime
import math
import re
from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

from ocpdsl.astro.checks import one_of
from ocpdsl.model.errors import ModelError

SYSTEMS = ("UTC", "TAI", "TT", "GPS", "TDB")

_SECOND = 10**9
_DAY = 86400 * _SECOND
_FIRST_DAY = datetime.date(2000, 1, 1).toordinal()

# TT minus each system's count. UTC is counted as TAI, and its leap seconds appear only in text.
_BEHIND_TT = {"TT": 0, "TAI": 32_184_000_000, "UTC": 32_184_000_000, "GPS": 51_184_000_000}

# TAI - UTC was 10 s from the first of these days, and one more from each of the others (IERS Bulletin C).
_JANUARIES = (*range(1972, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULIES = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAP_DAYS = sorted(
    datetime.date(year, month, 1).toordinal() - _FIRST_DAY
    for month, years in ((1, _JANUARIES), (7, _JULIES))
    for year in years
)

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
        has_leap = system == "UTC" and (hour, minute) == (23, 59) and day + 1 in _LEAP_DAYS[1:]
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

    def julian_date(self) -> tuple[float, float]:
        """The TDB Julian date, as a midnight and a fraction of a day."""
        day, rest = divmod(self.to("TDB").count, _DAY)
        return 2451544.5 + day, rest / _DAY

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


def _tai_minus_utc(day: int) -> int:
    if day < _LEAP_DAYS[0]:
        raise ModelError("UTC before 1972 is not supported. Give the epoch in TAI, TT or TDB.")
    return (9 + bisect_right(_LEAP_DAYS, day)) * _SECOND


def _behind_tt(system: str, count: int) -> int:
    if system != "TDB":
        return _BEHIND_TT[system]
    # TDB - TT from the eccentricity of the Earth's orbit. The terms left out total under 50 microseconds.
    anomaly = math.radians(357.53 + 0.98560028 * (count / _DAY - 0.5))
    return -round((1.657e-3 * math.sin(anomaly) + 1.4e-5 * math.sin(2 * anomaly)) * _SECOND)
