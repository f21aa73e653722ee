"""One attempt at a step of each strip of a front, and all the reasons to refuse it."""

import numpy as np

from ocpdsl.verification import alignment, chebyshev, crossings, defects, spectral_step
from ocpdsl.verification.flow import OVERSHOOT, Flow, rows_of
from ocpdsl.verification.legs import Effort, Front, Legs

_SOLVED = 0.03  # of the accuracy: how well the collocation equations are met
_SPREAD_ACCURACY = 1e-7  # relative to the spread itself
_MOST_GROWTH = 8.0  # e-folds of an unstable mode in one step; an implicit step would damp a faster one
_MOST_IN_AN_INSTANT = 1e-6  # of the scales: a larger change is a pole
_LEAST_SLACK = 1e-9  # of the scales: how far a step that ends at a switch may run past it
_RETRY = (0.2, 4.0)  # the least and the most that the next step is of this one
_EARLY = 0.3  # share of a step before which a switch that only some lines reach splits the strip


class Trial:
    """Its arrays of values are (strips, lines, nodes, ...). `retry` is the next length over this one's."""

    def __init__(self, flow: Flow, legs: Legs, front: Front, constants: np.ndarray, effort: Effort) -> None:
        self.flow, self.legs, self.front, self.effort, self.x = flow, legs, front, effort, flow.layout.x
        self.middle, self.instants = front.points.shape[1] // 2, legs.instants(front.leg)
        self.scales, self.totals = legs.scales[front.leg, : flow.width], legs.scales[front.leg, flow.width :]
        self.steady = flow.steady_at(front.points[:, self.middle], constants)
        self.forced = front.step <= self.instants  # such a step is taken as it comes
        self.too_long, self.too_wide, self.switched = np.zeros((3, len(front)), dtype=bool)
        self.retry, self.kept = np.full(len(front), _RETRY[1]), np.ones(len(front))
        self._slack = max(_LEAST_SLACK, 3 * effort.accuracy) / OVERSHOOT
        self.spans = self._spans()
        self.points, self.running = self._fly()
        self.error = self._judge_length(self.points, self._allowed(self.points, self.scales))
        if flow.totals:
            self._judge_length(self.running, self._allowed(self.running, self.totals))
        if flow.guard_count:
            self._stop_at_switches()
        if self.middle:
            self.error += self._judge_breadth(self.points, self._allowed(self.points, self.scales))
        self.spread, self.diffusion = (
            np.repeat(one[:, :, None], chebyshev.POINTS, axis=2) for one in (front.spread, front.diffusion)
        )
        if self.spread.size and len(own := self._open()):
            self._carry_errors(own)
        if effort.defect is not None and len(own := self._open()):
            self._limit_growth(own)
        if effort.defect is not None and len(own := self._open()):
            self._search(own, effort.defect)

    def _open(self) -> np.ndarray:
        return np.flatnonzero(~(self.too_long | self.too_wide | self.forced))

    def _spans(self) -> np.ndarray:
        front, landmarks = self.front, self.flow.landmarks if self.middle else None
        step, longest = np.maximum(front.step, self.instants)[:, None], front.left.max(1, keepdims=True)
        spans = np.where(1.1 * step >= longest, front.left, step / longest * front.left)
        if landmarks is None or not landmarks.outputs or not (2 * step < longest).any():
            return spans
        abreast = alignment.spans(
            landmarks(rows_of(front.points, self.steady)).reshape(*spans.shape, 3, -1), step
        )
        fits = (2 * step < longest) & (1.1 * abreast < front.left).all(1, keepdims=True)
        return np.where(fits, abreast, spans)

    def _fly(self) -> tuple[np.ndarray, np.ndarray]:
        flow, x, starts, forced = self.flow, self.x, self.front.points, self.forced
        elapsed = self.spans[..., None, None] * chebyshev.nodes()[:, None]
        points = starts[:, :, None] + elapsed * self.legs.pace[self.front.leg, None, None]
        rows = rows_of(points, self.steady).reshape(*points.shape[:3], -1)
        running = spectral_step.states(
            flow, rows, self.spans, _SOLVED * self.effort.accuracy * self.scales[:, x]
        )
        points[..., x] = rows[..., x]
        if forced.any():  # Euler's rule, which needs the rate only where the flight already is
            rates = flow.rates(rows_of(starts[forced], self.steady[forced]))
            changes = elapsed[forced] * rates.reshape(*starts[forced].shape[:2], 1, -1)
            limits = _MOST_IN_AN_INSTANT * np.hstack([self.scales[forced, x], self.totals[forced]])
            changes[~(np.abs(changes) < limits[:, None, None]).all(axis=(1, 2, 3))] = np.nan
            points[forced, ..., x] = starts[forced, :, None, x] + changes[..., : flow.layout.states]
            running[forced] = changes[..., flow.layout.states :]
        return points, running

    def _allowed(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        start, end = values[:, 0, 0], values[:, 0, -1]
        return self.effort.accuracy * (scales + np.abs(end - start)) + 1e-14 * np.abs(start)

    def _judge_length(self, values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        error = chebyshev.tail(values, 2).max(1)
        misfit = np.where(self.forced, 0, np.fmin((error / allowed).reshape(len(error), -1).max(1), np.inf))
        self.too_long |= misfit > 1
        self.retry = np.minimum(self.retry, np.maximum(0.8 * (misfit + 1e-30) ** -0.1, _RETRY[0]))
        return error

    def _judge_breadth(self, values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        error = chebyshev.tail(values, 1).max(1)
        self.too_wide |= (error > allowed).reshape(len(error), -1).any(1) & ~self.forced
        return error

    def _stop_at_switches(self) -> None:
        """All the lines of a strip reach a switch in one step, or none does."""
        guards, overshoots = self.flow.guards_at(self.points, self.steady, self.scales)
        if (guards >= 0).all():
            return
        guards[self.too_long | self.forced, :, 1:] = np.inf
        shares = crossings.first(guards, overshoots)
        earliest, by_all = shares.min(1), np.isfinite(shares).all(1)
        astride = (guards[:, :, 0] < -self._slack * overshoots[:, :, 0]).any(axis=(1, 2))
        self.too_wide |= (astride | (~by_all & (earliest < _EARLY))) & ~self.forced
        if not (cut := np.isfinite(earliest) & ~self.too_wide).any():
            return
        shares, self.switched = np.where(by_all[:, None], shares, 0.9 * earliest[:, None])[cut], cut & by_all
        self.kept[cut], self.spans[cut] = shares.max(1), self.spans[cut] * shares
        self.retry[cut] = np.minimum(self.retry[cut], np.maximum(_RETRY[1] * self.kept[cut] * by_all[cut], 1))
        weights, start = chebyshev.weights(shares[..., None] * chebyshev.nodes()), self.points[cut, :, :1]
        self.points[cut], self.running[cut] = (
            start + weights @ (self.points[cut] - start),
            weights @ self.running[cut],
        )

    def _carry_errors(self, own: np.ndarray) -> None:
        flow, count, leg, spans = self.flow, self.flow.layout.states, self.front.leg[own], self.spans[own]
        rows = rows_of(self.points[own, :, 1:], self.steady[own])
        slopes = flow.slopes(rows).reshape(spans.size, spectral_step.STAGES, count, -1)
        by_states, forcing = np.ascontiguousarray(slopes[..., :count]), np.zeros(())
        if self.legs.inputs[leg].any():
            inputs = self.legs.inputs_at(
                leg, self.front.left[own, :, None] - spans[..., None] * chebyshev.nodes()[1:]
            )
            forcing = slopes[..., count:] @ inputs.reshape(*slopes.shape[:2], *inputs.shape[3:])
        self._carry(self.spread, own, by_states, forcing)
        if self.diffusion.size:
            self._carry(self.diffusion, own, by_states, flow.intensity(rows))

    def _carry(self, values: np.ndarray, own: np.ndarray, slopes: np.ndarray, forcing: np.ndarray) -> None:
        """Fill in the spread or the diffusion."""
        lines, is_rough = values.shape[1], self.effort.rough_errors
        allowed = np.broadcast_to(self._allowed_errors(values), values[:, 0, 0].shape)[own].repeat(
            lines, axis=0
        )
        start, allowed = values[own, :, 0].reshape(allowed.shape), allowed * (100 if is_rough else 0.1)
        found = spectral_step.linear(
            slopes, start, forcing, self.spans[own].ravel(), allowed, values is self.diffusion
        )
        values[own] = found.reshape(len(own), *values.shape[1:])
        if not is_rough:
            self._judge_length(values, allowed := self._allowed_errors(values))
            if lines > 1:
                self._judge_breadth(values, allowed)

    def _allowed_errors(self, values: np.ndarray) -> np.ndarray:
        floor = self.effort.accuracy * self.scales[:, self.x]
        spreads = np.abs(self.spread[:, 0, :: spectral_step.STAGES]).max(axis=(1, 3))
        if values is self.spread:
            return (floor + _SPREAD_ACCURACY * spreads)[..., None]
        # On a drift the spread holds standard deviations, beside which a small diffusion hardly counts.
        sigmas = np.sqrt(np.abs(np.einsum("snii->sni", values[:, 0])).max(1)) + spreads * (self.middle > 0)
        sigmas = floor + _SPREAD_ACCURACY**0.5 * sigmas
        return sigmas[:, :, None] * sigmas[:, None]

    def _limit_growth(self, own: np.ndarray) -> None:
        """A departure too small to show in the polynomials must still grow as it truly would."""
        count, sizes = self.flow.layout.states, self.scales[own, self.x]
        slopes = self.flow.slopes(
            rows_of(self.points[own, self.middle, chebyshev.POINTS // 2], self.steady[own])
        )
        slopes = (
            slopes[..., :count] * self.spans[own].max(1)[:, None, None] * sizes[:, None] / sizes[:, :, None]
        )
        norms = np.abs(slopes).sum(2).max(1)
        if (steep := (norms > _MOST_GROWTH) & (norms < np.inf)).any():
            own, growth = own[steep], np.linalg.eigvals(slopes[steep]).real.max(1).clip(1e-9)
            self.too_long[own] = growth > _MOST_GROWTH
            self.retry[own] = np.minimum(self.retry[own], 0.8 * _MOST_GROWTH / growth)

    def _search(self, own: np.ndarray, defect: float) -> None:
        flow, points, span = self.flow, self.points[own], self.spans[own].max(1) + 1e-300
        states = (self.scales[own] + np.abs(points[:, 0, -1] - points[:, 0, 0]))[:, self.x]
        sizes = [states, self.totals[own] + np.abs(self.running[own, 0, -1])]
        sizes += [100 * states] * flow.has_spread  # spreads need fewer digits
        if flow.is_noisy:
            sizes.append(100 * np.einsum("sii->si", self.diffusion[own, 0, -1]) + defect * states**2)
        steady, allowed = (
            np.hstack([self.steady[own], self.scales[own]]),
            defect * np.hstack(sizes) / span[:, None],
        )
        found = defects.search(
            flow, points, steady, allowed, self._slack, self.instants[own] / span, self.effort.deadline
        )
        self.too_long[own], self.too_wide[own] = found.too_long, found.too_wide
        self.retry[own] = np.where(
            found.too_long, np.maximum(0.95 * found.clear, 0.1) * self.kept[own], self.retry[own]
        )
