"""Which forces act, and their numerical values. Units are km and s, in inertial axes about the centre."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ocpdsl.astro import bodies, checks
from ocpdsl.astro.epoch import Epoch
from ocpdsl.model.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class Forces:
    """The forces on a vehicle. `Forces()` is the central body as a point mass, and each keyword adds to it.

    `j2` is True for the central body's oblateness, or a value to use for it. `third_bodies` names point
    masses among "earth", "moon" and "sun". `radiation` is Cr A / m in m^2/kg, for a cannonball that is never
    in shadow. `gm` replaces the central body's gravitational parameter, in km^3/s^2.
    """

    j2: bool | float = False
    third_bodies: Sequence[str] = ()
    radiation: float = 0.0
    gm: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.j2, bool):
            checks.number("j2", self.j2)
        checks.not_negative("radiation", self.radiation)
        if self.gm is not None:
            checks.positive("gm", self.gm)
        given = (
            self.third_bodies if isinstance(self.third_bodies, list | tuple | set) else [self.third_bodies]
        )
        names = {checks.one_of("The third body", name, bodies.GM) for name in given}
        object.__setattr__(self, "third_bodies", tuple(sorted(names)))


class Field:
    """`Forces` about one centre, from one epoch."""

    def __init__(self, forces: Forces, center: str, epoch: Epoch | None) -> None:
        if center in forces.third_bodies:
            raise ModelError(f"'{center}' is the centre of the orbit. Remove it from third_bodies.")
        self.center, self.epoch = center, epoch
        self.gm = forces.gm or bodies.GM[center]
        self.radius = bodies.RADIUS[center]
        j2 = bodies.J2[center] if forces.j2 is True else float(forces.j2)
        self.oblateness = 1.5 * j2 * self.gm * self.radius**2
        self.pole = bodies.pole(center, epoch)
        self.third_bodies = {name: bodies.GM[name] for name in forces.third_bodies}
        self.repulsion = bodies.SUNLIGHT * forces.radiation

    def attractions(self) -> dict[str, float]:
        """The net GM of each other body. Sunlight falls off as gravity does, so it only weakens the Sun."""
        net = dict(self.third_bodies)
        if self.repulsion:
            net["sun"] = net.get("sun", 0.0) - self.repulsion
        return net

    def locate(self, body: str, seconds: np.ndarray) -> np.ndarray:
        return bodies.position(body, self.center, self._date(body), seconds)

    def body_velocity(self, body: str, seconds: np.ndarray) -> np.ndarray:
        return bodies.velocity(body, self.center, self._date(body), seconds)

    def perturbation(self, seconds: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """All but the central point mass, as a function of one position for each of the times."""
        return self._perturbation({name: self.locate(name, seconds) for name in self.attractions()})

    def perturbation_and_rate(self, seconds: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The perturbation along a path, and its time derivative by a complex step, which loses no digits."""
        step = 1e-20
        places = {
            name: self.locate(name, seconds) + 1j * step * self.body_velocity(name, seconds)
            for name in self.attractions()
        }
        both = self._perturbation(places)(states[:, :3] + 1j * step * states[:, 3:])
        return both.real, both.imag / step

    def _perturbation(self, places: dict[str, np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        # The centre itself falls towards the third bodies.
        indirect = -sum(gm * inverse_square(places[name]) for name, gm in self.third_bodies.items())
        attractions = self.attractions()

        def at(position: np.ndarray) -> np.ndarray:
            total = np.zeros_like(position) + indirect
            for name, gm in attractions.items():
                total += gm * inverse_square(places[name] - position)
            if self.oblateness:
                square = (position * position).sum(axis=1, keepdims=True)
                height = position @ self.pole[:, None]
                shape = (1 - 5 * height**2 / square) * position + 2 * height * self.pole
                total -= self.oblateness / (square * square * np.sqrt(square)) * shape
            return total

        return at

    def _date(self, body: str) -> Epoch:
        if self.epoch is None:
            raise ModelError(
                f"The position of the {body.title()} is needed, but the orbit has no epoch. "
                "Use an orbit with one, such as epoch='2028-11-20T00:00:00 UTC'."
            )
        return self.epoch


def inverse_square(rows: np.ndarray) -> np.ndarray:
    """x / |x|^3 for each row x."""
    square = (rows * rows).sum(axis=1, keepdims=True)
    return rows / (square * np.sqrt(square))
