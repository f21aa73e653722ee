"""Solve one seed's trial, plain and restated, and have both answers judged."""

import time
import warnings
from dataclasses import dataclass

from .generate import generate
from .judge import faults
from .statement import Frame, plain_answer, state
from .trial import Trial

GAP_LIMIT = 2e-4


@dataclass(frozen=True)
class Answer:
    cost: float | None
    """In plain units. None if the solution is not `ok`."""
    complaint: str
    """Why it is not `ok`, or else what the judge holds against it."""
    seconds: float

    @property
    def false_ok(self) -> bool:
        return self.cost is not None and bool(self.complaint)


@dataclass(frozen=True)
class Attempt:
    seed: int
    title: str
    plain: Answer
    restated: Answer

    @property
    def gap(self) -> float:
        """The relative difference of the two costs, where there are two."""
        if self.plain.cost is None or self.restated.cost is None:
            return 0.0
        return abs(self.restated.cost / self.plain.cost - 1)

    @property
    def failures(self) -> list[str]:
        found = [
            f"{name} {'FALSE OK' if answer.false_ok else 'not solved'}: {answer.complaint}"
            for name, answer in (("plain", self.plain), ("restated", self.restated))
            if answer.complaint
        ]
        if self.gap > GAP_LIMIT:
            found.append(
                f"gap {self.gap:.1e}: plain {self.plain.cost:.7g}, restated {self.restated.cost:.7g}"
            )
        return found


def _answer(trial: Trial, frame: Frame, method: str, time_limit: float | None) -> Answer:
    began = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solution = state(trial, frame).solve(method, time_limit=time_limit)
    except Exception as error:  # one crash must not end a long run
        return Answer(None, f"{type(error).__name__}: {error}", time.process_time() - began)
    seconds = time.process_time() - began
    if not solution.ok:
        return Answer(None, f"{solution.status}: {solution.message}", seconds)
    plan, cost = plain_answer(trial, frame, solution)
    return Answer(cost, "; ".join(faults(trial, plan, cost)), seconds)


def attempt(seed: int, method: str = "scp", time_limit: float | None = None) -> Attempt:
    trial = generate(seed)
    plain, restated = (_answer(trial, frame, method, time_limit) for frame in (Frame(), Frame.random(seed)))
    return Attempt(seed, str(trial), plain, restated)
