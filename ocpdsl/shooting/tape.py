"""Integrate many paths at once, recording each step so that its exact derivatives follow by the chain rule.

The record is a forest. Each interval's start is a root; a node is one step from its parent. Whatever
grows from an interval depends only on that interval's own decisions: its start and its inputs.
"""

import copy
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from ocpdsl.compile.compiled import Noise
from ocpdsl.compile.smooth import Smooth
from ocpdsl.shooting.stepper import COUPLING, END, NODES, STAGES, START, Frame, Stepper

_TINY = 1e-30  # the imaginary step that carries a derivative through the algebra, with no truncation error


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
class _Layer:
    """Steps whose parents are all in earlier layers."""

    parents: np.ndarray
    children: slice


@dataclass(frozen=True)
class _Batch:
    """Steps of one stepper, from any layers."""

    stepper: Stepper
    parents: np.ndarray
    children: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray
    stages: np.ndarray

    @staticmethod
    def join(parts: "list[_Batch]") -> "_Batch":
        return _Batch(
            parts[0].stepper,
            *(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(_Batch)[1:]),
        )

    def inside(self, which: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The row and the rate's Jacobian at every stage of some steps, with the stage as the first axis."""
        size, lengths = self.stepper.frame.size, self.lengths[which]
        rows = np.tile(self.rows[which], (STAGES, 1, 1))
        rows[1:, :, :size] = self.stages[which].reshape(len(lengths), STAGES - 1, size).swapaxes(0, 1)
        rows[:, :, -1] += NODES[:STAGES, None] * lengths
        return rows, self.stepper.rate.jacobians(_flat(rows)).reshape(STAGES, len(lengths), size, -1)


@dataclass(frozen=True)
class Linearisation:
    """At every node: the derivative by the interval's decisions, and the covariance from process noise."""

    sensitivities: np.ndarray
    diffusion: np.ndarray | None


class Tape:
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
        self._layers: list[_Layer] = []
        self._batches: list[_Batch] = []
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
        count, size, width = len(parents), self.frame.size, self.frame.row.numel()
        work = self._attempts(
            parents, data, np.zeros(count), np.ones(count), accuracy.tolerance, accuracy.least_steps
        )
        active, log = np.arange(count), []
        while len(active):
            results = stepper.step(work)
            if len(log) == accuracy.most_steps or np.isnan(results[:, size + 2].min()):
                stuck = np.isnan(results[:, size + 2]).argmax()
                if not accuracy.is_trial and (earlier := active[stuck]):
                    self.integrate(
                        stepper, parents[:earlier], data[:earlier], accuracy
                    )  # so that the first is named
                raise IntegrationFailure(
                    stepper, work[stuck, :width], self.phase, len(log) == accuracy.most_steps
                )
            log.append((active, work, results))
            work = work.copy()
            work[:, :size], work[:, width - 1 : width + 1] = results[:, :size], results[:, size : size + 2]
            if results[:, size].max() >= 1:
                going = results[:, size] < 1
                active, work = active[going], work[going]
        owners, rows, results = map(np.concatenate, zip(*log, strict=True))
        taken = results[:, size + 2] > 0
        owners, children = owners[taken], self.count + np.arange(taken.sum())
        # The knots of each path are its parent and then its steps, each of which starts from the knot before.
        order = np.argsort(np.concatenate([np.arange(count), owners]), kind="stable")
        nodes, progress = (
            np.concatenate([parents, children])[order],
            np.concatenate([np.zeros(count), results[taken, size]])[order],
        )
        starts = nodes[np.argsort(order)[count:] - 1]
        layers = np.unique(np.cumsum(taken)[np.cumsum([len(entry[0]) for entry in log]) - 1])
        self._record(
            stepper, starts, self.intervals[parents[owners]], rows[taken], results[taken], layers[layers > 0]
        )
        owners = np.concatenate([np.arange(count), owners])[order]
        return Chains(
            stepper, data, owners, progress, nodes, nodes[np.flatnonzero(np.diff(owners, append=count))]
        )

    def branch(self, chains: Chains, which: np.ndarray, progress: np.ndarray) -> np.ndarray:
        """Nodes at any progress along the paths: part of a step from the knot before."""
        knots = np.searchsorted(2 * chains.owners + chains.progress, 2 * which + progress + 1e-11) - 1
        nodes, lengths = chains.nodes[knots], progress - chains.progress[knots]
        if (apart := lengths > 1e-11).any():
            parents, first = nodes[apart], self.count
            work = self._attempts(
                parents, chains.data[which[apart]], chains.progress[knots[apart]], lengths[apart], np.inf, 1
            )
            self._record(
                chains.stepper,
                parents,
                self.intervals[parents],
                work,
                chains.stepper.step(work),
                np.array([len(work)]),
            )
            nodes[apart] = np.arange(first, self.count)
        return nodes

    def linearisation(self) -> Linearisation:
        if batches := self._batches[self._linearised[0] :]:
            self._steps = _extended(self._steps, self.count)
            for batch in batches:
                self._steps[batch.children] = batch.stepper.jacobian(
                    np.column_stack([batch.rows, batch.lengths, batch.stages])
                )
            noise = self._noise(((one, *one.inside()) for one in batches), None)
            self._linear = self._chain(self._linear, self._layers[self._linearised[1] :], self._steps, noise)
            self._linearised = len(self._batches), len(self._layers)
        return self._linear

    def turned(self, column: int) -> Linearisation:
        """The linearisation, with its derivative by one decision as an imaginary part: see `derivative`."""
        if (column, self.count) not in self._turned:
            self._turned[column, self.count] = self._turn(column)
        return self._turned[column, self.count]

    def _turn(self, column: int) -> Linearisation:
        moves = self.lifted(self.linearisation().sensitivities)[:, :, column]
        steps, insides = self._steps.astype(complex), []
        for batch in self._batches:
            rows, jacobians = batch.inside()
            directions = np.einsum(
                "smij,mj->smi", self.lifted(_tangents(jacobians, batch.lengths)[:-1]), moves[batch.parents]
            )
            turn = batch.stepper.rate.turned_jacobians(_flat(rows), _flat(directions))
            jacobians = nudged(jacobians, turn.reshape(jacobians.shape))
            steps[batch.children] = _tangents(jacobians, batch.lengths)[-1]
            insides.append((batch, nudged(rows, np.eye(rows.shape[-1])[column]), jacobians))
        return self._chain(self._at_roots(complex), self._layers, steps, self._noise(insides, column))

    def turned_readout(self, readout: Smooth, rows: np.ndarray, nodes: np.ndarray, column: int) -> np.ndarray:
        moves = self.lifted(self.linearisation().sensitivities[nodes])[:, :, column]
        return nudged(readout.jacobians(rows), readout.turned_jacobians(rows, moves))

    def lifted(self, sensitivities: np.ndarray) -> np.ndarray:
        """The derivative of a whole row's varying part: a node's, with the identity for the inputs."""
        size, varying = self.frame.size, self.frame.varying
        inputs = np.broadcast_to(np.eye(varying)[size:], (*sensitivities.shape[:-2], varying - size, varying))
        return np.concatenate([sensitivities, inputs], axis=-2)

    def hessians(self, seeds: np.ndarray) -> np.ndarray:
        """For each interval, the Hessian of the sum of seeds . values over its nodes."""
        size, sensitivities = self.frame.size, self.linearisation().sensitivities
        total = np.zeros((len(self.inputs), self.frame.varying, self.frame.varying))
        steppers = dict.fromkeys(batch.stepper for batch in self._batches if not batch.stepper.rate.is_affine)
        curved = [
            _Batch.join([batch for batch in self._batches if batch.stepper is stepper])
            for stepper in steppers
        ]
        adjoints = seeds.copy()
        for layer in reversed(self._layers if curved else ()):
            back = adjoints[layer.children, None] @ self._steps[layer.children, :, :size]
            np.add.at(adjoints, layer.parents, back[:, 0])
        for batch in curved:
            if not (felt := adjoints[batch.children].any(1)).any():
                continue
            lengths, (rows, jacobians) = batch.lengths[felt, None], batch.inside(felt)
            pulls = np.zeros((STAGES + 1, len(lengths), size))
            pulls[-1], weights = adjoints[batch.children[felt]], np.empty((STAGES, len(lengths), size))
            for stage in reversed(range(STAGES)):
                weights[stage] = lengths * np.tensordot(COUPLING[:, stage], pulls, 1)
                pulls[stage] = (weights[stage][:, None] @ jacobians[stage, :, :, :size])[:, 0]
            curvature = batch.stepper.rate.hessians(_flat(rows), _flat(weights))
            moves = self.lifted(
                _tangents(jacobians, lengths[:, 0])[:-1] @ self.lifted(sensitivities[batch.parents[felt]])
            )
            pulled_back = moves.swapaxes(2, 3) @ curvature.reshape(moves.shape) @ moves
            total += self.by_interval(pulled_back.sum(0), batch.parents[felt])
        return total

    def by_interval(self, matrices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        area = matrices[0].size
        slots = self.intervals[nodes, None] * area + np.arange(area)
        return np.bincount(slots.ravel(), matrices.ravel(), len(self.inputs) * area).reshape(
            -1, *matrices.shape[1:]
        )

    def _attempts(
        self, nodes: np.ndarray, data: np.ndarray, s: np.ndarray, h: np.ndarray, tolerance: float, stops: int
    ) -> np.ndarray:
        return np.hstack(
            [
                self.rows(nodes, data, s),
                h[:, None],
                np.tile(np.append(self._scales, [tolerance, stops]), (len(nodes), 1)),
            ]
        )

    def _record(
        self,
        stepper: Stepper,
        parents: np.ndarray,
        intervals: np.ndarray,
        work: np.ndarray,
        results: np.ndarray,
        layers: np.ndarray,
    ) -> None:
        size, children = self.frame.size, self.count + np.arange(len(parents))
        self.values, self.intervals = (
            np.vstack([self.values, results[:, :size]]),
            np.append(self.intervals, intervals),
        )
        rows = work[:, : self.frame.row.numel()]
        self._batches.append(
            _Batch(stepper, parents, children, rows, results[:, size + 2], results[:, size + 3 :])
        )
        edges = [0, *layers.tolist()]
        self._layers += [
            _Layer(parents[a:b], slice(self.count + a, self.count + b)) for a, b in itertools.pairwise(edges)
        ]
        self.count += len(parents)

    def _at_roots(self, kind: type) -> Linearisation:
        count, frame = len(self.inputs), self.frame
        diffusion = (
            np.zeros((count, frame.layout.states, frame.layout.states), kind) if self._process else None
        )
        return Linearisation(np.tile(np.eye(frame.size, frame.varying, dtype=kind), (count, 1, 1)), diffusion)

    def _chain(
        self, known: Linearisation, layers: list[_Layer], steps: np.ndarray, noise: np.ndarray | None
    ) -> Linearisation:
        size, states = self.frame.size, self.frame.layout.states
        sensitivities = _extended(known.sensitivities, self.count)
        diffusion = None if known.diffusion is None else _extended(known.diffusion, self.count)
        for layer in layers:
            step = steps[layer.children]
            sensitivities[layer.children] = step[:, :, :size] @ sensitivities[layer.parents]
            sensitivities[layer.children, :, size:] += step[:, :, size:]
            if diffusion is not None and noise is not None:
                transition = step[:, :states, :states]
                carried = transition @ diffusion[layer.parents] @ transition.swapaxes(1, 2)
                diffusion[layer.children] = carried + noise[layer.children]
        return Linearisation(sensitivities, diffusion)

    def _noise(
        self, insides: Iterable[tuple[_Batch, np.ndarray, np.ndarray]], column: int | None
    ) -> np.ndarray | None:
        """What each step adds to the covariance: W' = A W + W A' + Q from zero, by the same stages."""
        if self._process is None:
            return None
        states, data = self.frame.layout.states, self.frame.size + self.frame.inputs
        added = np.zeros((self.count, states, states), float if column is None else complex)
        for batch, rows, jacobians in insides:
            basis = np.concatenate([rows[..., data - 2 : data], np.ones((*rows.shape[:2], 1))], axis=-1)
            start, end = (np.sum(rows[..., data:][..., clock] * basis, -1) for clock in (START, END))
            intensity = (
                self._process.at(start + rows[..., -1] * (end - start)) * (end - start)[..., None, None]
            )
            slopes = np.zeros(intensity.shape, added.dtype)
            for stage in range(STAGES):
                grown = jacobians[stage, :, :states, :states] @ np.tensordot(COUPLING[stage], slopes, 1)
                slopes[stage] = batch.lengths[:, None, None] * (
                    grown + grown.swapaxes(1, 2) + intensity[stage]
                )
            added[batch.children] = np.tensordot(COUPLING[-1], slopes, 1)
        return added


def nudged(value: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A value that carries a derivative the way `Tape.turned` does."""
    return value + 1j * _TINY * direction


def derivative(value: np.ndarray) -> np.ndarray:
    return np.imag(value) / _TINY


def _tangents(jacobians: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The derivative of each stage, and last of the result, by the row at the step's start."""
    _, count, size, varying = jacobians.shape
    scaled = jacobians * lengths[:, None, None]
    tangents, slopes = np.empty((STAGES + 1, count, size, varying), scaled.dtype), np.empty_like(scaled)
    tangents[0], slopes[0] = np.eye(size, varying), scaled[0]
    for stage in range(1, STAGES + 1):
        tangents[stage] = tangents[0] + (COUPLING[stage, :stage] @ slopes[:stage].reshape(stage, -1)).reshape(
            count, size, -1
        )
        if stage < STAGES:
            slopes[stage] = scaled[stage, :, :, :size] @ tangents[stage]
            slopes[stage, :, :, size:] += scaled[stage, :, :, size:]
    return tangents


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def _extended(array: np.ndarray, count: int) -> np.ndarray:
    longer = np.empty((count, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
