"""Which forces act, and their numerical values. Units are km and s, in inertial axes about the centre."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ocpdsl.astro import atmosphere, bodies, shadow, validation
from ocpdsl.astro.epoch import Epoch
from ocpdsl.model.errors import ModelError

# From one position and one velocity for each of some times, to the acceleration at each.
Perturbation = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Forces:
    """The forces on a vehicle. `Forces()` is the central body as a point mass, and each keyword adds to it.

    `j2` is True for the central body's oblateness, or a value to use for it. `third_bodies` names point
    masses among "earth", "moon", "mars" and "sun". `radiation` is Cr A / m in m^2/kg, for a cannonball in the
    central body's shadow or out of it. `drag` is Cd A / m in m^2/kg, in the Earth's atmosphere at the solar
    flux `f107` and the geomagnetic index `ap`. `gm` replaces the central body's GM, in km^3/s^2.
    """

    j2: bool | float = False
    third_bodies: Sequence[str] = ()
    radiation: float = 0.0
    drag: float = 0.0
    f107: float = 150.0
    ap: float = 15.0
    gm: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.j2, bool):
            validation.number("j2", self.j2)
        validation.not_negative("radiation", self.radiation)
        validation.not_negative("drag", self.drag)
        for name, low, high in ("f107", 60, 300), ("ap", 0, 200):  # beyond these, NRLMSISE-00 breaks down
            if not low <= validation.number(name, getattr(self, name)) <= high:
                raise ModelError(f"{name} must be from {low} to {high}, not {getattr(self, name)!r}.")
        if self.gm is not None:
            validation.positive("gm", self.gm)
        given = (
            self.third_bodies if isinstance(self.third_bodies, list | tuple | set) else [self.third_bodies]
        )
        names = {validation.one_of("The third body", name, bodies.GM) for name in given}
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
        self.radiation, self.repulsion = forces.radiation, bodies.SUNLIGHT * forces.radiation
        self.drag, self._activity = forces.drag, (float(forces.f107), float(forces.ap))
        if self.drag:
            self._require_air()

    @functools.cached_property
    def air(self) -> atmosphere.Atmosphere:
        self._require_air()
        return atmosphere.Atmosphere(self.epoch, self.pole, *self._activity)

    def is_down(self, positions: np.ndarray) -> np.ndarray:
        """Whether each position is underground or, with drag, has re-entered."""
        if self.drag:
            return self.air.height(positions) < atmosphere.FLOOR
        return np.linalg.norm(positions, axis=1) < self.radius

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

    def perturbation(self, seconds: np.ndarray) -> Perturbation:
        """All but the central point mass, at these times."""
        return self._perturbation(seconds, {name: self.locate(name, seconds) for name in self.attractions()})

    def perturbation_and_rate(self, seconds: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The perturbation along a path, and its time derivative by a complex step, which loses no digits."""
        step, position, velocity = 1e-20, states[:, :3], states[:, 3:]
        places = {
            name: self.locate(name, seconds) + 1j * step * self.body_velocity(name, seconds)
            for name in self.attractions()
        }
        at = self._perturbation(seconds + 1j * step, places)
        moved = position + 1j * step * velocity
        if self.drag:  # the only force that depends on velocity
            velocity = velocity + 1j * step * (at(moved, velocity).real - self.gm * inverse_square(position))
        both = at(moved, velocity)
        return both.real, both.imag / step

    def _perturbation(self, seconds: np.ndarray, places: dict[str, np.ndarray]) -> Perturbation:
        # The centre itself falls towards the third bodies.
        indirect = -sum(gm * inverse_square(places[name]) for name, gm in self.third_bodies.items())
        attractions = self.attractions()

        def at(position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
            total = np.zeros_like(position) + indirect
            for name, gm in attractions.items():
                total += gm * inverse_square(places[name] - position)
            if self.oblateness:
                square = _dot(position, position)
                height = position @ self.pole[:, None]
                shape = (1 - 5 * height**2 / square) * position + 2 * height * self.pole
                total -= self.oblateness / (square * square * np.sqrt(square)) * shape
            if self.repulsion:  # `attractions` counts full sunlight
                light = position - places["sun"]
                distance = np.sqrt(_dot(light, light))
                depth, square = _dot(position, light) / distance, _dot(position, position)
                total -= (
                    self.repulsion * shadow.hidden(depth, square, distance, self.radius) / distance**3 * light
                )
            if self.drag:
                total += self.drag * self.air.drag(seconds, position, velocity)
            return total

        return at

    def _require_air(self) -> None:
        if self.center != "earth":
            raise ModelError(
                f"Drag is modelled only about the Earth, not {bodies.named(self.center)}. Leave it out."
            )

    def _date(self, body: str) -> Epoch:
        if self.epoch is None:
            raise ModelError(
                f"The position of {bodies.named(body)} is needed, but the orbit has no epoch. "
                "Use an orbit with one, such as epoch='2028-11-20T00:00:00 UTC'."
            )
        return self.epoch


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(axis=1, keepdims=True)


def inverse_square(rows: np.ndarray) -> np.ndarray:
    """x / |x|^3 for each row x."""
    square = _dot(rows, rows)
    return rows / (square * np.sqrt(square))
