"""What a backend reports to."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ocpdsl.records import Iteration
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.program import Point

# A solve ends within a second or 10% of its time limit. The rest of that is for writing the result.
_GRACE_SECONDS, _GRACE_SHARE = 0.7, 0.07


class Monitor:
    """Keeps the history and the best iterate, and says when to stop."""

    def __init__(
        self,
        time_limit: float | None,
        max_iterations: int,
        progress: Callable[[Iteration], object] | None,
        spent: float = 0.0,
    ) -> None:
        """`spent` is how many seconds of the time limit have gone already."""
        self.began, self.history = time.perf_counter(), list[Iteration]()
        self.interrupted = False
        self.best: Point | None = None
        self.previous: np.ndarray | None = None  # the decisions before the latest
        self._latest: np.ndarray | None = None
        self.time_limit = math.inf if time_limit is None else time_limit
        self.deadline = self.began + self.time_limit - spent  # on the clock of `time.perf_counter`
        self._last_of_trial = math.inf
        self._max_iterations, self._progress = max_iterations, progress

    @contextmanager
    def attempting(self, patience: float) -> Iterator[None]:
        """One run of a backend, which has its own best iterate and is given up after so many iterations."""
        self.best, self._last_of_trial = None, len(self.history) + patience
        try:
            yield
        finally:
            self._last_of_trial = math.inf

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def reason_to_stop(self) -> str | None:
        if self.interrupted:
            return "it was interrupted"
        if self.seconds_left < 0:
            return f"the time limit of {self.time_limit:g} s ran out"
        if len(self.history) >= self._max_iterations:
            return f"the limit of {self._max_iterations} iterations was reached"
        return "it took too long" if len(self.history) >= self._last_of_trial else None

    def has_room(self, share: float) -> bool:
        """Whether less than this share of each limit is used."""
        is_early = self.time_limit - self.seconds_left < share * self.time_limit or self.deadline == math.inf
        return is_early and len(self.history) < share * self._max_iterations and not self.interrupted

    def overtime(self, share: float) -> float:
        """The deadline, with a share of the grace that a solve has for finishing."""
        return self.deadline + share * max(_GRACE_SECONDS, _GRACE_SHARE * self.time_limit)

    def record(self, point: Point, step: float) -> None:
        mesh, cuts = point.program.mesh, sum(map(len, point.program.sites))
        self.keep(point)
        self.note(mesh.compiled.sign * point.cost, float(point.violations.max()), step, mesh.intervals, cuts)

    def keep(self, point: Point) -> None:
        """Consider a point for the best iterate."""
        if self.best is None or merit(point) <= merit(self.best):
            self.best = point
        self.previous, self._latest = self._latest, point.decisions

    def note(self, cost: float, violation: float, step: float, intervals: int, cuts: int) -> None:
        """Count an iteration, whose cost has the user's sign."""
        seconds = time.perf_counter() - self.began
        self.history.append(Iteration(cost, violation, step, intervals, cuts, seconds))
        if self._progress is not None:
            try:
                self._progress(self.history[-1])
            except KeyboardInterrupt:
                self.interrupted = True

    @property
    def farewell(self) -> str:
        return f"Stopped early because {self.reason_to_stop}. This is the best iterate."

    def stopped(self, point: Point) -> Outcome:
        return Outcome(Status.LIMIT, self.farewell, self.best or point)


def merit(point: Point) -> tuple[float, float]:
    """Feasible points compare by cost, and others by how far they are from it."""
    return (0.0 if point.excess <= 1 else float(point.violations.max())), point.cost
