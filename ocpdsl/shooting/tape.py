"""Integrate many paths at once, recording each step so that its exact derivatives follow by the chain rule.

The record is a forest. Each interval's start is a root; a node is one step from its parent. Whatever
grows from an interval depends only on that interval's own decisions: its start and its inputs.
"""

import copy
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Noise
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.shooting.derivatives import Batch, Layer, Linearisation, extended, lifted, nudged
from ocpdsl.shooting.stepper import Frame, Stepper


class IntegrationFailure(Exception):
    def __init__(self, stepper: Stepper, row: np.ndarray, phase: int, stiff: bool) -> None:
        self.stepper, self.row, self.stiff, self.phase = stepper, row, stiff, phase


@dataclass(frozen=True)
class Accuracy:
    tolerance: float = 1e-9  # of one step's error estimate, relative to the scales
    least_steps: int = 1
    most_steps: int = 20_000
    is_trial: bool = False  # a failure only shortens the step, so nobody asks where it began


@dataclass(frozen=True)
class Chains:
    """Paths from s = 0 to 1. The knots of each are in order, path after path."""

    stepper: Stepper
    data: np.ndarray
    owners: np.ndarray
    progress: np.ndarray
    nodes: np.ndarray
    ends: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        return np.bincount(self.owners) - 1


@dataclass(frozen=True)
class _Steps:
    """The steps that some paths took together, round after round."""

    owners: np.ndarray
    attempts: np.ndarray  # what the stepper was given
    results: np.ndarray  # and what it returned
    layer_ends: np.ndarray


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
    ) -> None:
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
        other = copy.copy(self)
        other._layers, other._batches, other._turned = list(self._layers), list(self._batches), {}
        return other

    def rows(self, nodes: np.ndarray, data: np.ndarray, progress: np.ndarray) -> np.ndarray:
        return np.hstack([self.values[nodes], self.inputs[self.intervals[nodes]], data, progress[:, None]])

    def integrate(
        self, stepper: Stepper, parents: np.ndarray, data: np.ndarray, accuracy: Accuracy
    ) -> Chains:
        """Each path takes its own steps, and lands on every multiple of 1 / least_steps."""
        count = len(parents)
        steps = self._march(stepper, parents, data, accuracy)
        children = self.count + np.arange(len(steps.owners))
        # The knots of each path are its parent and then its steps, each of which starts from the knot before.
        owners = np.concatenate([np.arange(count), steps.owners])
        order = np.argsort(owners, kind="stable")
        owners, nodes = owners[order], np.concatenate([parents, children])[order]
        progress = np.concatenate([np.zeros(count), steps.results[:, stepper.reached]])[order]
        starts = nodes[np.argsort(order)[count:] - 1]
        self._record(stepper, starts, self.intervals[parents], steps)
        ends = nodes[np.flatnonzero(np.diff(owners, append=count))]
        return Chains(stepper, data, owners, progress, nodes, ends)

    def _march(self, stepper: Stepper, parents: np.ndarray, data: np.ndarray, accuracy: Accuracy) -> _Steps:
        """Attempt a step on every unfinished path, until there is none."""
        count, size, width = len(parents), self.frame.size, self.frame.row.numel()
        work = self._attempts(
            parents, data, np.zeros(count), np.ones(count), accuracy.tolerance, accuracy.least_steps
        )
        active = np.arange(count)
        rounds: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        while len(active):
            results = stepper.step(work)
            exhausted = len(rounds) == accuracy.most_steps
            if exhausted or np.isnan(results[:, stepper.taken].min()):
                stuck = np.isnan(results[:, stepper.taken]).argmax()
                if not accuracy.is_trial and (earlier := active[stuck]):
                    # An earlier path may fail too, after more steps, and is then the one to name.
                    self.integrate(stepper, parents[:earlier], data[:earlier], accuracy)
                raise IntegrationFailure(stepper, work[stuck, :width], self.phase, exhausted)
            rounds.append((active, work, results))
            reached = results[:, stepper.reached]
            work = work.copy()
            work[:, :size] = results[:, :size]
            work[:, width - 1] = reached  # a row ends with its progress, and the wanted length follows it
            work[:, width] = results[:, stepper.wanted]
            if reached.max() >= 1:
                going = reached < 1
                active, work = active[going], work[going]
        owners, attempts, results = map(np.concatenate, zip(*rounds, strict=True))
        taken = results[:, stepper.taken] > 0
        round_ends = np.cumsum([len(paths) for paths, _, _ in rounds])
        layer_ends = np.unique(np.cumsum(taken)[round_ends - 1])
        return _Steps(owners[taken], attempts[taken], results[taken], layer_ends[layer_ends > 0])

    def branch(self, chains: Chains, which: np.ndarray, progress: np.ndarray) -> np.ndarray:
        """Nodes at any progress along the paths: part of a step from the knot before."""
        knots = np.searchsorted(2 * chains.owners + chains.progress, 2 * which + progress + 1e-11) - 1
        nodes, lengths = chains.nodes[knots], progress - chains.progress[knots]
        if (apart := lengths > 1e-11).any():
            parents, first = nodes[apart], self.count
            work = self._attempts(
                parents, chains.data[which[apart]], chains.progress[knots[apart]], lengths[apart], np.inf, 1
            )
            steps = _Steps(np.arange(len(work)), work, chains.stepper.step(work), np.array([len(work)]))
            self._record(chains.stepper, parents, self.intervals[parents], steps)
            nodes[apart] = np.arange(first, self.count)
        return nodes

    def linearisation(self) -> Linearisation:
        known_batches, known_layers = self._linearised
        if batches := self._batches[known_batches:]:
            self._steps = extended(self._steps, self.count)
            for batch in batches:
                self._steps[batch.children] = batch.jacobians()
            noise = self._noise(((one, *one.inside()) for one in batches), float)
            self._linear = self._linear.chained(self._layers[known_layers:], self._steps, noise)
            self._linearised = len(self._batches), len(self._layers)
        return self._linear

    def turned(self, column: int) -> Linearisation:
        """The linearisation, with its derivative by one decision as an imaginary part: see `derivative`."""
        if (column, self.count) not in self._turned:
            self._turned[column, self.count] = self._turn(column)
        return self._turned[column, self.count]

    def _turn(self, column: int) -> Linearisation:
        moves = lifted(self.linearisation().sensitivities)[:, :, column]
        steps, insides = self._steps.astype(complex), []
        for batch in self._batches:
            steps[batch.children], rows, jacobians = batch.turned(moves[batch.parents], column)
            insides.append((batch, rows, jacobians))
        return self._at_roots(complex).chained(self._layers, steps, self._noise(insides, complex))

    def turned_readout(self, readout: Smooth, rows: np.ndarray, nodes: np.ndarray, column: int) -> np.ndarray:
        moves = lifted(self.linearisation().sensitivities[nodes])[:, :, column]
        return nudged(readout.jacobians(rows), readout.turned_jacobians(rows, moves))

    def hessians(self, seeds: np.ndarray) -> np.ndarray:
        """For each interval, the Hessian of the sum of seeds . values over its nodes."""
        sensitivities = self.linearisation().sensitivities
        total = np.zeros((len(self.inputs), self.frame.varying, self.frame.varying))
        curved = dict.fromkeys(batch.stepper for batch in self._batches if not batch.stepper.rate.is_affine)
        if not curved:
            return total
        adjoints = self._adjoints(seeds)
        for stepper in curved:
            batch = Batch.join([one for one in self._batches if one.stepper is stepper])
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

    def _attempts(
        self, nodes: np.ndarray, data: np.ndarray, s: np.ndarray, h: np.ndarray, tolerance: float, stops: int
    ) -> np.ndarray:
        settings = np.tile(np.append(self._scales, [tolerance, stops]), (len(nodes), 1))
        return np.hstack([self.rows(nodes, data, s), h[:, None], settings])

    def _record(self, stepper: Stepper, parents: np.ndarray, intervals: np.ndarray, steps: _Steps) -> None:
        """Add a node for each step. There is a parent for each step, and an interval for each path."""
        first, results = self.count, steps.results
        self.count += len(parents)
        self.values = np.vstack([self.values, results[:, : self.frame.size]])
        self.intervals = np.append(self.intervals, intervals[steps.owners])
        rows, children = steps.attempts[:, : self.frame.row.numel()], np.arange(first, self.count)
        lengths, stages = results[:, stepper.taken], results[:, stepper.stages]
        self._batches.append(Batch(stepper, parents, children, rows, lengths, stages))
        for start, stop in itertools.pairwise([0, *steps.layer_ends.tolist()]):
            self._layers.append(Layer(parents[start:stop], slice(first + start, first + stop)))

    def _at_roots(self, kind: type) -> Linearisation:
        return Linearisation.at_roots(self.frame, len(self.inputs), self._process is not None, kind)

    def _noise(
        self, insides: Iterable[tuple[Batch, np.ndarray, np.ndarray]], kind: type
    ) -> np.ndarray | None:
        """What the step into each node adds to the covariance."""
        if self._process is None:
            return None
        states = self.frame.layout.states
        added: np.ndarray = np.zeros((self.count, states, states), kind)
        for batch, rows, jacobians in insides:
            added[batch.children] = batch.noise(self._process, rows, jacobians)
        return added
