"""Many noisy trajectories at once, by Dormand-Prince or implicit steps, each kept as a polynomial patch."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification import chebyshev, deadline, dormand_prince, stiff
from ocpdsl.verification.batch import Batch
from ocpdsl.verification.dormand_prince import NARROWEST, NODES

_MOST_ATTEMPTS = 4000  # at steps in one call; a trajectory that needs more is lost
_PATIENCE = 30  # attempts between tests for stiffness
_FROM_POWERS = np.linalg.inv(np.vander(chebyshev.nodes(NODES)))


@dataclass(frozen=True)
class Patches(Batch):
    """Times, states and controls on a grid of members by Chebyshev nodes in time.

    A path has one member. A fan of drifts has one for each of some instants of failure.
    """

    values: np.ndarray  # (patches, members, NODES, time + states + controls)
    owner: np.ndarray  # the bundle that each belongs to
    low: np.ndarray  # the shares of the bundle's span that it covers
    high: np.ndarray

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


class Equations:
    """A rate and its integrands. An impulse acts in a unit of pseudo-time, by the difference from the rates
    without the `impulses`, which are entries of the point."""

    def __init__(
        self, rate: ca.Function, integrands: ca.Function | None, impulses: tuple[int, ...], columns: int
    ) -> None:
        self.columns = columns  # of a point, that a patch keeps
        self.totals = integrands.nnz_out(0) if integrands else 0
        self._steps, self._attempts = dict[bool, ca.Function](), dict[tuple[int, bool], Kernel]()
        self.rates = Kernel(_kicked(rate, impulses))
        self.integrands = integrands and Kernel(_kicked(integrands, impulses))

    @staticmethod
    def of(
        compiled: Compiled,
        rate: ca.Function,
        integrands: ca.Function | None = None,
        impulses: tuple[int, ...] = (),
    ) -> "Equations":
        """Phases with the same rates share them."""
        integrands = integrands if integrands and integrands.nnz_out(0) else None
        text = integrands and compiled.derived(("serial", id(integrands)), integrands.serialize)
        return compiled.derived(
            ("equations", id(rate), text, impulses),
            lambda: Equations(rate, integrands, impulses, compiled.layout.u.stop),
        )

    def attempt(self, members: int, is_forced: bool) -> Kernel:
        if is_forced not in self._steps:
            integrands = self.integrands and self.integrands.function
            self._steps[is_forced] = dormand_prince.step(
                self.rates.function, integrands, self.columns, is_forced
            )
        if (members, is_forced) not in self._attempts:
            self._attempts[members, is_forced] = dormand_prince.attempt(
                self._steps[is_forced], self.rates.outputs, self.totals, self.columns, members
            )
        return self._attempts[members, is_forced]


@dataclass(frozen=True)
class _Progress:
    """How far each bundle has got. The arrays are changed in place."""

    done: np.ndarray  # share of its span
    width: np.ndarray  # of the next step; zero once it is lost
    gained: np.ndarray  # (bundles, integrals)
    states: np.ndarray  # (bundles, members, states)

    @property
    def active(self) -> np.ndarray:
        return np.flatnonzero((self.done < 1) & (self.width > 0))


@dataclass(frozen=True)
class Field:
    """Equations of motion, and how well to follow them."""

    equations: Equations
    allowed: np.ndarray  # the error of one step in each state
    widest: float = 1.0  # step, as a share of the span
    deadline: float | None = None

    def fly(self, bundles: Bundles) -> tuple[Patches, np.ndarray, np.ndarray]:
        """The patches, the last states and what the integrals gained. A lost trajectory reads NaN."""
        (count, members), columns = bundles.span.shape, self.equations.columns
        kernel = self.equations.attempt(members, bundles.forcing is not None)
        rows, carried, progress = self._rows(bundles)
        if count > 100:  # a few bundles spare the rest a first step that fails
            tried = np.sort(kernel(rows[:: count // 16])[:, 1])
            progress.width[:] = min(tried[len(tried) // 2] or self.widest, self.widest)
        parts, active = [], np.arange(count)
        for _ in range(_MOST_ATTEMPTS // _PATIENCE):
            deadline.heed(self.deadline)
            own = rows if len(active) == count else rows[active]
            found, owner = kernel.trace(own, carried, _PATIENCE, ordered=False)
            if own is not rows:
                rows[active] = own
            taken = np.flatnonzero(found[:, carried + 2])
            values = found[taken, carried + 3 : -1].reshape(-1, members, NODES, columns)
            parts.append(
                Patches(values, active[owner[taken]], found[taken, carried], found[taken, carried + 1])
            )
            if not len(active := progress.active):
                break
            if self._is_stiff(bundles, progress):
                parts += self._implicit_steps(bundles, progress)
                break
        if len(lost := np.flatnonzero(progress.done < 1)):
            progress.states[lost] = progress.gained[lost] = np.nan
            low = progress.done[lost]
            start, change, _ = bundles[lost].part(progress.states[lost], low, 1 - low)
            values = start[:, :, None] + chebyshev.nodes(NODES)[:, None] * change[:, :, None]
            parts.append(Patches(values[..., :columns], lost, low, np.ones(len(lost))))
        return Patches.join(parts), progress.states, progress.gained

    def _rows(self, bundles: Bundles) -> tuple[np.ndarray, int, _Progress]:
        """For the explicit kernel: its rows, how many entries it carries, and views of those."""
        equations, first, count = self.equations, bundles.first, len(bundles.span)
        states, totals = len(self.allowed), equations.totals
        rates = equations.rates(first.reshape(-1, first.shape[2])).reshape(count, -1, states)
        moving = np.concatenate([first[..., 1 : 1 + states], rates], axis=2)
        steady = [first, bundles.span[..., None], bundles.change[..., : equations.columns]]
        steady += [] if bundles.forcing is None else [bundles.forcing]
        blocks = [
            np.zeros((count, 2 + totals)),
            moving.reshape(count, -1),
            np.empty((count, 1 + states)),
            np.concatenate(steady, axis=2).reshape(count, -1),
        ]
        blocks[0][:, 1] = blocks[2][:, 0] = self.widest
        blocks[2][:, 1:] = self.allowed
        rows, carried = np.concatenate(blocks, axis=1), 2 + totals + moving[0].size
        moving = rows[:, 2 + totals : carried].reshape(moving.shape)
        return rows, carried, _Progress(rows[:, 0], rows[:, 1], rows[:, 2 : 2 + totals], moving[..., :states])

    def _is_stiff(self, bundles: Bundles, progress: _Progress) -> bool:
        """Whether many steps are left, and a decaying mode holds them near the explicit limit of 3.3."""
        few = progress.active
        few = few[np.argsort(progress.width[few] / (1 - progress.done[few]))[:8]]
        low, width = progress.done[few], progress.width[few]
        start, _, length = bundles[few].part(progress.states[few], low, width)
        modes = np.linalg.eigvals(stiff.jacobians(self._slopes(bundles[few], length), start, self.allowed))
        return bool(((modes.real < -1).any(axis=(1, 2)) & (1 - low > 4 * _PATIENCE * width)).any())

    def _implicit_steps(self, bundles: Bundles, progress: _Progress) -> list[Patches]:
        parts, x = [], slice(1, 1 + len(self.allowed))
        for _ in range(_MOST_ATTEMPTS):
            deadline.heed(self.deadline)
            if not len(active := progress.active):
                break
            low = progress.done[active]
            steps = np.ceil((1 - low) / np.minimum(1.1 * progress.width[active], self.widest) - 1e-9)
            high = np.where(steps > 1, low + (1 - low) / steps, 1.0)
            values, misfit, added = self._implicit_step(
                bundles[active], progress.states[active], low, high - low
            )
            is_short = high - low < NARROWEST
            growth = np.clip(0.85 * np.maximum(misfit, 1e-10) ** -0.2, 0.1, 5)
            progress.width[active] = (high - low) * growth * ~(is_short & np.isinf(misfit))
            stands = (misfit <= 1) | (is_short & np.isfinite(misfit))
            parts.append(taken := Patches(values, active, low, high)[stands])
            progress.states[taken.owner], progress.done[taken.owner] = taken.values[:, :, -1, x], taken.high
            progress.gained[taken.owner] += added[stands]
        return parts

    def _implicit_step(
        self, bundles: Bundles, states: np.ndarray, low: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values of each patch, its error as a multiple of what is allowed, and the integrals' gain."""
        start, change, length = bundles.part(states, low, width)
        points = start + chebyshev.nodes(NODES)[:, None, None, None] * change
        misfits = stiff.collocate(self._slopes(bundles, length), points, self.allowed) / self.allowed
        misfit, added = misfits.reshape(len(width), -1).max(1), np.zeros((len(width), 0))
        misfit[np.isnan(misfit)] = np.inf
        if (integrands := self.equations.integrands) is not None:
            gains = integrands(points[:, :, 0].reshape(-1, points.shape[-1])).reshape(NODES, len(width), -1)
            added = length[:, 0] * np.tensordot(stiff.WEIGHTS, gains, 1)
            rough = np.abs(np.tensordot(stiff.ERROR, gains, 1)) / (np.abs(gains).max(0) + 1e-300)
            misfit = np.fmax(misfit, width / dormand_prince.INTEGRAL_ACCURACY * rough.max(1))
        return points[..., : self.equations.columns].transpose(1, 2, 0, 3), misfit, added

    def _slopes(self, bundles: Bundles, length: np.ndarray) -> stiff.Slopes:
        def slopes(points: np.ndarray) -> np.ndarray:
            rates = self.equations.rates(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], -1)
            return length * (rates if bundles.forcing is None else rates + bundles.forcing)

        return slopes


def _kicked(function: ca.Function, impulses: tuple[int, ...]) -> ca.Function:
    if not impulses:
        return function
    point, kept = ca.SX.sym("point", function.nnz_in(0)), np.ones(function.nnz_in(0))
    kept[list(impulses)] = 0
    return graph.function("kick", point, function(point) - function(point * kept))
