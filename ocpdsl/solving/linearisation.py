"""State a problem to first order about a flight, for the choice of gains."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import HoldKind
from ocpdsl.compile.sizes import Scales
from ocpdsl.dispersion.feedback import Transition
from ocpdsl.dispersion.linear_problem import Limit, LinearProblem, Response, Term, Total
from ocpdsl.geometry.shapes import Kind, Sum
from ocpdsl.kernels import graph
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.verification import places
from ocpdsl.verification.events import events_of
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.importance import deviations
from ocpdsl.verification.sampling import Nudges, Sampler

_NUDGE = 1e-3  # of central differences, as a share of each size
_ACCURACY = 1e-9
_GAUSS = np.polynomial.legendre.leggauss(4)


class Linearisation:
    """Each interval is flown alone, with each of its inputs nudged both ways, and each draw of its noise."""

    def __init__(self, flight: Flight, scales: Scales, with_drifts: bool) -> None:
        self.with_drifts = with_drifts
        self.flight, self.scales, self.compiled = flight, scales, flight.compiled
        self.sampler, layout = Sampler(flight, _ACCURACY), flight.layout
        pieces = self.sampler.itinerary.pieces
        self.intervals = np.array([one.interval for one in pieces])
        self.phases = np.array([one.phase for one in pieces])[np.unique(self.intervals, return_index=True)[1]]
        self.sizes = np.hstack(
            [scales.points[self.phases, part] for part in (layout.x, layout.u, layout.u, layout.v)]
        )
        self.sizes[:, layout.states + 2 * layout.controls :] = scales.overall[layout.v]
        self._nudges, first = _NUDGE * self.sizes.min(0), self.sampler.first_process_draw
        steps = np.diag(np.append(self._nudges, np.ones(self.sampler.dimension - first)))
        inputs, draws = np.hsplit(np.vstack([0 * steps[0], steps, -steps]), [len(self._nudges)])
        edges = np.cumsum([layout.states, layout.controls, layout.controls])
        self.flights = self.sampler.fly(
            np.pad(draws, ((0, 0), (first, 0))), Nudges(*np.hsplit(inputs, edges))
        )
        self._random = layout.states + layout.controls * (1 + self.sampler.noise.ramps)

    def problem(
        self, quantiles: np.ndarray, backoffs: np.ndarray, measured: np.ndarray | None, cost: float
    ) -> LinearProblem:
        """`measured` holds the sampled value of each boundary row, and `cost` the size of the objective."""
        compiled, layout, count = self.compiled, self.flight.layout, len(self.phases)
        reached = np.stack(self.flights.arrivals, axis=1)
        holds = np.array([compiled.stages[phase].holds for phase in self.phases])
        has_next = np.append(np.diff(self.phases) == 0, False)
        is_final = (
            np.array([compiled.stages[phase].final_impulses.any() for phase in self.phases]) & ~has_next
        )
        ramped = holds == HoldKind.FIRST_ORDER
        held = (holds == HoldKind.ZERO_ORDER) & np.roll(is_final, -1)[:, None]
        free = np.ones_like(self.sizes, dtype=bool)
        free[0, : layout.states] = np.isnan(compiled.boundary_values(self.flight.plan.parameters)[0])
        free[:, layout.states + layout.controls :][:, : layout.controls] = ramped & ~is_final[:, None]
        half = (len(reached) - 1) // 2
        bends = (reached[1 : 1 + half] + reached[1 + half :] - 2 * reached[0])[: len(self._nudges)]
        stretch = (self.sizes / self._nudges).T[..., None] ** 2 / self.sizes[:, : layout.states]
        rows = backoffs[len(compiled.conditions) :]
        return LinearProblem(
            self.sampler.noise,
            self._transitions(),
            self._response(np.arange(count), reached),
            (ramped | held) & has_next[:, None],
            self.sizes,
            free,
            float(np.minimum(np.abs(bends * stretch).max(), 3)),
            [*self._conditions(quantiles, backoffs), *self._final_limits()],
            [self._total(row, rows, measured, cost) for row in range(len(compiled.boundary.sources))],
        )

    def ends(self) -> Response:
        """Of the whole point at the start and the end of each phase."""
        phases, width, flights = len(self.compiled.stages), self.flight.layout.u.stop, self.flights
        points = flights.ends[:, : 2 * phases * width].reshape(flights.count, -1, width)
        intervals = [np.flatnonzero(self.phases == phase)[[0, -1]] for phase in range(phases)]
        whole = flights.whole(points, np.arange(flights.count)).reshape(*points.shape[:2], -1)
        return self._response(np.concatenate(intervals), whole)

    def _response(self, interval: np.ndarray, values: np.ndarray) -> Response:
        """From (flights, places, entries)."""
        return self._changed(interval, values[0], places.differences(values))

    def _changed(self, interval: np.ndarray, value: np.ndarray, changes: np.ndarray) -> Response:
        slopes, noise = np.split(changes, [len(self._nudges)], axis=2)
        return Response(interval, value, slopes / self._nudges, noise @ noise.swapaxes(1, 2))

    def _transitions(self) -> list[Transition]:
        identity, found = np.eye(self.flight.layout.states), []
        for step in self.sampler.steps:
            response = np.pad(step.response, ((0, 0), (0, self._random - step.response.shape[1])))
            command, sensors = step.point[self.flight.layout.u], (step.sensing, step.sensor_noise)
            found.append(
                Transition(
                    step.point[0],
                    response,
                    step.diffusion,
                    identity,
                    response,
                    command,
                    step.rise,
                    *sensors,
                    None,
                    False,
                )
            )
        return found

    def _conditions(self, quantiles: np.ndarray, backoffs: np.ndarray) -> list[Limit]:
        limits, groups = (
            [],
            {index: one.indices[0] for one in events_of(self.compiled) for index in one.indices},
        )
        for index, condition in enumerate(self.compiled.conditions):
            if condition.drift and not self.with_drifts:
                continue
            found = places.of(self.flights, condition, 3 if condition.drift else 1, is_stencil=True)
            for form in condition.parts if found else ():
                assert found is not None
                response = self._changed(self.intervals[found.piece], *found.response(form))
                margins = quantiles[index], backoffs[index], self.scales.sizes[index]
                limits.append(
                    Limit(
                        index,
                        form.shape,
                        response,
                        found.piece,
                        *margins,
                        condition.equality,
                        groups.get(index),
                    )
                )
        return limits

    def _final_limits(self) -> list[Limit]:
        """The final values, and the bounds of the variables."""
        compiled, layout, last = self.compiled, self.flight.layout, np.array([len(self.phases) - 1])
        end, sizes = self.ends()[-1:], self.scales.points[-1]
        final = compiled.boundary_values(self.flight.plan.parameters)[1]
        sides = [(1 + entry, 1, final[entry], True) for entry in range(layout.states)]
        for entry in range(layout.v.start, layout.v.stop):
            sides += [(entry, 1, compiled.high[entry], False), (entry, -1, compiled.low[entry], False)]
        return [
            Limit(
                -1,
                Sum(),
                Response(
                    last,
                    sign * (end.value[:, [entry]] - bound),
                    sign * end.slopes[:, [entry]],
                    np.zeros((1, 1, 1)),
                ),
                last,
                0,
                0,
                sizes[entry],
                equality,
            )
            for entry, sign, bound, equality in sides
            if abs(bound - end.value[0, entry]) < 1e3 * sizes[entry]
        ]

    def _total(self, row: int, backoffs: np.ndarray, measured: np.ndarray | None, cost: float) -> Total:
        boundary, source = self.compiled.boundary, int(self.compiled.boundary.sources[row])
        stated, count, inputs = boundary.rows[source], *self.sizes.shape
        sums = _Sums(count, inputs)
        weights, level = self._statistic(source)
        self._add_ends(row, sums, stated.statistical)
        for phase in range(len(self.compiled.stages)) if row in boundary.integrating else ():
            self._add_integrals(row, phase, sums)
        for phase in range(len(self.compiled.stages)) if weights.any() else ():
            self._add_statistic(phase, weights, sums)
        return Total(
            source,
            sums.constant,
            sums.gradient,
            _convex_factors(sums.hessians * (not stated.equality), self.sizes),
            sums.terms,
            self.scales.rows[source] if source else cost,
            stated.equality,
            _gram(_convex_factors(sums.spread, self.sizes)[..., : self._random]) / 2
            if stated.statistical
            else None,
            level,
            backoffs[source],
            measured[source] if measured is not None and source and stated.statistical else None,
        )

    def _statistic(self, source: int) -> tuple[np.ndarray, float]:
        """How much each integral counts within a row's statistics, and the deviations that they add."""
        ends, statistics = (
            np.hstack([self.flight.ends, self.flight.integrals]),
            self.compiled.boundary.statistics,
        )
        if statistics is None or not self.compiled.boundary.rows[source].statistical:
            return np.zeros(0), 0.0
        shares = self._smooth(statistics.rows).jacobians(np.pad(ends, ((0, 0), (0, len(statistics.levels)))))
        shares = shares[0, source, ends.shape[1] :]
        slopes = self._smooth(statistics.totals).jacobians(ends)[0, :, self.flight.ends.shape[1] :]
        levels = [0.0 if one is None else deviations(1 - one) for one in statistics.levels]
        return shares @ slopes, float(np.max(np.sign(shares) * levels, initial=0))

    def _smooth(self, function: ca.Function) -> Smooth:
        def build() -> Smooth:
            inputs = ca.SX.sym("inputs", function.nnz_in(0))
            return Smooth(function.name(), inputs, graph.guarded(inputs, function(inputs)), inputs.numel())

        return self.compiled.derived(("whole smooth", id(function)), build)

    def _add_ends(self, row: int, sums: "_Sums", is_mean: bool) -> None:
        """Each end's share of the row, with the others at their plan. A term goes with the latest in it."""
        boundary, width, response = self.compiled.boundary, self.flight.layout.u.stop, self.ends()
        smooth, ends = self._smooth(boundary.smooth), self.flight.ends
        values, slopes = smooth.values(ends)[0], np.nan_to_num(smooth.jacobians(ends)[0])
        hessian = np.nan_to_num(smooth.hessians(ends, np.eye(len(values))[[row]])[0])
        intervals, shares = response.interval, []
        for end, interval in enumerate(intervals):
            own = np.append(end * width + np.arange(width), np.arange(len(intervals) * width, ends.shape[1]))
            own = own if end == len(intervals) - 1 else own[:width]  # the constants count once
            moves = response.slopes[end, : len(own)]
            shares.append(slopes[:, own] @ moves)
            sums.gradient[interval] += shares[-1][row]
            sums.hessians[interval] += (bend := moves.T @ hessian[np.ix_(own, own)] @ moves)
            sums.spread[interval] += bend
        sums.constant += values[row]
        edges = len(boundary.sources) + np.cumsum([0, *(size for _, _, size in boundary.terms)])
        for (owner, kind, size), first in zip(boundary.terms, edges, strict=False):
            moved = [end for end, share in enumerate(shares) if share[first : first + size].any()] or [0]
            if owner == row:
                part, end = slice(first, first + size), moved[-1]
                arguments = Response(
                    intervals[[end]], values[None, part], shares[end][None, part], np.zeros((1, size, size))
                )
                sums.terms.append(Term(kind, arguments, is_mean))

    def _quadrature(self, phase: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whole points of all flights, with weights and intervals. An impulse counts less its absence."""
        itinerary, layout, flights = self.sampler.itinerary, self.flight.layout, self.flights
        piece = np.flatnonzero(self.phases[self.intervals] == phase).repeat(len(_GAUSS[0]))
        shares, weights = np.tile([(_GAUSS[0] + 1) / 2, _GAUSS[1] / 2], len(piece) // len(_GAUSS[0]))
        points, kicks = (
            places.on_path(flights, piece, shares).points,
            np.array([itinerary.pieces[n].stretch.impulse for n in piece]),
        )
        without = points[:, kicks]
        without[..., layout.u] *= self.compiled.stages[phase].holds != HoldKind.IMPULSE
        points = np.concatenate([points, without], axis=1)
        weights = np.append(
            weights * np.where(kicks, 1, (itinerary.ends - itinerary.starts)[piece]), -weights[kicks]
        )
        whole = flights.whole(points, np.arange(flights.count)).reshape(*points.shape[:2], -1)
        return whole, weights, self.intervals[np.append(piece, piece[kicks])]

    def _add_integrals(self, row: int, phase: int, sums: "_Sums") -> None:
        compiled, stage = self.compiled, self.compiled.stages[phase]
        points, weights, intervals = self._quadrature(phase)
        chosen = np.outer(weights, compiled.boundary.integrating == row)
        smooth, moves = compiled.smooth(stage.smooth_integrands), self._response(intervals, points).slopes
        moves = moves[:, : smooth.varying]
        sums.constant += np.sum(chosen * smooth.values(points[0]))
        np.add.at(sums.gradient, intervals, (chosen[:, None] @ smooth.jacobians(points[0]) @ moves)[:, 0])
        np.add.at(sums.hessians, intervals, moves.swapaxes(1, 2) @ smooth.hessians(points[0], chosen) @ moves)
        for owner, kind, function in stage.convex_integrands:
            if owner == row:
                values = compiled.kernel(function)(points.reshape(-1, points.shape[-1])).reshape(
                    *points.shape[:2], -1
                )
                values, intervals_kept = _merged(values, weights, intervals)
                sums.terms += [Term(kind, self._response(intervals_kept, values), False)] * bool(
                    len(intervals_kept)
                )

    def _add_statistic(self, phase: int, integrals: np.ndarray, sums: "_Sums") -> None:
        """The spread adds to the smooth part of an integrand by its curvature, and to a norm directly."""
        points, weights, intervals = self._quadrature(phase)
        point, varying = ca.SX.sym("point", self.flight.layout.size), self.flight.layout.v.stop
        composite = convex.decompose(ca.dot(ca.DM(integrals), self.compiled.stages[phase].integrands(point)))
        smooth = Smooth("statistic", point, graph.guarded(point, composite.smooth), varying)
        moves = self._response(intervals, points).slopes[:, :varying]
        np.add.at(
            sums.spread,
            intervals,
            moves.swapaxes(1, 2) @ smooth.hessians(points[0], weights[:, None]) @ moves,
        )
        if any(kind is Kind.NORM for kind, _ in composite.terms):
            sums.terms = [replace(one, is_mean=True) for one in sums.terms]


class _Sums:
    def __init__(self, intervals: int, inputs: int) -> None:
        self.constant, self.gradient, self.terms = 0.0, np.zeros((intervals, inputs)), list[Term]()
        # Of the whole row, and of the part that is within a statistic.
        self.hessians, self.spread = np.zeros((2, intervals, inputs, inputs))


def _merged(values: np.ndarray, weights: np.ndarray, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted arguments of a term, with one place for all those of an interval that are alike."""
    rounded = (
        np.round(values / (np.abs(values).max() or 1), 11).swapaxes(0, 1).reshape(len(weights), -1) + 0.0
    )
    _, first, same = np.unique(
        np.column_stack([intervals, rounded]), axis=0, return_index=True, return_inverse=True
    )
    totals = np.bincount(same.ravel(), weights)
    kept = (totals > 1e-12 * np.abs(weights).max()) & rounded[first].any(1)
    return values[:, first[kept]] * totals[kept, None], intervals[first[kept]]


def _convex_factors(hessians: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """F with F'F the convex part of each Hessian, judged in units of the sizes."""
    bends, axes = np.linalg.eigh(np.nan_to_num(hessians) * sizes[:, :, None] * sizes[:, None])
    bends = np.where(bends > 1e-9 * bends.max(initial=0), bends, 0)
    return np.sqrt(bends)[..., None] * axes.swapaxes(1, 2) / sizes[:, None]


def _gram(factors: np.ndarray) -> np.ndarray:
    return factors.swapaxes(1, 2) @ factors
