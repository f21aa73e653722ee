"""The Clohessy-Wiltshire equations."""

import math
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.astro import validation
from ocpdsl.astro.axes import LVLH, LVLH_FROM_RTN, RTN, Axes
from ocpdsl.astro.motion import Motion
from ocpdsl.astro.orbit import Orbit
from ocpdsl.model.errors import ModelError

_ROUNDEST = 0.01


class ClohessyWiltshire(Motion):
    """Linearised motion about a circular `orbit`, in `RTN()` or `LVLH()` axes. It holds at any time."""

    def __init__(self, orbit: Orbit, axes: Axes, *, time_unit: str = "s", length_unit: str = "km") -> None:
        super().__init__(orbit, axes, time_unit, length_unit)
        if not isinstance(axes, RTN | LVLH):
            raise ModelError(
                f"The Clohessy-Wiltshire equations hold in RTN() or LVLH() axes, not {axes!r}. "
                "Use those, or astro.RelativeMotion."
            )
        place, speed = orbit._initial.reshape(2, 3)
        to_periapsis = np.cross(speed, np.cross(place, speed)) / orbit._field.gm - place / np.linalg.norm(
            place
        )
        if (eccentricity := np.linalg.norm(to_periapsis)) > _ROUNDEST * (1 + 1e-9):
            raise ModelError(
                f"The Clohessy-Wiltshire equations need an eccentricity of at most {_ROUNDEST}, but that of "
                f"{orbit._name} is {eccentricity:.3g}. Use astro.RelativeMotion."
            )

        rate = 2 * math.pi / orbit.period(time_unit)
        turn = LVLH_FROM_RTN if isinstance(axes, LVLH) else np.eye(3)
        stiffness = ca.sparsify(ca.DM(turn @ np.diag([3 * rate**2, 0, -(rate**2)]) @ turn.T))
        coriolis = ca.sparsify(ca.DM(turn @ [[0, 2 * rate, 0], [-2 * rate, 0, 0], [0, 0, 0]] @ turn.T))
        position, velocity = ca.SX.sym("r", 3), ca.SX.sym("v", 3)
        total = stiffness @ position + coriolis @ velocity
        self._function = ca.Function("clohessy_wiltshire", [position, velocity], [total])

    def acceleration(self, time: Any, position: Any, velocity: Any) -> Any:
        """The rate of `velocity` in free flight. `time` is unused, so that models can replace each other."""
        return validation.evaluate(self._function, *validation.state(position, velocity))
