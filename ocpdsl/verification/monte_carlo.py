"""Fly the closed loop on the nonlinear model with every noise source, in batches of bounded size."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Compiled, Condition, Stochastics
from ocpdsl.compile.noise import actuation_covariance, square_root
from ocpdsl.compile.sizes import Scales
from ocpdsl.records import Drifts, Plan
from ocpdsl.verification import cells, drifts, readings
from ocpdsl.verification.bounds import Judge, Worst
from ocpdsl.verification.flight import Flight

DRAWN = 40  # samples whose paths are kept for figures
_JOLTS = 256  # of process noise in a flight
_DRIFT_JOLTS = 16


@dataclass(frozen=True)
class Batch:
    """What became of each sample."""

    costs: np.ndarray
    burns: np.ndarray  # (samples, burns)
    violations: dict[str, np.ndarray]  # (samples, 2): outside and inside the window
    errors: np.ndarray  # (samples, nodes, states), from the planned nodes
    zone_paths: tuple[np.ndarray, ...]
    zone_drifts: tuple[Drifts | None, ...]


class _Noise:
    """White process noise becomes a jolt in the middle of each of many short stretches."""

    def __init__(
        self, stochastics: Stochastics, samples: int, duration: float, random: np.random.Generator
    ) -> None:
        self.noise, self.samples, self.duration, self.random = stochastics, samples, duration, random
        self.is_jolted = stochastics.process is not None
        self._in_drifts = random.standard_normal(
            (samples, _DRIFT_JOLTS + 1, len(stochastics.initial.matrices[0]) * self.is_jolted)
        )

    def initial(self, time: float) -> np.ndarray:
        return self._draw(self.noise.initial.at(time))

    def correction(self, time: float, gain: np.ndarray, error: np.ndarray, command: np.ndarray) -> np.ndarray:
        feedback = (error + self._draw(self.noise.measurement.at(time))) @ gain.T
        commanded = np.nan_to_num(command + feedback) if self.noise.gates else command
        size = len(command)
        each = [
            actuation_covariance(self.noise, time, one, 0 * one, np.zeros((size, size)))[:size, :size]
            for one in np.atleast_2d(commanded)
        ]
        return feedback + self._draw(np.array(each))

    def jolts(self, start: float, end: float) -> list[tuple[float, np.ndarray]]:
        if self.noise.process is None:
            return []
        count = int(np.ceil(_JOLTS * (end - start) / self.duration))
        shares = (np.arange(count) + 0.5) / count
        intensities = self.noise.process.at(start + shares * (end - start))
        return [
            (share, self._draw(one * (end - start) / count))
            for share, one in zip(shares, intensities, strict=True)
        ]

    def drift_stops(self) -> np.ndarray:
        return np.append((np.arange(_DRIFT_JOLTS * self.is_jolted) + 0.5) / _DRIFT_JOLTS, 1.0)

    def drift_jolts(
        self, sample: np.ndarray, share: np.ndarray, time: np.ndarray, length: np.ndarray
    ) -> np.ndarray:
        assert self.noise.process is not None
        factors = square_root(self.noise.process.at(time) * length[:, None, None] / _DRIFT_JOLTS)
        return np.einsum("pij,pj->pi", factors, self._in_drifts[sample, (share * _DRIFT_JOLTS).astype(int)])

    def _draw(self, covariance: np.ndarray) -> np.ndarray:
        normal = self.random.standard_normal((self.samples, covariance.shape[-1], 1))
        return (square_root(covariance) @ normal)[..., 0]


def fly_batch(
    compiled: Compiled, plan: Plan, scales: Scales, stops: list[float], seed: int, number: int, samples: int
) -> Batch:
    """A batch depends only on the seed and its own number, so not on who flies it."""
    assert compiled.stochastics is not None
    noise = _Noise(
        compiled.stochastics,
        samples,
        plan.times[-1][-1] - plan.times[0][0],
        np.random.default_rng([seed, number]),
    )
    violations: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        flight = Flight(compiled, plan, scales.points, disturbances=noise, stops=stops)
        for condition, tolerance in zip(compiled.conditions, scales.tolerances, strict=True):
            path = None if condition.equality else cells.along_path(flight, condition, False, everywhere=True)
            if path is not None:
                failed = _failures(flight, condition, path, tolerance, samples)
                violations[condition.name] = violations.get(condition.name, False) | failed
        rows = flight.point_rows()
    # The first row is the objective.
    for row, values, tolerance in zip(
        compiled.boundary.rows[1:], rows.T[1:], scales.row_tolerances[1:], strict=True
    ):
        if not row.equality:
            failed = np.column_stack([np.zeros(len(values), dtype=bool), ~(values <= tolerance)])
            violations[row.name] = violations.get(row.name, False) | failed
    errors = np.concatenate(
        [flown - planned for flown, planned in zip(flight.nodes, plan.states, strict=True)], axis=1
    )
    drawn = (
        (readings.zone_paths(flight, DRAWN), readings.sample_drifts(flight, DRAWN // 2))
        if number == 0
        else ((), ())
    )
    return Batch(compiled.sign * rows[:, 0], readings.burn_sizes(flight), violations, errors, *drawn)


def _failures(
    flight: Flight, condition: Condition, path: cells.Cells, tolerance: float, samples: int
) -> np.ndarray:
    """Whether each sample violates a condition outside its window, and inside it."""
    worst = Worst.unknown(2 * samples)
    forms = condition.parts if condition.probability and condition.affine else (condition.stated,)
    for form in forms:
        judge = Judge(flight, condition, form, tolerance, quantile=0.0)
        covers = drifts.along_drifts(flight, condition, path, judge.allowance) if condition.drift else [path]
        for cover in covers:
            judge.search(cover, 2 * cover.sample + cover.inside, worst, decide_only=True)
    return (np.maximum(worst.violation, worst.bound - tolerance) > tolerance).reshape(samples, 2)
