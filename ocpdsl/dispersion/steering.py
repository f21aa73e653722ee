"""Choose gains together with a step of the plan, by a sequence of semidefinite programs.

With G the covariance of the estimate, U = K G and Y >= U G^-1 U' make every variance linear in (G, U, Y).
A standard deviation is concave in its variance, so its tangent overstates it, and each step is safe.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ocpdsl.compile.noise import quick_factor
from ocpdsl.dispersion import feedback
from ocpdsl.dispersion.cones import Affine, ConeProgram, packed, triangle
from ocpdsl.dispersion.lifted import Lifted
from ocpdsl.dispersion.linear_problem import Limit, LinearProblem, Response, Total
from ocpdsl.geometry.shapes import Kind, Obstacle, Sum, violation

_ITERATIONS = 40
_SETTLED = 1e-3  # relative change of the cost
MET = 0.03  # standard deviations by which a margin may be missed
# On a miss of one standard deviation, as a share of the cost.
_PENALTIES = (1.0, 3.0, 10.0)  # the first, the growth and the last
_NEAR = 0.7  # standard deviations from binding, within which a place keeps its row
_PATIENCE = 4  # steps for which a place keeps its row once it is further than that
_SHARES, _OVERSHOOT = (1, 0.5, 0.2), 1.5  # of a step; and the miss that makes one too long
_NEWEST = 2  # places of each piece that get a row in one iteration
_LEAST_SPREAD = 0.02  # of the largest in a total: a tangent at zero would hold a zero gain there for ever
_BOLD = 1e-2  # the weight on corrections in the first gains
_CHI = 0.2  # the variance of the norm of a centred normal vector, about, as a share of its mean square


@dataclass(frozen=True)
class _Memory:
    """What one iteration hands to the next, by the number of a limit or a total."""

    patience: dict[int, np.ndarray]  # left to each place
    planes: dict[int, tuple[np.ndarray, np.ndarray]]  # places, and normals round a norm
    shifts: dict[int, float]  # from a total's model to its measured value
    premiums: dict[int, float]  # of each total at the start


@dataclass(frozen=True)
class Steered:
    gains: np.ndarray
    means: np.ndarray
    misses: np.ndarray  # of each limit, in standard deviations
    premiums: np.ndarray  # how much the smooth part of each total's statistic has changed
    memory: _Memory


def seed(problem: LinearProblem) -> np.ndarray:
    """Gains that weigh errors and corrections by their sizes, and favour a small spread.

    A tangent lets a spread grow much faster than it lets it shrink.
    """
    states, controls = problem.transitions[0].B.shape
    error = np.diag(problem.sizes.min(0)[:states] ** -2)
    effort = _BOLD * np.diag(problem.sizes.max(0)[states : states + controls] ** -2)
    return np.array(feedback.riccati_gains(problem.transitions, error, effort, error))


def steer(problem: LinearProblem, start: np.ndarray | Steered, stopped: Callable[[], object]) -> Steered:
    """From some gains, or from what was found for the same problem with other margins."""
    if isinstance(start, Steered):
        step = _Step(problem, start.gains, start.means, _PENALTIES[1], start.memory)
    else:
        step = _Step(problem, start, np.zeros_like(problem.sizes), _PENALTIES[0], _Memory({}, {}, {}, {}))
    passed = [number for number, one in enumerate(problem.limits) if isinstance(one.shape, Obstacle)]
    for _ in range(_ITERATIONS):
        if stopped() or (solution := step.program.solve()) is None:
            break
        last, penalty = step, min(_PENALTIES[1] * step.penalty, _PENALTIES[-1])
        # Places that have no row yet may be passed far into a set, from where there is no good way back.
        for share in _SHARES:
            step = _Step(problem, *last.lifted.read(share * solution), penalty, last.memory)
            if step.misses[passed].max(initial=0) < max(last.misses[passed].max(initial=0), _OVERSHOOT):
                break
        is_stuck = (
            penalty == _PENALTIES[-1] and np.abs(step.misses - last.misses)[step.misses > MET].sum() < MET
        )
        if abs(step.cost - last.cost) < _SETTLED * share and (is_stuck or step.misses.max(initial=0) <= MET):
            break
    return Steered(step.lifted.gains, step.means, step.misses, step.premiums, step.memory)


class _Step:
    """The convex program about some gains and means, and how good those are."""

    def __init__(
        self, problem: LinearProblem, gains: np.ndarray, means: np.ndarray, penalty: float, memory: _Memory
    ) -> None:
        self.problem, self.means, self.penalty, self.memory = problem, means, penalty, memory
        self.program, self._shared = ConeProgram(), dict[int, dict[int, Affine]]()
        self.lifted = Lifted(problem, gains, means, self.program)
        self.joints = self.lifted.joints
        self.misses = np.array([self._limit(number, one) for number, one in enumerate(problem.limits)])
        values = np.array([self._total(number, one) for number, one in enumerate(problem.totals)])
        self.cost, self.premiums = values[0, 0], values[:, 1]
        rows = zip(values[1:, 0], problem.totals[1:], strict=True)
        self.misses = np.append(self.misses, [10 * (abs(row) if one.equality else row) for row, one in rows])

    def _slack(self, penalty: float) -> Affine:
        self.program.not_negative(slack := self.program.variables(1))
        self.program.cost += slack * penalty
        return slack

    def _limit(self, number: int, limit: Limit) -> float:
        """Write the rows of the places that matter. Returns the worst miss."""
        response, shape, quantile = limit.response, limit.shape, limit.quantile
        y = response.moved(self.means)
        spread = quantile * quick_factor(response.covariances(self.joints)) if quantile else None
        normal, constant = shape.plane(y, spread)
        excess = violation((normal, constant), y, spread) + limit.backoff
        pull = np.zeros((len(y), 1)) if spread is None else (normal[:, None] @ spread)[:, 0]
        unit = (
            np.linalg.norm(pull, axis=1) / quantile + 1e-3 * limit.size
            if quantile
            else np.full(len(y), 0.1 * limit.size)
        )
        misses = (np.abs(excess) if limit.equality else excess) / unit
        order = np.lexsort((-misses, limit.piece))
        rank = np.arange(len(y)) - np.searchsorted(limit.piece[order], limit.piece[order])
        is_close = (misses[order] > -5) | (excess[order] > -0.5 * limit.size) | isinstance(shape, Obstacle)
        fresh = order[((rank == 0) & is_close) | ((rank < _NEWEST) & (misses[order] > -_NEAR))]
        patience = self.memory.patience.setdefault(number, np.zeros(len(y), dtype=int))
        patience -= (patience > 0) & (misses < -_NEAR)
        patience[fresh] = np.where(misses[fresh] > -_NEAR, _PATIENCE, 1)
        chosen, penalty = np.flatnonzero(patience), self.penalty if quantile else 10 * _PENALTIES[-1]
        slacks = {} if limit.group is None else self._shared.setdefault(limit.group, {})
        for piece in sorted(set(limit.piece[chosen].tolist()) - set(slacks)):
            slacks[piece] = self._slack(penalty)
        has_terms = isinstance(shape, Sum) and bool(shape.terms)
        if (
            spread is not None
            and isinstance(shape, Sum)
            and [kind for kind, _ in shape.terms] == [Kind.NORM]
            and np.abs(spread[:, 0]).max() <= 1e-4 * np.abs(spread).max()
        ):
            for at in chosen.tolist():
                reach = float(np.linalg.norm(pull[at]))
                self._in_ball(limit, at, y[at], reach, excess[at], unit[at], slacks[limit.piece[at]])
            return float(misses.max())
        for at in chosen.tolist():
            mean = self.lifted.mean(response, at, y[at]) * (1 / unit[at])
            if isinstance(shape, Sum) and has_terms:  # the terms stay exact, at the worst point of the spread
                offset = 0 if spread is None else spread[at] @ pull[at] / (np.linalg.norm(pull[at]) + 1e-300)
                row = self._sum(shape, mean + offset / unit[at]) - np.linalg.norm(pull[at]) / unit[at]
            else:
                row = normal[at, None] @ mean + constant[at] / unit[at]
            self._hold(limit, at, row, normal[at], unit[at], slacks[limit.piece[at]])
        if has_terms and spread is not None:
            for at, other in zip(*self._round(number, limit, y, spread, chosen), strict=True):
                row = other[None] @ self.lifted.mean(response, at, y[at]) * (1 / unit[at])
                self._hold(limit, at, row, other, unit[at], slacks[limit.piece[at]])
        return float(misses.max())

    def _hold(
        self, limit: Limit, at: int, row: Affine, normal: np.ndarray, unit: float, slack: Affine
    ) -> None:
        row += limit.backoff / unit
        if limit.quantile:
            row += _root(self._variance(limit.response, at, normal[None]), 0.01 * unit) * (
                limit.quantile / unit
            )
        self.program.not_negative(slack - row)
        if limit.equality:
            self.program.not_negative(slack + row)

    def _in_ball(
        self, limit: Limit, at: int, y: np.ndarray, reach: float, excess: float, unit: float, slack: Affine
    ) -> None:
        """An ellipsoid E about y is within a radius R if R I >= E / s + y y' / (R - s), for any s > 0."""
        response, size, radius = limit.response, len(y) - 1, max(-y[0] - limit.backoff, 1e-3 * unit)
        share = np.clip(reach * radius / (radius + max(excess, 0)), 1e-3 * radius, 0.98 * radius) / unit
        mean, basis = self.lifted.mean(response, at, y) * (1 / unit), triangle(size + 1)
        matrix = packed(np.eye(size + 1))[:, None] @ (slack - mean[:1] - limit.backoff / unit)
        matrix += 2 * basis[:, 0, 1:] @ mean[1:] - share * basis[:, 0, 0]
        slopes = response.slopes[at, :, : self.joints.shape[1]] * (np.arange(size + 1) > 0)[:, None]
        spread = self.lifted.covariance(response.interval[at], slopes) + packed(
            np.pad(response.diffusion[at, 1:, 1:], (1, 0))
        )
        self.program.semidefinite(matrix - spread * ((limit.quantile / unit) ** 2 / share), size + 1)

    def _round(
        self, number: int, limit: Limit, y: np.ndarray, spread: np.ndarray, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Near a norm's tip the spread can leave on any side, so more planes than the worst must hold it."""
        wide = chosen[
            np.linalg.norm(spread[chosen, 1:], axis=(1, 2)) > 0.1 * np.linalg.norm(y[chosen, 1:], axis=1)
        ]
        axes, identity = np.linalg.svd(spread[wide])[2], np.eye(y.shape[1])[:3]
        mixed = [
            (one + sign * other) / np.sqrt(2) for one, other in combinations(identity, 2) for sign in (1, -1)
        ]
        ways = np.vstack([identity, *mixed]) @ axes
        reached = y[wide, None] + np.concatenate([ways, -ways], axis=1) @ spread[wide].swapaxes(1, 2)
        places, normals = wide.repeat(reached.shape[1]), limit.shape.plane(reached.reshape(-1, y.shape[1]))[0]
        older = self.memory.planes.get(number, (places[:0], normals[:0]))
        places, normals = np.append(places, older[0]), np.vstack([normals, older[1]])
        reach = np.linalg.norm((normals[:, None] @ spread[places])[:, 0], axis=1)
        is_near = np.sum(normals * y[places], 1) + reach + limit.backoff > -reach
        _, distinct = np.unique(np.column_stack([places, np.rint(6 * normals)]), axis=0, return_index=True)
        kept = distinct[(is_near & np.isin(places, chosen))[distinct]]
        self.memory.planes[number] = places[kept], normals[kept]
        return self.memory.planes[number]

    def _sum(self, shape: Sum, y: Affine) -> Affine:
        total, first = y[:1], 1
        for kind, size in shape.terms:
            part, first = y[first : first + size], first + size
            total += self.program.norm(part) if kind is Kind.NORM else self.program.maximum(part)
        return total

    def _variance(self, response: Response, at: int, rows: np.ndarray) -> Affine:
        """The summed variances of some combinations of the vector at a place."""
        slopes = rows @ response.slopes[at, :, : self.joints.shape[1]]
        added = np.trace(rows @ response.diffusion[at] @ rows.T)
        return self.lifted.variance(response.interval[at], slopes.T @ slopes) + added

    def _total(self, number: int, total: Total) -> tuple[float, float]:
        """Write its row. Returns its value as a share of its size, and its premium's smooth change."""
        program, lifted, scale, width = self.program, self.lifted, 1 / total.size, self.joints.shape[1]
        bent = (total.curvature @ self.means[..., None])[..., 0]
        gradient = total.gradient + (bent[:, None] @ total.curvature)[:, 0]
        row = Affine.of(scale * (total.constant + np.sum(total.gradient * self.means) + np.sum(bent**2) / 2))
        for k in np.flatnonzero(gradient.any(1) | total.curvature.any(axis=(1, 2))):
            row += (scale * gradient[k, None]) @ lifted.steps[k]
            if len(factor := total.curvature[k, total.curvature[k].any(1)]):
                row += program.half_square(np.sqrt(scale) * factor @ lifted.steps[k])
        value, scattered = row.constant[0], np.zeros_like(self.joints)
        for term in total.terms:
            y, variances = (
                term.response.moved(self.means),
                np.einsum("pii->p", term.response.covariances(self.joints)),
            )
            lengths = np.sqrt(np.sum(y**2, 1) + term.is_mean * variances)
            value += scale * (lengths if term.kind is Kind.NORM else y.max(1)).sum()
            least = _LEAST_SPREAD * np.sqrt(variances.max()) + 1e-9 * total.size
            for at, k in enumerate(term.response.interval):
                parts, slopes = [lifted.mean(term.response, at, y[at]) * scale], term.response.slopes[at]
                if term.kind is Kind.NORM and term.is_mean:
                    parts.append(_root(self._variance(term.response, at, np.eye(y.shape[1])), least) * scale)
                    gradient[k] += y[at] @ slopes / (lengths[at] + 1e-300)
                    scattered[k] += (
                        _CHI
                        * variances[at]
                        / (lengths[at] ** 2 + 1e-300)
                        * (slopes.T @ slopes)[:width, :width]
                    )
                row += program.norm(*parts) if term.kind is Kind.NORM else program.maximum(*parts)
        premium = Affine.of(0.0)
        if total.variance_weights is not None:
            premium += lifted.variances(total.variance_weights)
        if total.deviations:  # as if the intervals' shares of the total were independent
            own = gradient[:, :width, None] * gradient[:, None, :width] + scattered
            premium += _root(lifted.variances(own), 1e-6 * total.size) * total.deviations
        value += scale * premium.constant[0]
        shift = scale * total.backoff if total.measured is None else scale * total.measured - value
        shift = self.memory.shifts.setdefault(number, shift)
        row += premium * scale + shift
        if not number:
            program.cost += row
        else:
            program.not_negative((slack := self._slack(100 * _PENALTIES[-1])) - row)
            if total.equality:
                program.not_negative(slack + row)
        return value + shift, premium.constant[0] - self.memory.premiums.setdefault(
            number, premium.constant[0]
        )


def _root(variance: Affine, least: float) -> Affine:
    """The tangent to the square root, taken no lower than at `least`."""
    sigma = max(np.sqrt(max(variance.constant[0], 0)), least)
    return variance * (0.5 / sigma) + 0.5 * sigma
