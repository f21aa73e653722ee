"""Integrate many paths at once, recording each step so that its exact derivatives follow by the chain rule.

The record is a forest. Each interval's start is a root; a node is one step from its parent. Whatever
grows from an interval depends only on that interval's own decisions: its start and its inputs.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.compile.compiled import Noise
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.shooting.derivatives import Batch, Layer, Linearisation, extended, lifted, nudged
from ocpdsl.shooting.stepper import Frame, Stepper
from ocpdsl.shooting.stepping import Accuracy, IntegrationFailure, Pace, march

__all__ = ["Accuracy", "Chains", "IntegrationFailure", "Tape"]

_NUDGE = 1e-6  # of the time between two anchors, in a central difference of step Jacobians


@dataclass(frozen=True)
class Chains:
    """Paths from s = 0. The knots of each are in order, path after path."""

    stepper: Stepper
    data: np.ndarray
    owners: np.ndarray
    progress: np.ndarray
    nodes: np.ndarray
    ends: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        return np.bincount(self.owners) - 1

    def followed_by(self, later: "Chains") -> "Chains":
        owners = later.owners + len(self.ends)
        pairs = zip(
            list(vars(self).values())[1:], list(vars(replace(later, owners=owners)).values())[1:], strict=True
        )
        return Chains(self.stepper, *map(np.concatenate, pairs))


class Tape:
    """The steps of one phase. `values` and `intervals` have an entry for each node."""

    def __init__(
        self,
        phase: int,
        frame: Frame,
        starts: np.ndarray,
        inputs: np.ndarray,
        scales: np.ndarray,
        process: Noise | None,
        paces: dict[Stepper, Pace],
    ) -> None:
        self._paces = paces
        self.frame, self.inputs, self._scales, self._process = frame, inputs, scales, process
        self.phase, self.count = phase, len(starts)
        self.values, self.intervals = starts, np.arange(self.count)
        self._layers: list[Layer] = []
        self._batches: list[Batch] = []
        self._linearised = (0, 0)  # batches and layers
        self._turned: dict[tuple[int, int], Linearisation] = {}
        self._steps = np.zeros((self.count, frame.size, frame.varying))
        self._linear = self._at_roots(float)

    @property
    def depth(self) -> int:
        return len(self._layers)

    def fork(self) -> "Tape":
        """A copy to grow further, which leaves this one as it is."""
        other = object.__new__(Tape)
        vars(other).update(vars(self))
        other._layers, other._batches, other._turned = list(self._layers), list(self._batches), {}
        return other

    def rows(self, nodes: np.ndarray, data: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        """The columns are the progress, and for a step its length."""
        parts = self.values.take(nodes, 0), self.inputs.take(self.intervals[nodes], 0), data
        return np.concatenate([*parts, *(column[:, None] for column in columns)], axis=1)

    def integrate(
        self,
        stepper: Stepper,
        parents: np.ndarray,
        data: np.ndarray,
        accuracy: Accuracy,
        ends: np.ndarray | float = 1.0,
    ) -> Chains:
        """Each path takes its own steps to its end, and lands on every multiple of 1 / least_steps."""
        count, rows = len(parents), self.rows(parents, data, np.zeros(len(parents)))
        if (pace := self._paces.get(stepper)) is None:
            pace = self._paces[stepper] = Pace.suited(stepper, rows)
        if (shortening := -(-pace.least_steps // accuracy.least_steps)) > 1:
            accuracy = replace(accuracy, least_steps=shortening * accuracy.least_steps)
        steps = march(pace.stepper, rows, ends, self._scales, accuracy, self.phase)
        if steps.stepper is not pace.stepper:
            self._paces[stepper] = Pace(steps.stepper, 1)

        # Nodes are numbered layer by layer. The knots of a path are its parent and then its steps.
        counts = np.bincount(steps.owners, minlength=count)
        lasts = (counts + 1).cumsum() - 1
        places = np.arange(len(steps.owners)) + steps.owners + 1
        depths = places - (lasts - counts)[steps.owners]
        order = depths.argsort(kind="stable")
        places = places[order]
        nodes, progress = np.empty(count + len(places), int), np.zeros(count + len(places))
        nodes[lasts - counts], nodes[places] = parents, self.count + np.arange(len(places))
        progress[places] = steps.reached[order]

        owners, values = steps.owners[order], steps.values[order]
        self._extend(values, self.intervals[parents][owners])
        starts = np.column_stack([rows[owners], steps.lengths[order]])
        starts[:, : self.frame.size], starts[:, -2] = self.values[nodes[places - 1]], progress[places - 1]
        self._record(steps.stepper, nodes[places - 1], starts, values, np.bincount(depths).cumsum().tolist())
        return Chains(steps.stepper, data, np.arange(count).repeat(counts + 1), progress, nodes, nodes[lasts])

    def branch(self, chains: Chains, which: np.ndarray, progress: np.ndarray) -> np.ndarray:
        """Nodes at any progress along the paths: part of a step from the knot before."""
        knots = (2 * chains.owners + chains.progress).searchsorted(2 * which + progress + 1e-11) - 1
        nodes, lengths = chains.nodes[knots], progress - chains.progress[knots]
        if (apart := lengths > 1e-11).any():
            parents, lengths, first = nodes[apart], lengths[apart], self.count
            rows = self.rows(parents, chains.data[which[apart]], chains.progress[knots[apart]], lengths)
            values = chains.stepper.method.step(rows)[:, : self.frame.size]
            self._extend(values, self.intervals[parents])
            self._record(chains.stepper, parents, rows, values, [0, len(rows)])
            nodes[apart] = np.arange(first, self.count)
        return nodes

    def linearisation(self) -> Linearisation:
        known_batches, known_layers = self._linearised
        if batches := self._batches[known_batches:]:
            self._steps = extended(self._steps, self.count)
            for batch in (batches := Batch.by_stepper(batches)):
                self._steps[batch.children] = batch.jacobians()
            noise = None if self._process is None else self._noise(batches)
            self._linear = self._linear.chained(self._layers[known_layers:], self._steps, noise)
            self._linearised = len(self._batches), len(self._layers)
        return self._linear

    def turned(self, column: int) -> Linearisation:
        """The linearisation, with its derivative by one decision as an imaginary part: see `derivative`."""
        if (column, self.count) not in self._turned:
            self._turned[column, self.count] = self._turn(column)
        return self._turned[column, self.count]

    def _turn(self, column: int) -> Linearisation:
        moves, size = lifted(self.linearisation().sensitivities)[:, :, column], self.frame.size
        nudges = _NUDGE * np.diff(self.inputs[self.intervals, -2:])

        def shifted(batch: Batch, sign: int) -> Batch:
            starts, nudge = batch.starts.copy(), sign * nudges[batch.parents]
            starts[:, : self.frame.varying] += nudge * moves[batch.parents]
            return replace(batch, starts=starts, ends=batch.ends + nudge * moves[batch.children, :size])

        sides = [[shifted(batch, sign) for batch in self._batches] for sign in (1, -1)]
        turn, divisor = np.zeros(self._steps.shape), 2 * nudges[:, :, None]
        for ahead, behind in zip(*sides, strict=True):
            turn[ahead.children] = ahead.jacobians() - behind.jacobians()
        noise = None
        if self._process is not None:
            more, less = (self._noise(side) for side in sides)
            noise = nudged((more + less) / 2, (more - less) / divisor)
        return self._at_roots(complex).chained(self._layers, nudged(self._steps, turn / divisor), noise)

    def turned_readout(self, readout: Smooth, rows: np.ndarray, nodes: np.ndarray, column: int) -> np.ndarray:
        moves = lifted(self.linearisation().sensitivities[nodes])[:, :, column]
        return nudged(readout.jacobians(rows), readout.turned_jacobians(rows, moves))

    def hessians(self, seeds: np.ndarray) -> np.ndarray:
        """For each interval, the Hessian of the sum of seeds . values over its nodes."""
        sensitivities = self.linearisation().sensitivities
        total = np.zeros((len(self.inputs), self.frame.varying, self.frame.varying))
        curved = Batch.by_stepper([batch for batch in self._batches if not batch.stepper.rate.is_affine])
        if not curved:
            return total
        adjoints = self._adjoints(seeds)
        for batch in curved:
            felt = adjoints[batch.children].any(1)
            if felt.any():
                parents, children = batch.parents[felt], batch.children[felt]
                matrices = batch.hessians(felt, adjoints[children], sensitivities[parents])
                total += self.by_interval(matrices, parents)
        return total

    def _adjoints(self, seeds: np.ndarray) -> np.ndarray:
        """The derivative of the sum of seeds . values by each node's value, through its descendants."""
        adjoints = seeds.copy()
        for layer in reversed(self._layers):
            back = adjoints[layer.children, None] @ self._steps[layer.children, :, : self.frame.size]
            np.add.at(adjoints, layer.parents, back[:, 0])
        return adjoints

    def by_interval(self, matrices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The sums of matrices, one for each of these nodes, over each interval."""
        area = matrices[0].size
        slots = self.intervals[nodes, None] * area + np.arange(area)
        return np.bincount(slots.ravel(), matrices.ravel(), len(self.inputs) * area).reshape(
            -1, *matrices.shape[1:]
        )

    def _extend(self, values: np.ndarray, intervals: np.ndarray) -> None:
        self.count += len(values)
        self.values = np.concatenate([self.values, values])
        self.intervals = np.concatenate([self.intervals, intervals])

    def _record(
        self, stepper: Stepper, parents: np.ndarray, starts: np.ndarray, ends: np.ndarray, edges: list[int]
    ) -> None:
        """The steps into the latest nodes, with the edges of their layers."""
        first = self.count - len(parents)
        self._batches.append(Batch(stepper, parents, np.arange(first, self.count), starts, ends))
        for start, stop in itertools.pairwise(edges):
            self._layers.append(Layer(parents[start:stop], slice(first + start, first + stop)))

    def _at_roots(self, kind: type) -> Linearisation:
        return Linearisation.at_roots(self.frame, len(self.inputs), self._process is not None, kind)

    def _noise(self, batches: list[Batch]) -> np.ndarray:
        """What the step into each node adds to the covariance."""
        added = np.zeros((self.count, self.frame.layout.states, self.frame.layout.states))
        for batch in batches:
            added[batch.children] = batch.noise()
        return added
