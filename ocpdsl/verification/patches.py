"""Many noisy trajectories at once, by Dormand-Prince or implicit steps, each kept as a polynomial patch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocpdsl.verification import chebyshev, deadline, stiff

NODES = stiff.NODES  # along a patch: the steps' dense output is a quartic
_MOST_ATTEMPTS = 4000  # at steps in one call; a trajectory that needs more is lost
_PATIENCE = 30  # attempts between tests for stiffness
_NARROWEST = 1e-9  # share of a call; a step this short has met a switch, and is taken as it is

_SHARES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0])
_STAGES = [
    np.array([1 / 5]),
    np.array([3, 9]) / 40,
    np.array([44 / 45, -56 / 15, 32 / 9]),
    np.array([19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
    np.array([9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
    _WEIGHTS[:6],
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_MIDDLE = 0.5 * np.divide(
    [6025192743, 0, 51252292925, -2691868925, 187940372067, -1776094331, 11237099],
    [30085553152, 1, 65400821598, 45128329728, 1594534317056, 19743644256, 235043384],
)


def _dense_weights() -> np.ndarray:
    """From the stages to the quartic that has the step's two slopes, its middle and its end."""
    powers = np.arange(1, 5)
    fitted = np.array([powers == 1, powers, 0.5**powers, np.ones(4)])
    known = np.array([np.eye(7)[0], np.eye(7)[6], _MIDDLE, _WEIGHTS])
    return chebyshev.nodes(NODES)[:, None] ** powers @ np.linalg.solve(fitted, known)


_DENSE = _dense_weights()
_FROM_POWERS = np.linalg.inv(np.vander(chebyshev.nodes(NODES)))

Rates = Callable[[np.ndarray], np.ndarray]  # of rows of whole points


@dataclass(frozen=True)
class Patches:
    """Times, states and controls on a grid of members by Chebyshev nodes in time.

    A path has one member. A fan of drifts has one for each of some instants of failure.
    """

    values: np.ndarray  # (patches, members, NODES, time + states + controls)
    owner: np.ndarray  # the bundle that each belongs to
    low: np.ndarray  # the shares of the bundle's span that it covers
    high: np.ndarray

    def __getitem__(self, which: Any) -> "Patches":
        return Patches(self.values[which], self.owner[which], self.low[which], self.high[which])

    def __len__(self) -> int:
        return len(self.owner)

    @staticmethod
    def join(parts: "list[Patches]") -> "Patches":
        if len(parts) == 1:
            return parts[0]
        return Patches(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def at(self, owner: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The first member's point, for each pair of a bundle and a share of its span."""
        owner, share = np.broadcast_arrays(owner, share)
        keys = 2.0 * self.owner + self.low
        order = np.argsort(keys)
        found = order[np.searchsorted(keys[order], (2.0 * owner + share).ravel(), side="right") - 1]
        within = (share.ravel() - self.low[found]) / (self.high - self.low)[found]
        weights = np.vander(np.clip(within, 0, 1), NODES) @ _FROM_POWERS
        return (weights[:, None] @ self.values[:, 0].take(found, 0)).reshape(*share.shape, -1)


@dataclass(frozen=True)
class Bundles:
    """Trajectories to fly. The members of a bundle share their steps, as shares of their spans."""

    first: np.ndarray  # (bundles, members, whole point)
    span: np.ndarray  # (bundles, members), in the time of the rates
    change: np.ndarray  # of the time and the controls over the span, laid out as `first`
    forcing: np.ndarray | None = None  # (bundles, members, states), added to the rates

    def __getitem__(self, which: Any) -> "Bundles":
        return Bundles(*(None if one is None else one[which] for one in vars(self).values()))  # type: ignore[arg-type]

    def part(
        self, states: np.ndarray, low: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first point, the change and the length of a step from these states and shares of the span."""
        start = self.first + low[:, None, None] * self.change
        start[..., 1 : 1 + states.shape[-1]] = states
        return start, width[:, None, None] * self.change, (width[:, None] * self.span)[..., None]


@dataclass(frozen=True)
class Field:
    """Equations of motion, and how well to follow them."""

    rates: Rates
    allowed: np.ndarray  # the error of one step in each state
    columns: int  # of a point that patches keep
    widest: float = 1.0  # step, as a share of the span
    deadline: float | None = None
    integrands: Rates | None = None

    def fly(self, bundles: Bundles) -> tuple[Patches, np.ndarray, np.ndarray]:
        """The patches, the last states and what the integrals gained. A lost trajectory reads NaN."""
        count, x = len(bundles.span), slice(1, 1 + len(self.allowed))
        states, done, width = bundles.first[..., x].copy(), np.zeros(count), np.full(count, self.widest)
        if count > 200:  # a few bundles spare the rest a first step that fails
            few = slice(None, None, count // 16)
            misfit = self._step(bundles[few], states[few], done[few], width[few])[1]
            width *= np.minimum(_growth(np.median(misfit)), 1)
        gained, parts, active, step = None, [], np.arange(count), self._step
        for attempt in range(_MOST_ATTEMPTS):
            deadline.heed(self.deadline)
            low = done[active]
            steps = np.ceil((1 - low) / np.minimum(1.1 * width[active], self.widest) - 1e-9)
            high = np.where(steps > 1, low + (1 - low) / steps, 1.0)
            own = bundles if len(active) == count else bundles[active]
            if attempt % _PATIENCE == _PATIENCE - 1 and self._is_stiff(own, states[active], low, high - low):
                step = self._implicit_step
            values, misfit, added = step(own, states[active], low, high - low)
            gained = np.zeros((count, added.shape[1])) if gained is None else gained
            width[active] = (high - low) * _growth(misfit)
            short = high - low < _NARROWEST
            lost = (short & np.isinf(misfit)) | ~np.isfinite(states[active]).all(axis=(1, 2))
            lost |= attempt == _MOST_ATTEMPTS - 1
            values[lost, :, :, x], high[lost], added[lost] = np.nan, 1.0, np.nan
            taken = Patches(values, active, low, high)
            if not (fits := (misfit <= 1) | short | lost).all():
                taken, added = taken[fits], added[fits]
            parts.append(taken)
            states[taken.owner], done[taken.owner] = taken.values[:, :, -1, x], taken.high
            gained[taken.owner] += added
            if not len(active := active[done[active] < 1]):
                break
        assert gained is not None
        return Patches.join(parts), states, gained

    def _step(
        self, bundles: Bundles, states: np.ndarray, low: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values of each patch, its error as a multiple of what is allowed, and the integrals' gain."""
        x = slice(1, 1 + len(self.allowed))
        start, change, length = bundles.part(states, low, width)
        points = start + _SHARES[:, None, None, None] * change
        moves = np.empty((len(_SHARES), *states.shape))
        flat, slopes = moves.reshape(len(_SHARES), -1), self._slopes(bundles, length)
        for stage, point in enumerate(points):
            if stage:
                point[..., x] += (_STAGES[stage - 1] @ flat[:stage]).reshape(states.shape)
            moves[stage] = slopes(point)
        kept, nodes = slice(self.columns), chebyshev.nodes(NODES)[:, None]
        values = start[:, :, None, kept] + nodes * change[:, :, None, kept]
        values[..., x] += (_DENSE @ flat).reshape(NODES, *states.shape).transpose(1, 2, 0, 3)
        error = np.abs(_ERROR @ flat).reshape(states.shape)
        # A trajectory that strays far needs no more digits than the others.
        misfit = error / (self.allowed + 1e-6 * np.abs(moves[0]))
        return values, *self._with_integrals(misfit, points, length, width, _WEIGHTS, _ERROR)

    def _implicit_step(
        self, bundles: Bundles, states: np.ndarray, low: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        start, change, length = bundles.part(states, low, width)
        points = start + chebyshev.nodes(NODES)[:, None, None, None] * change
        misfit = stiff.collocate(self._slopes(bundles, length), points, self.allowed) / self.allowed
        values = points[..., : self.columns].transpose(1, 2, 0, 3)
        return values, *self._with_integrals(misfit, points, length, width, stiff.WEIGHTS, stiff.ERROR)

    def _is_stiff(self, bundles: Bundles, states: np.ndarray, low: np.ndarray, width: np.ndarray) -> bool:
        """Whether many steps are left, and a decaying mode holds them near the explicit limit of 3.3."""
        few = np.argsort(width / (1 - low))[:8]
        start, _, length = bundles[few].part(states[few], low[few], width[few])
        modes = np.linalg.eigvals(stiff.jacobians(self._slopes(bundles[few], length), start, self.allowed))
        held = (modes.real < -1).any(axis=(1, 2)) & (1 - low[few] > 4 * _PATIENCE * width[few])
        return bool(held.any())

    def _slopes(self, bundles: Bundles, length: np.ndarray) -> stiff.Slopes:
        def slopes(points: np.ndarray) -> np.ndarray:
            rates = self.rates(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], -1)
            return length * (rates if bundles.forcing is None else rates + bundles.forcing)

        return slopes

    def _with_integrals(
        self,
        misfits: np.ndarray,
        points: np.ndarray,
        length: np.ndarray,
        width: np.ndarray,
        weights: np.ndarray,
        error: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each bundle's worst misfit, in its states or its integrals, and the integrals' gain."""
        misfit, added = misfits.reshape(len(width), -1).max(1), np.zeros((len(width), 0))
        misfit[np.isnan(misfit)] = np.inf
        if self.integrands is not None:
            rows = points[:, :, 0].reshape(-1, points.shape[-1])
            gains = self.integrands(rows).reshape(len(points), len(width), -1)
            added = length[:, 0] * np.tensordot(weights, gains, 1)
            rough = np.abs(np.tensordot(error, gains, 1)) / (np.abs(gains).max(0) + 1e-300)
            misfit = np.fmax(misfit, 1e5 * width * rough.max(1))
        return misfit, added


def _growth(misfit: np.ndarray) -> np.ndarray:
    return np.clip(0.85 * np.maximum(misfit, 1e-10) ** -0.2, 0.1, 5)
