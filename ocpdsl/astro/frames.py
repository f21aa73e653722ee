"""The reference frames of CCSDS files, and the way between each and the ICRF's axes.

Precession and nutation are IAU 2006/2000A, from ERFA. No measured Earth orientation is used: UT1 is UTC, and
the pole does not wander.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocpdsl.astro.epoch import Epoch
from ocpdsl.model.errors import ModelError

EARTH_RATE = 7.292115146706979e-5  # rad/s, of the Earth rotation angle

_INERTIAL = ("ICRF", "GCRF", "EME2000")
_OF_DATE = ("MOD", "TOD", "TEME")
_SYNONYMS = {
    "J2000": "EME2000",
    **{f"ICRF{edition}": "ICRF" for edition in "123"},
    **{f"{name}_EARTH": name for name in ("MOD", "TOD")},
    "TEMEOFDATE": "TEME",
}
# The realisations differ by centimetres.
_ITRF = re.compile(r"ITRF(?:[-_ ]?(?:\d\d){1,2})?")


@dataclass(frozen=True)
class Frame:
    """`epoch` is when a frame of date is frozen, if it is. For the ITRF, it is when UT1 equals UTC."""

    name: str
    epoch: Epoch | None = None

    @staticmethod
    def named(text: str, center: str, start: Epoch) -> "Frame":
        name = " ".join(text.upper().split())
        name = _SYNONYMS.get(name, name)
        if name in _INERTIAL:
            return Frame(name)
        if name not in _OF_DATE and not _ITRF.fullmatch(name):
            raise ModelError(
                f"REF_FRAME {text!r} is not supported. Use one of: {', '.join(_INERTIAL + _OF_DATE)}, "
                "or an ITRF such as ITRF2020."
            )
        if center != "earth":
            raise ModelError(
                f"REF_FRAME {text!r} is supported only about the Earth: elsewhere, programs differ on "
                "whose equator it means. Use ICRF or EME2000."
            )
        return Frame(name, None if name in _OF_DATE else start)

    @property
    def is_inertial(self) -> bool:
        return self.name in _INERTIAL

    @property
    def is_of_date(self) -> bool:
        return self.name in _OF_DATE

    def to_icrf(self, epochs: Sequence[Epoch], states: np.ndarray) -> np.ndarray:
        position, velocity = states[:, :3], states[:, 3:]
        pairs = np.stack([position, velocity + np.cross(self._spin, position)], axis=1)
        return (pairs @ self._rotations(epochs)).reshape(-1, 6)

    def from_icrf(self, epochs: Sequence[Epoch], states: np.ndarray) -> np.ndarray:
        position, velocity = (states.reshape(-1, 2, 3) @ self._rotations(epochs).mT).swapaxes(0, 1)
        return np.hstack([position, velocity - np.cross(self._spin, position)])

    @property
    def _spin(self) -> list[float]:
        """Precession's rate is left out, as is usual: it is under 0.1 mm/s in low orbit."""
        return [0.0, 0.0, EARTH_RATE if _ITRF.fullmatch(self.name) else 0.0]

    def _rotations(self, epochs: Sequence[Epoch]) -> np.ndarray:
        """From the ICRF's axes to this frame's: one matrix for each epoch, or one for all."""
        import erfa

        if self.is_inertial:
            return erfa.bp06(erfa.DJ00, 0)[0] if self.name == "EME2000" else np.eye(3)
        if self.epoch is not None and self.is_of_date:
            epochs = [self.epoch]
        terrestrial = np.transpose([epoch.julian_date("TT") for epoch in epochs])
        if self.name == "MOD":
            return erfa.pmat06(*terrestrial)
        true = erfa.pnm06a(*terrestrial)
        if self.name == "TOD":
            return true
        # The Earth does not stop for a leap second, so one offset serves a whole file.
        universal = terrestrial[0], terrestrial[1] - (self.epoch or epochs[0]).tt_minus_utc() / 86400
        angle = erfa.gst06(*universal, *terrestrial, true)
        return erfa.rz(angle - erfa.gmst82(*universal) if self.name == "TEME" else angle, true)
