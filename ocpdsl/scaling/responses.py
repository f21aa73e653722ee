"""How much conditions and boundary rows change as their inputs range over their sizes, found by probing."""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled, Condition, Form, HoldKind, Stage
from ocpdsl.geometry.shapes import Obstacle, Sum, violation
from ocpdsl.kernels import graph
from ocpdsl.records import Plan

IDLE = 1e3  # scales from its limit, beyond which a row would only spoil the solver's arithmetic
_PROBE = 1e-2  # the share of its scale by which an input moves, to see how much a condition answers
_SHAKE = 0.1  # the same for an integrand
_TIGHTEST = 1e-2  # of a response: beyond this, a tolerance would be lost in the error of integration
_LEAST_CONSTANT = 1e-3  # of the response of a convex condition
_LARGEST_CONSTANT = 10  # times the response: a larger constant is an offset, or the condition is idle


@dataclass(frozen=True)
class Probing:
    compiled: Compiled
    plan: Plan
    nodes: list[np.ndarray]  # the plan's points in each phase
    sizes: np.ndarray  # as `Scales.points`, for the solver's scales
    variations: np.ndarray  # as `Scales.variations`, for the tolerances

    def conditions(self) -> np.ndarray:
        """Four rows: each condition's scale, its own size, the size that sets its tolerance, and for a limit
        that the nodes can speak for, how far they keep from it."""
        compiled = self.compiled
        found = np.zeros((4, len(compiled.conditions)))
        (bounds, phases, entries, sides), groups = compiled.derived(
            "probed conditions", lambda: _grouped(compiled)
        )
        found[:2, bounds], found[2, bounds] = self.sizes[phases, entries], self.variations[phases, entries]
        flight, firsts = np.vstack(self.nodes), np.cumsum([0, *map(len, self.nodes)])
        above, below = flight.min(0) - compiled.low, compiled.high - flight.max(0)
        found[3, bounds] = np.where(sides > 0, below[entries], above[entries])
        for indices in groups:
            shared = compiled.conditions[indices[0]]
            excess = violations(compiled, _probed_form(shared), flight)
            reference = abs(compiled.kernel(shared.reference)(self.plan.parameters[None])[0, 0])
            furthest = np.abs(excess).max()
            for index in indices:
                phase = compiled.conditions[index].phase
                own = excess[firsts[phase] : firsts[phase + 1]]
                nearest = int(np.where(np.isnan(own), -np.inf, own).argmax())
                found[:3, index] = self._of_condition(shared, phase, nearest, reference, furthest)
            if shared.affine and not (shared.uses[0] or shared.drift or shared.probability):
                found[3, indices] = -excess.max()
        return found

    def _of_condition(
        self, condition: Condition, phase: int, nearest: int, reference: float, furthest: float
    ) -> tuple[float, float, float]:
        compiled, form, nodes, sizes = (
            self.compiled,
            _probed_form(condition),
            self.nodes[phase],
            self.sizes[phase],
        )
        places = nodes[np.append(spaced(len(nodes), 7), nearest)]
        inputs = 1 + np.flatnonzero(condition.uses[1 : compiled.layout.v.stop])
        probes = places[:, None] + _moves(sizes, inputs)
        values = violations(compiled, form, probes.reshape(-1, len(sizes))).reshape(len(places), -1)
        changes = _changes(values.T, _is_continuous(compiled, form.inner))
        scale = changes[:, -1].max(initial=0)
        responses = (changes * (self.variations[phase] / sizes)[inputs, None]).max(0, initial=0)
        is_set = isinstance(form.shape, Obstacle)
        if is_set and reference:
            size = reference
        else:
            # Neither a steep spot nor a huge constant may loosen the tolerance.
            typical = np.sort(responses)[len(places) // 2]
            constant = 0.0 if reference > _LARGEST_CONSTANT * typical > 0 else reference
            size = _sized(responses[-1], constant, condition.affine and not is_set)
            size = min(size, (_LARGEST_CONSTANT if constant else 1) * typical or size)
            if condition.drift is not None:  # a drift that reaches the set has moved that far
                size = float(np.fmax(size, furthest))
        if condition.equality or not condition.uses[compiled.layout.x].any():
            return max(scale, size), size, size
        # A planet's radius says nothing about how closely a landing must keep above it.
        exactness = float(np.fmin(np.maximum(furthest, _TIGHTEST * responses[-1]), size)) or size
        return max(scale, exactness), size, exactness

    def rows(self, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For each row of the boundary, its scale and the size that sets its tolerance. Then the size of the
        cost: its slope by each input, times what that input has gained or moved in the plan."""
        compiled, boundary, plan = self.compiled, self.compiled.boundary, self.plan
        totals, total_sizes, gains = self._integrals()
        ends = np.array([points[[0, -1], : compiled.layout.u.stop] for points in self.nodes])
        ends[:, 1, compiled.layout.x] = [states[-1] for states in plan.states]
        inputs = np.concatenate([ends.ravel(), plan.variables, plan.parameters, totals])
        sizes, variations = (self._row_inputs(one, total_sizes) for one in (self.sizes, self.variations))
        used, affine, moving = compiled.derived("probed rows", lambda: _row_pattern(compiled))
        values = compiled.kernel(boundary.stated)(inputs + _moves(sizes, used))
        changes = _changes(values, _is_continuous(compiled, boundary.stated))
        shares = np.divide(1, sizes[used], out=np.zeros(len(used)), where=sizes[used] > 0)
        responses = (changes * (variations[used] * shares)[:, None]).max(0, initial=0)
        references = np.abs(compiled.kernel(boundary.reference)(plan.parameters[None])[0])
        references[0] = 0  # a constant in the objective changes nothing
        references[(responses > 0) & (references > _LARGEST_CONSTANT * responses)] = 0
        row_sizes = np.array(list(map(_sized, responses, references, affine)))

        moved = reached.copy()
        carried = slice(compiled.layout.x.stop)  # time and states have moved through the earlier phases too
        moved[:, carried] = np.cumsum(moved[:, carried], axis=0)
        slopes = np.abs(np.subtract(*values[1:, 0].reshape(2, -1))) / (2 * _PROBE) * shares
        cost = np.nansum(slopes * (self._row_inputs(moved, gains) * moving)[used])
        scales = np.maximum(changes.max(0, initial=0), row_sizes)
        scales[1:] = np.fmax(scales, np.where(np.isfinite(values[0]), -values[0] / IDLE, 0))[1:]
        return scales, row_sizes, float(cost)

    def _row_inputs(self, sizes: np.ndarray, of_integrals: np.ndarray) -> np.ndarray:
        """Sizes laid out as the boundary's inputs: the phases' ends, the constants, the integrals."""
        layout = self.compiled.layout
        ends = np.repeat(sizes[:, : layout.u.stop], 2, axis=0)
        return np.concatenate([ends.ravel(), sizes[0, layout.v], np.zeros(layout.parameters), of_integrals])

    def _integrals(self) -> np.ndarray:
        """Three rows: rough values of the integrals, how much they change as the decisions range over their
        sizes, and the part of their values that is not a constant."""
        compiled, layout = self.compiled, self.compiled.layout
        found = np.zeros((3, compiled.stages[0].integrands.nnz_out(0)))
        centre, is_free = (
            centres(compiled, self.plan.parameters).point,
            compiled.timeline.low < compiled.timeline.high,
        )
        for stage, nodes, size in (
            zip(compiled.stages, self.nodes, self.sizes, strict=True) if found.size else ()
        ):
            points = np.tile(nodes[spaced(len(nodes), 17)], (3, 1, 1))
            points[1, :, 1 : layout.v.stop] += (_SHAKE * size * _signs(17, layout.size))[:, 1 : layout.v.stop]
            points[2, :, layout.u] = centre[layout.u]
            rates = compiled.kernel(stage.integrands)(points.reshape(-1, layout.size))
            plain, shaken, idle = rates.reshape(3, 17, -1)
            constant = idle[np.abs(idle).argmin(0), np.arange(idle.shape[1])]
            constant[~np.isfinite(constant)] = 0
            gain = np.abs(plain - constant) + np.abs(constant) * is_free[stage.anchors[[0, -1]]].any()
            rows = np.array([plain, np.abs(shaken - plain) / _SHAKE, gain])
            found += acting_time(stage, nodes[:, 0]) * np.where(np.isfinite(rows), rows, 0).mean(1)
        return found


def violations(compiled: Compiled, form: Form, points: np.ndarray) -> np.ndarray:
    inner = compiled.kernel(form.inner)(points)
    if isinstance(form.shape, Sum) and not form.shape.terms:
        return inner[:, 0]
    return violation(form.shape.plane(inner), inner, None)


def _probed_form(condition: Condition) -> Form:
    return condition.parts[0] if len(condition.parts) == 1 else condition.stated


def _grouped(compiled: Compiled) -> tuple[np.ndarray, list[list[int]]]:
    """The bounds with their phases, entries and sides, and the other conditions grouped across phases."""
    bounds, groups = [], dict[int, list[int]]()
    for index, one in enumerate(compiled.conditions):
        if one.is_bound:
            bounds.append((index, one.phase, one.uses.argmax(), one.side))
        else:
            groups.setdefault(id(one.stated), []).append(index)
    return np.array(bounds, dtype=int).reshape(-1, 4).T, list(groups.values())


def _row_pattern(compiled: Compiled) -> tuple[np.ndarray, list[bool], np.ndarray]:
    """The inputs that the rows use, which rows are convex, and which inputs a plan can change."""
    boundary, timeline = compiled.boundary, compiled.timeline
    used = np.unique(np.array(boundary.stated.jac_sparsity(0, 0).get_col(), dtype=int))
    anchors = np.ravel([stage.anchors[[0, -1]] for stage in compiled.stages])
    moving = np.ones(boundary.stated.nnz_in(0), dtype=bool)
    moving[np.arange(len(anchors)) * compiled.layout.u.stop] = (timeline.low < timeline.high)[anchors]
    return used, [row.affine for row in boundary.rows], moving


@cache
def spaced(count: int, chosen: int) -> np.ndarray:
    return np.linspace(0, count - 1, chosen).astype(int)


@cache
def _signs(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1, 1], shape)


def _moves(sizes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """No move, then a probe along each input, then the same backwards."""
    moves, rows = np.zeros((1 + 2 * len(inputs), len(sizes))), 1 + np.arange(len(inputs))
    moves[rows, inputs], moves[rows + len(inputs), inputs] = _PROBE * sizes[inputs], -_PROBE * sizes[inputs]
    return moves


def acting_time(stage: Stage, times: np.ndarray) -> float:
    """For how long a phase's controls feed its integrals."""
    spans, duration = guess.effective_durations(stage, times), times[-1] - times[0]
    if (stage.holds == HoldKind.IMPULSE).any():
        return spans.max()
    return min(duration, spans.max(initial=0) or duration)


def _is_continuous(compiled: Compiled, function: ca.Function) -> bool:
    return compiled.derived(
        ("continuous", id(function)), lambda: not graph.operations(function) & graph.STEPS
    )


def _changes(values: np.ndarray, continuous: bool) -> np.ndarray:
    """From the values after `_moves`, the change for the whole size of each input.

    Where there may be a step, the gentler of the two ways counts.
    """
    changes = np.abs(values[1:] - values[0]).reshape(2, -1, values.shape[1])
    changes[~np.isfinite(changes)] = 0
    return (changes.max(0) if continuous else changes.min(0)) / _PROBE


def _sized(response: float, reference: float, convex: bool) -> float:
    """The size that sets the tolerance: the stated constant, unless that is negligible."""
    floor = _LEAST_CONSTANT * response if convex else 0.0
    return (max(reference, floor) if reference > 1e-12 * response else response) or 1.0
