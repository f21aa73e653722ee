"""Fly the nonlinear closed loop, as a function of one standard normal vector for each flight.

Process noise is one path for a flight and for all its drifts, since it does not depend on a failure.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, Condition, HoldKind
from ocpdsl.compile.noise import square_root
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.records import Plan
from ocpdsl.verification import chebyshev
from ocpdsl.verification.flight import Flight, careful_flight
from ocpdsl.verification.itinerary import Itinerary, Piece
from ocpdsl.verification.patches import NODES, Bundles, Equations, Field, Patches

_ACCURACY = 1e-6  # of one step, as a share of the states' sizes: a tenth of a condition's tolerance
_BATCH_VALUES = 400_000  # flights times pieces times states, which bounds the memory of a batch
_MOST_FANS = 170  # flights with their drifts, which take about 0.3 MB each
_OF_THE_SPREAD = 2e-3  # an error of this share of a standard deviation will do as well
_ACROSS = 10  # times that, between instants of failure
_SWITCHED_PARTS = 6  # of a drift that may meet a switch
_MILD = {
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_MUL,
    ca.OP_NEG,
    ca.OP_TWICE,
    ca.OP_SQ,
    ca.OP_SIN,
    ca.OP_COS,
}  # make no spike
_HALVINGS = 4  # of a fan's instants of failure
_PROBING = 2000  # operations on the rate that a flight or a drift may spend on steps that accuracy does not
_MOST_PROBES = 8  # ask for, to find brief features; and the most such steps


@dataclass(frozen=True)
class Nudges:
    """Fly each interval alone and without feedback, from the plan plus these."""

    states: np.ndarray  # (flights, states)
    controls: np.ndarray
    rises: np.ndarray  # of the controls over the interval
    variables: np.ndarray


class Sampler:
    """The noise of one plan, laid out along a vector of `dimension` standard normal draws."""

    def __init__(self, flight: Flight, accuracy: float | None = None) -> None:
        self.flight, self.compiled, self.layout = flight, flight.compiled, flight.layout
        assert flight.compiled.stochastics is not None
        self.noise, self.steps = flight.compiled.stochastics, flight.loop.steps
        self._allowed = (accuracy or _ACCURACY) * flight.scales[:, flight.layout.x]
        if accuracy is None:
            variances = [np.median(np.einsum("nii->ni", one), axis=0) for one in flight.covariances]
            spread = np.minimum(np.sqrt(np.abs(variances)), flight.scales[:, flight.layout.x])
            self._allowed = np.fmax(self._allowed, _OF_THE_SPREAD * spread)
        self.itinerary, self.dimension = Itinerary(flight), 0
        self.has_drifts = any(one.drift for one in self.compiled.conditions)
        noise, times = self.noise, [step.point[0] for step in self.steps]
        self.initial = self._source(noise.initial.at(times[0]))
        self.sensed = [self._source(noise.measurement.at(time), noise.sensors.sigma) for time in times]
        self.actuation = [self._source(noise.actuation.at(time)) for time in times]
        sizes = [part.stop - part.start for part, _ in noise.gates]
        self.gates = [[self._take(1 + size * (size + 1) // 2) for size in sizes] for _ in times]
        edges, self.first_process_draw = self.itinerary.noise_edges, self.dimension
        self.process = [
            self._source(noise.process.at((start + end) / 2), noise.process_sigma)
            for start, end in zip(edges, edges[1:], strict=False)
            if noise.process is not None
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        flight = self.flight
        return _reflown, (flight.compiled, flight.plan, flight.scales, flight.restart)

    def batch(self, with_drifts: bool) -> int:
        """How many flights to fly at once."""
        steps = len(self.itinerary.pieces) + _MOST_PROBES + self.has_drifts * len(self.process) ** 2 // 8
        count = int(np.clip(_BATCH_VALUES // (steps * self.layout.u.stop), 40, 4096))
        return min(count // 4, _MOST_FANS) if with_drifts else count

    def fly(
        self, draws: np.ndarray, nudges: Nudges | None = None, bridges: np.random.Generator | None = None
    ) -> "Flights":
        """`bridges` draws how far process noise strays within each of its steps."""
        with np.errstate(all="ignore"):
            flights = Flights(self, draws, nudges)
        if bridges is not None and self.process:
            flights.bridges = 1 - bridges.random((len(draws), len(self.process)))
        return flights

    def field(self, phase: int, rate: ca.Function, share: float, equations: Equations | None = None) -> Field:
        """For a `share` of a flight or a drift. The `equations` are those of the rate alone, unless given."""
        compiled, layout = self.compiled, self.layout
        probes = compiled.derived(("probes", id(rate)), lambda: _probes(rate, slice(layout.u.stop)))
        widest = 1 / max(np.ceil(share * probes - 1e-6), 1)
        return Field(
            equations or Equations.of(compiled, rate), self._allowed[phase], widest, self.flight.deadline
        )

    def _source(self, covariance: np.ndarray, sigma: ca.Function | None = None) -> "_Source":
        varying = np.zeros(len(covariance), dtype=bool)
        if sigma is not None:
            varying = self.compiled.derived(("varying", id(sigma)), lambda: _nonzero(sigma))
        used = np.flatnonzero(varying | (covariance.diagonal() > 0))
        kernel = None if sigma is None else self.compiled.kernel(sigma)
        return _Source(self._take(len(used)), square_root(covariance)[:, used], used, kernel)

    def _take(self, count: int) -> slice:
        self.dimension += count
        return slice(self.dimension - count, self.dimension)


@dataclass(frozen=True)
class _Source:
    draws: slice
    factor: np.ndarray
    entries: np.ndarray  # that have any noise
    sigma: Kernel | None  # the deviations that depend on the point

    def __call__(self, draws: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        errors = draws[:, self.draws] @ self.factor.T
        if self.sigma is not None and points is not None:
            errors[:, self.entries] += self.sigma(points)[:, self.entries] * draws[:, self.draws]
        return errors


class Flights:
    """The flights of some draws. The patches of flight f in piece p belong to `f + count * p`."""

    def __init__(self, sampler: Sampler, draws: np.ndarray, nudges: Nudges | None) -> None:
        self.sampler, self.draws, self.count = sampler, draws, len(draws)
        compiled, layout, nominal = sampler.compiled, sampler.layout, sampler.flight
        self.constants = np.tile(nominal.constants, (self.count, 1))
        if nudges is not None:
            self.constants[:, : layout.variables] += nudges.variables
        self.errors: list[np.ndarray] = []  # from the plan, at the start of each interval
        self.corrections: list[np.ndarray] = []  # with their errors, at the start of each interval
        self.arrivals: list[np.ndarray] = []  # the states at the end of each, after any jump
        self.gained: list[np.ndarray] = []  # by the integrals in each
        self.bridges: np.ndarray | None = None  # (flights, steps of the noise), uniform
        self.memory: dict[tuple, Any] = {}  # of the places that were read
        self._estimate = np.zeros((self.count, layout.states))
        states, pieces, parts, ends = sampler.steps[0].point[layout.x], sampler.itinerary.pieces, [], []
        states = states + sampler.initial(draws)
        for number, piece in enumerate(pieces):
            if piece.interval == len(self.errors):
                planned = sampler.steps[piece.interval].point[layout.x]
                states = states if nudges is None else planned + nudges.states
                correction, rise = (
                    self._correction(piece, states) if nudges is None else (nudges.controls, nudges.rises)
                )
                self.errors.append(states - planned)
                self.corrections.append(correction)
                self.gained.append(np.zeros_like(nominal.integrals))
                began = piece.start
            first, last = (
                controls + piece.stretch.on * (correction + rise * self._progress(piece, began, time))
                for controls, time in ((piece.first, piece.start), (piece.last, piece.end))
            )
            point = self._points(piece.start, states, first)
            ends += [point] * (number == 0 or pieces[number - 1].phase != piece.phase)
            patches, states, gained = self._fly(piece, point, last)
            parts.append(replace(patches, owner=patches.owner + self.count * number))
            self.gained[-1] = self.gained[-1] + gained
            following = pieces[number + 1] if number + 1 < len(pieces) else None
            if following is None or following.phase != piece.phase:
                ends.append(self._points(piece.end, states, last))
                if (jump := compiled.stages[piece.phase].jump) is not None:
                    states = compiled.kernel(jump)(ends[-1])
            self.arrivals += [states] * (following is None or following.interval != piece.interval)
        self.path = Patches.join(parts)
        # What the functions of `Boundary` take: the ends, the constants and the integrals.
        self.ends = np.hstack([*(one[:, : layout.u.stop] for one in ends), self.constants, sum(self.gained)])

    def whole(self, points: np.ndarray, flights: np.ndarray) -> np.ndarray:
        """Flat, whole points. `flights` runs along the first axis of `points`."""
        constants = np.repeat(self.constants[flights], points[0, ..., 0].size, axis=0)
        return np.hstack([points.reshape(-1, points.shape[-1]), constants])

    def cut(self, owner: np.ndarray, low: np.ndarray, high: np.ndarray) -> Patches:
        """One patch for each of these parts of a flight's piece."""
        shares = low[:, None] + (high - low)[:, None] * chebyshev.nodes(NODES)
        return Patches(self.path.at(owner[:, None], shares)[:, None], owner, low, high)

    def fans(self, condition: Condition, origins: Patches) -> list[Patches]:
        """The drifts from every instant of some patches. They belong to the number of their origin."""
        assert condition.drift is not None
        sampler, x, found = self.sampler, self.sampler.layout.x, []
        # While nothing acts, all drifts lie on one curve.
        idle = sampler.itinerary.idle[origins.owner // self.count]
        idle |= ~origins.values[..., sampler.layout.u].any(axis=(1, 2, 3))
        single = (idle & condition.drift.unforced) | (origins.low == origins.high)
        if len(which := np.flatnonzero(single)):
            points = origins.values[which, 0]
            drifts = self.drifts(
                condition, points[:, :1], origins.owner[which] % self.count, points[:, -1:, 0]
            )
            found.append(replace(drifts, owner=which[drifts.owner]))
        which, pending = np.flatnonzero(~single), origins[~single]
        allowed = _ACROSS * sampler.field(condition.phase, condition.drift.rate, 1).allowed
        rate = condition.drift.rate
        switches = sampler.compiled.derived(
            ("drift switches", id(rate)), lambda: _operations_on(rate, x) & graph.STEPS
        )
        # The steps of process noise are short already, and no halving smooths the kink from a switch.
        for left in reversed(
            range(1 + (0 if sampler.process else 2 if switches else _HALVINGS) if len(which) else 0)
        ):
            points, flights = pending.values[:, 0, :: 2 if sampler.process else 1], pending.owner % self.count
            drifts = (
                self._apart(condition, points, flights)
                if switches
                else self.drifts(condition, points, flights, points[..., 0])
            )
            rough = np.zeros(len(pending), dtype=bool)
            if left:
                last = drifts.values[:, :, -1, x]
                quartic = np.abs(np.array([1, -2, 2, -2, 1]) / 8 @ last)
                rough[drifts.owner[(quartic > allowed).any(1)]] = True
                drifts = drifts[~rough[drifts.owner]] if rough.any() else drifts
            found.append(replace(drifts, owner=which[drifts.owner]))
            if not rough.any():
                break
            owner, low, high, which = (
                pending.owner[rough],
                pending.low[rough],
                pending.high[rough],
                np.tile(which[rough], 2),
            )
            pending = self.cut(
                np.tile(owner, 2), np.append(low, (low + high) / 2), np.append((low + high) / 2, high)
            )
        return [one for one in found if len(one)]

    def _apart(self, condition: Condition, points: np.ndarray, flights: np.ndarray) -> Patches:
        """Each member meets a switch at its own time, so they are flown alone and then read on one grid."""
        count, members, columns = points.shape
        starts, low = points.reshape(-1, 1, columns), np.arange(_SWITCHED_PARTS) / _SWITCHED_PARTS
        drifts = self.drifts(condition, starts, flights.repeat(members), starts[..., 0])
        shares = low[:, None, None] + chebyshev.nodes(NODES) / _SWITCHED_PARTS
        values = drifts.at(np.arange(len(starts)).reshape(count, 1, members, 1), shares)
        owner, low = np.arange(count).repeat(len(low)), np.tile(low, count)
        return Patches(values.reshape(-1, *values.shape[2:]), owner, low, low + 1 / _SWITCHED_PARTS)

    def drifts(
        self, condition: Condition, points: np.ndarray, flights: np.ndarray, latest: np.ndarray
    ) -> Patches:
        """From (bundles, members) of points, until a horizon after the `latest` times."""
        assert condition.drift is not None
        sampler, layout, horizon = self.sampler, self.sampler.layout, condition.drift.horizon
        first = self.whole(points, flights).reshape(*points.shape[:2], -1)
        first[..., layout.u] = 0
        start, end = points[..., 0], latest + horizon
        edges = np.union1d(sampler.itinerary.noise_edges, [*sampler.flight.stops, -np.inf, np.inf])
        parts = []
        for opens, closes in zip(edges, edges[1:], strict=False):
            begin, finish = np.clip(opens, start, end), np.clip(closes, start, end)
            if not len(own := np.flatnonzero((finish - begin > sampler.itinerary.slack).any(1))):
                continue
            span, change = (finish - begin)[own], np.zeros((len(own), *first.shape[1:]))
            first[own, :, 0], change[..., 0] = begin[own], span
            forcing = self._forcing(opens + sampler.itinerary.slack, first[own], flights[own])
            field = sampler.field(condition.phase, condition.drift.rate, min(span.max() / horizon, 1))
            patches, first[own, :, layout.x], _ = field.fly(Bundles(first[own], span, change, forcing))
            low, high = (
                ((times - start) / (end - start))[own[patches.owner], 0] for times in (begin, finish)
            )
            shares = (low + (high - low) * share for share in (patches.low, patches.high))
            parts.append(Patches(patches.values, own[patches.owner], *shares))
        return Patches.join(parts)

    def _points(self, time: float, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        return np.hstack([np.full((self.count, 1), time), states, controls, self.constants])

    def _progress(self, piece: Piece, began: float, time: float) -> float:
        """The share of its interval that has passed."""
        nodes = self.sampler.flight.plan.times[piece.phase]
        later = nodes[nodes > began + self.sampler.itinerary.slack]
        return (time - began) / (later[0] - began) if len(later) else 0.0

    def _correction(self, piece: Piece, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measure, estimate and command. Returns the correction as executed, and its rise."""
        sampler, number, draws = self.sampler, piece.interval, self.draws
        step, sensors, size = sampler.steps[number], sampler.noise.sensors, sampler.layout.states
        point = self._points(piece.start, states, np.zeros((self.count, sampler.layout.controls)))
        readings = sampler.compiled.kernel(sensors.reading)(np.vstack([step.point, point]))
        innovation = readings[1:] - readings[0] - self._estimate @ step.sensing.T
        innovation[:, sensors.angles] = (innovation[:, sensors.angles] + np.pi) % (2 * np.pi) - np.pi
        estimate = self._estimate + (innovation + sampler.sensed[number](draws, point)) @ step.filter_gain.T
        command = estimate @ step.gain.T
        self._estimate = np.hstack([estimate, command]) @ step.response[:, : size + len(step.gain)].T
        correction, rise = command + sampler.actuation[number](draws), np.zeros_like(command)
        for (part, sigmas), own in zip(sampler.noise.gates, sampler.gates[number], strict=True):
            errors = _gates_errors(sigmas, (piece.first + command)[:, part], step.rise[part], draws[:, own])
            correction[:, part] += errors[0]
            rise[:, part] = errors[1]
        return correction, rise

    def _fly(
        self, piece: Piece, point: np.ndarray, last: np.ndarray
    ) -> tuple[Patches, np.ndarray, np.ndarray]:
        sampler, layout, stage = self.sampler, self.sampler.layout, self.sampler.compiled.stages[piece.phase]
        span, itinerary = piece.end - piece.start, sampler.itinerary
        share, impulses = span / (itinerary.ends[-1] - itinerary.starts[0]), []
        change, forcing = np.zeros_like(point), None
        change[:, 0], change[:, layout.u] = span, last - point[:, layout.u]
        if piece.stretch.impulse:
            span, impulses = 1.0, (layout.u.start + np.flatnonzero(stage.holds == HoldKind.IMPULSE)).tolist()
        else:
            forcing = self._forcing((piece.start + piece.end) / 2, point[:, None], np.arange(self.count))
        equations = Equations.of(sampler.compiled, stage.rate, stage.integrands, tuple(impulses))
        bundles = Bundles(point[:, None], np.full((self.count, 1), span), change[:, None], forcing)
        patches, states, gained = sampler.field(piece.phase, stage.rate, share, equations).fly(bundles)
        return patches, states[:, 0], gained

    def _forcing(self, time: float, points: np.ndarray, flights: np.ndarray) -> np.ndarray | None:
        """The process noise in the step that holds this time. Its size is taken at the start, as Ito's is."""
        edges = self.sampler.itinerary.noise_edges
        if not 0 <= (step := int(np.searchsorted(edges, time)) - 1) < len(edges) - 1:
            return None
        source, flat = self.sampler.process[step], points.reshape(-1, points.shape[-1]).copy()
        flat[:, 0] = (edges[step] + edges[step + 1]) / 2
        draws = self.draws[flights.repeat(points.shape[1]), source.draws]
        noise = replace(source, draws=slice(None))(draws, flat) / np.sqrt(edges[step + 1] - edges[step])
        return noise.reshape(*points.shape[:2], -1)


def _reflown(compiled: Compiled, plan: Plan, scales: np.ndarray, restart: bool) -> Sampler:
    """A flight holds native code, so another process flies its own."""
    with np.errstate(all="ignore"):
        return Sampler(careful_flight(compiled, plan, scales, restart))


def _gates_errors(sigmas: np.ndarray, first: np.ndarray, rise: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The error at the start of a command that goes from `first` to `first + rise`, and the error's rise."""
    (magnitude, pointing, fixed_magnitude, fixed_pointing), size = sigmas, len(rise)
    distortion = magnitude * draws[:, :1, None] * np.eye(size)
    for (row, column), angle in zip(combinations(range(size), 2), draws[:, 1 + size :].T, strict=True):
        distortion[:, row, column], distortion[:, column, row] = pointing * angle, -pointing * angle
    middle, fixed = first + rise / 2, draws[:, 1 : 1 + size]
    length = np.linalg.norm(middle, axis=1, keepdims=True)
    along = middle * np.sum(middle * fixed, axis=1, keepdims=True) / np.where(length > 0, length, 1) ** 2
    undirected = np.sqrt((fixed_magnitude**2 + (size - 1) * fixed_pointing**2) / size) * fixed
    fixed = np.where(length > 0, fixed_magnitude * along + fixed_pointing * (fixed - along), undirected)
    return np.array([fixed + (distortion @ first[..., None])[..., 0], distortion @ rise])


def _probes(rate: ca.Function, moving: slice) -> float:
    """The least number of steps. Error control alone could step over a feature that only samples meet."""
    affordable = min(_PROBING / rate.n_instructions(), _MOST_PROBES)
    return affordable if affordable >= 2 and _operations_on(rate, moving) - _MILD else 0


def _operations_on(rate: ca.Function, entries: slice) -> set[int]:
    """Those that these entries of a point pass through. Dividing by anything else counts as multiplying."""
    found, given = set[int](), np.zeros(rate.nnz_in(0), dtype=bool)

    def note(step: graph.Instruction, varying: list[bool]) -> list[bool]:
        if any(varying):
            found.add(ca.OP_MUL if step.operation == ca.OP_DIV and not varying[1] else step.operation)
        return [any(varying)] * len(step.outputs)

    given[entries] = True
    graph.interpret(graph.instructions(rate), given.tolist(), note)
    return found


def _nonzero(function: ca.Function) -> np.ndarray:
    return np.array(
        [not entry.is_zero() for entry in function(ca.SX.sym("point", function.nnz_in(0))).nonzeros()]
    )
