"""Take many paths from s = 0 to at most 1, each by its own steps, with the method that suits them."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ocpdsl.shooting.stepper import Stepper

_ATTEMPTS = 64  # on each path between two looks at the clock and at stiffness
_STIFF = 120  # explicit steps still to go, held back by stability alone, beyond which implicit ones pay
_STABLE = 1.5  # a step this long beside the fastest decay is near the explicit method's limit of 3.3


class IntegrationFailure(Exception):
    def __init__(self, stepper: Stepper, row: np.ndarray, phase: int, stiff: bool) -> None:
        self.stepper, self.row, self.stiff, self.phase = stepper, row, stiff, phase


class OutOfTime(Exception):
    """The deadline passed in the middle of an iteration."""


@dataclass(frozen=True)
class Accuracy:
    tolerance: float = 1e-9  # of one step's error estimate, relative to the scales
    least_steps: int = 1
    most_steps: int = 20_000
    is_trial: bool = False  # a failure only shortens the step, so nobody asks where it began
    is_survey: bool = False  # it only places cuts, so its sensitivities need no error control
    drift_tolerance: float = 0.0  # a looser one that will do for drifts
    stops: tuple[float, ...] = ()  # times that no step passes, in rising order
    deadline: float = math.inf  # by `time.perf_counter`


@dataclass(frozen=True)
class Steps:
    """The accepted steps, path after path."""

    stepper: Stepper
    owners: np.ndarray
    values: np.ndarray  # at each step's end
    reached: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class Pace:
    """How a rate is stepped on one mesh."""

    stepper: Stepper
    least_steps: int

    @staticmethod
    def suited(stepper: Stepper, rows: np.ndarray) -> "Pace":
        """A path at rest has no error to control, so its modes must limit the steps for its sensitivities."""
        modes = _modes(stepper, rows[:: 1 + len(rows) // 8])
        if np.median(-modes.real.min(1)) > _STABLE * _STIFF:
            return Pace(stepper.implicit, 1)
        return Pace(stepper, int(np.clip(np.median(np.abs(modes).max(1)), 1, _STIFF)))


def march(
    stepper: Stepper,
    rows: np.ndarray,
    ends: np.ndarray | float,
    scales: np.ndarray,
    accuracy: Accuracy,
    phase: int,
) -> Steps:
    """Explicitly, unless that turns out to be stiff."""
    size, kernel = len(scales), stepper.method.attempt(stepper.probed and not accuracy.is_survey)
    work = _attempts(rows, ends, scales, accuracy)
    ends = work[:, -1].copy()
    active, tries, found, failure = np.arange(len(rows)), np.zeros(len(rows), int), [], None
    while len(active):
        if time.perf_counter() > accuracy.deadline:
            raise OutOfTime
        if accuracy.stops:
            stops = _next_stops(stepper, rows[active], work[:, size], np.array(accuracy.stops))
            work[:, -1] = np.minimum(stops, ends[active])
        results, owners = kernel.trace(work, size + 2, _ATTEMPTS)
        found.append((results, active[owners]))
        going = work[:, size] < ends[active]
        if not going.any():
            break
        tries[active] += np.bincount(owners)
        stuck = np.bincount(owners, np.isnan(results[:, size + 2])) > 0
        latest = np.column_stack([work[:, :size], rows[active, size:-1], work[:, size]])
        if _is_stiff(stepper, latest[going], work[going, size + 1]):
            return march(stepper.implicit, rows, ends, scales, accuracy, phase)
        if (failed := stuck | (going & (tries[active] >= accuracy.most_steps))).any():
            first = int(failed.argmax())
            failure = IntegrationFailure(stepper, latest[first], phase, not stuck[first])
            # An earlier path may fail too, after more steps, and is then the one to name.
            going[0 if accuracy.is_trial else first :] = False
        active, work = active[going], work[going]
    if failure is not None:
        raise failure
    if len(found) > 1:
        results, owners = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(owners, kind="stable")
        results, owners = results[order], owners[order]
    taken = results[:, size + 2] > 0
    results = results[taken]
    return Steps(stepper, owners[taken], results[:, :size], results[:, size], results[:, size + 2])


def _attempts(
    rows: np.ndarray, ends: np.ndarray | float, scales: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """The inputs of `RungeKutta.attempt`."""
    size, width = len(scales), rows.shape[1]
    work = np.empty((len(rows), width + size + 4))
    work[:, :size], work[:, size : size + 2], work[:, size + 2 : width + 1] = (
        rows[:, :size],
        (0, 1),
        rows[:, size:-1],
    )
    work[:, width + 1 : -1], work[:, -1] = (*scales.tolist(), accuracy.tolerance, accuracy.least_steps), ends
    return work


def _next_stops(stepper: Stepper, rows: np.ndarray, progress: np.ndarray, stops: np.ndarray) -> np.ndarray:
    start, duration = stepper.frame.clocks(rows)
    after = np.searchsorted(stops, start + (progress + 1e-9) * duration, side="right")
    shares = (np.append(stops, np.inf)[after] - start) / np.where(duration > 0, duration, np.nan)
    return np.where((shares > progress) & (shares < 1 - 1e-9), shares, 1.0)


def _is_stiff(stepper: Stepper, rows: np.ndarray, lengths: np.ndarray) -> bool:
    slow = 1 - rows[:, -1] > _STIFF * lengths
    if stepper.method.is_implicit or not slow.any():
        return False
    return bool((-_modes(stepper, rows[slow]).real.min(1) * lengths[slow] > _STABLE).any())


def _modes(stepper: Stepper, rows: np.ndarray) -> np.ndarray:
    slopes = stepper.rate.jacobians(rows)[:, :, : stepper.frame.size]
    return np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0))
