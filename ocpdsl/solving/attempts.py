"""Run a backend on one mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocpdsl.compile import angles, guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import Scales
from ocpdsl.records import Conflict, Plan
from ocpdsl.safety.treatments import ADAPTIVE
from ocpdsl.scaling.scales import measure
from ocpdsl.shooting.stepper import stepper_of
from ocpdsl.shooting.stepping import OutOfTime
from ocpdsl.shooting.tape import Accuracy, IntegrationFailure
from ocpdsl.solving import diagnosis, guesses, structure
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.solving.options import Options
from ocpdsl.transcription import refine
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.monitor import Monitor, merit
from ocpdsl.transcription.program import PENALTY, Point
from ocpdsl.transcription.rows import Demands
from ocpdsl.transcription.transcription import DEEP, Transcription, Unevaluable
from ocpdsl.verification.verify import Shortfall


@dataclass(frozen=True)
class Attempt:
    """A backend's outcome on one mesh. Without one, not even the starting plan could be evaluated."""

    status: Status
    message: str
    plan: Plan
    transcription: Transcription
    outcome: Outcome | None
    conflicts: tuple[Conflict, ...] = ()  # where they are known already, and the message explains them

    @property
    def point(self) -> Point:
        assert self.outcome is not None
        return self.outcome.point

    @cached_property
    def scales(self) -> Scales:
        """Of the plan as it ended."""
        return measure(self.transcription.compiled, self.plan, self.transcription.expectation)

    @property
    def cost_size(self) -> float:
        """What a change of the cost is measured against: the cost, unless it is mostly a constant."""
        varies = self.scales.cost
        return float(max(np.clip(abs(self.point.cost), 1e-2 * varies, varies), 1e-6 * self.scales.rows[0]))

    @property
    def demands(self) -> Demands:
        """What it met, for a solve that goes on from it."""
        return replace(self.transcription.demands, penalty=PENALTY)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def is_final(self) -> bool:
        """Whether trying again is either needless or no longer allowed."""
        return self.status in (Status.CONVERGED, Status.LIMIT)

    @property
    def is_settled(self) -> bool:
        """The same, or hopeless."""
        return self.is_final or self.status is Status.UNBOUNDED

    @property
    def is_inside_a_set(self) -> bool:
        return self.outcome is not None and self.transcription.penetration > DEEP / 2

    @property
    def price_of_sets(self) -> float:
        """What shrinking every set to a point would save, to first order."""
        compiled, program = self.transcription.compiled, self.point.program
        prices = (
            np.abs(self.transcription.multipliers(self.point)) * program.row_scales[0] / program.row_scales
        )
        sizes = {
            compiled.conditions[index].name: self.scales.sizes[index] for index in structure.sets(compiled)
        }
        return sum(sizes.get(group.name, 0.0) * prices[group.rows].sum() for group in program.groups[1:])

    def is_cheaper_than(self, other: "Attempt", gap: float = HEURISTICS.distinct) -> bool:
        """Whether it converged, and to a distinctly lower cost if the other did too."""
        if not (self.converged and other.converged):
            return self.converged
        return self.point.cost < other.point.cost - gap * max(self.cost_size, other.cost_size)

    def is_like(self, other: "Attempt", gap: float = HEURISTICS.distinct) -> bool:
        is_either_cheaper = self.is_cheaper_than(other, gap) or other.is_cheaper_than(self, gap)
        return self.converged and other.converged and not is_either_cheaper

    def noting(self, sentence: str) -> "Attempt":
        return replace(self, message=f"{self.message} {sentence}".strip())

    def stopped_by(self, later: "Attempt") -> "Attempt":
        """This plan, for a solve that reached a limit while trying to improve on it."""
        return replace(self, status=Status.LIMIT, message=later.message)


@dataclass(frozen=True)
class Solver:
    """One problem and backend, with what each attempt must meet."""

    compiled: Compiled
    expectation: np.ndarray
    options: Options
    monitor: Monitor
    demands: Demands
    patience: float = np.inf  # iterations after which an attempt counts as stalled
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @staticmethod
    def of(compiled: Compiled, expectation: np.ndarray, options: Options, monitor: Monitor) -> "Solver":
        demands = Demands(
            Accuracy(),
            options.epsilon or HEURISTICS.first_epsilon,
            backoffs=np.zeros(len(compiled.conditions) + len(compiled.boundary.rows)),
            cost_size=np.inf,
            rounding=HEURISTICS.last_rounding,
            as_published=options.is_published and not options.chooses_epsilon,
            may_refine=structure.is_refinable(compiled) and not options.is_published,
            deadline=monitor.overtime(0.2),  # so that most solves stop between iterations
        )
        return Solver(compiled, expectation, options, monitor, demands)

    def demanding(self, **changes: Any) -> "Solver":
        return replace(self, demands=replace(self.demands, **changes))

    def interim(self, optimality: float) -> "Solver":
        """For a mesh that is not to be the last, if this optimality is looser than its own."""
        is_looser = optimality > self.demands.optimality
        return self.demanding(interim=True, optimality=optimality) if is_looser else self

    @property
    def finishing(self) -> "Solver":
        """For a plan that was optimal before a small change. If it can still creep, that has had its turn."""
        return self.demanding(optimality=max(self.demands.optimality, HEURISTICS.slight_optimality))

    @property
    def scout(self) -> "Solver":
        """For plans that are only starts: rough SCP with cuts, which finds a side of a set quickest."""
        path = ADAPTIVE.name if self.options.treatment.by_integral else self.options.path
        options = replace(self.options, method="scp", path=path)
        return replace(self.demanding(rough=True), options=options, patience=HEURISTICS.scout_patience)

    def has_room(self, best: Attempt) -> bool:
        """Whether the user's limits allow more searching, and then finishing with the best plan."""
        return self.monitor.has_room(HEURISTICS.exploring_share if best.converged else 1.0)

    def measured(self, plan: Plan) -> Scales:
        return measure(self.compiled, plan, self.expectation)

    def scattered(self, plan: Plan, size: float) -> Plan:
        return guesses.scattered(self.compiled, plan, self.expectation, self.random, size)

    def penetration(self, plan: Plan) -> float:
        """How deep its drifts run into their sets, as a share of the sets' sizes."""
        if not structure.has_drifts(self.compiled):
            return 0.0
        probe = Transcription(self.compiled, plan, self.expectation, ADAPTIVE, self.demands, True)
        try:
            probe.refresh(blur=HEURISTICS.probe_blur)
        except (IntegrationFailure, Unevaluable, OutOfTime):
            return np.inf
        return probe.penetration

    def attempt(
        self,
        plan: Plan,
        earlier: Attempt | None = None,
        *,
        warm: bool = False,
        shortfalls: Sequence[Shortfall] = (),
    ) -> Attempt:
        """`earlier` lends its multipliers and cuts. A `warm` plan is a solution, and not a mere guess."""
        warm = warm or earlier is not None
        if self.options.is_published:
            return self._solve(plan, earlier, self.demands, warm, shortfalls)
        if warm or not self._is_near_kink(plan):
            attempt = self._with_sharp_kinks(plan, earlier, warm, shortfalls)
            if attempt.is_settled or not self._is_near_kink(attempt.plan):
                return attempt
        # A plan cannot find its way along sharp kinks, so they start round.
        for rounding in HEURISTICS.roundings:
            softened = replace(self.demands, rounding=rounding, rough=True)
            if not (earlier := self._by_scp._solve(plan, earlier, softened, warm, shortfalls)).converged:
                return earlier
            plan, warm = earlier.plan, True
            if not self._is_near_kink(plan, 3 * rounding):
                break
        return self._with_sharp_kinks(plan, earlier, warm, shortfalls)

    def _with_sharp_kinks(
        self, plan: Plan, earlier: Attempt | None, warm: bool, shortfalls: Sequence[Shortfall]
    ) -> Attempt:
        if self.options.method == "scp" or not self._is_near_kink(plan):
            return self._solve(plan, earlier, self.demands, warm, shortfalls)
        note = "The plan lies on a kink of the dynamics, where IPOPT cannot settle, so SCP finished it."
        attempt = self._by_scp._solve(plan, earlier, self.demands, warm, shortfalls)
        return attempt.noting(note) if attempt.converged else attempt

    @property
    def _by_scp(self) -> "Solver":
        return replace(self, options=replace(self.options, method="scp"))

    def split(self, plan: Plan, splits: refine.Splits, point: Point | None = None) -> Plan:
        allowed = refine.allowed(self.compiled, plan, splits)
        plan = angles.unwrapped(self.compiled, plan)
        try:
            return refine.split(self.compiled, plan, allowed, point.shot if point else None)
        except OutOfTime:
            return refine.split(self.compiled, plan, allowed, None)

    def _solve(
        self,
        plan: Plan,
        earlier: Attempt | None,
        demands: Demands,
        warm: bool,
        shortfalls: Sequence[Shortfall],
    ) -> Attempt:
        transcription = Transcription(
            self.compiled,
            plan,
            self.expectation,
            self.options.treatment,
            demands,
            warm,
            earlier.transcription if earlier else None,
            shortfalls,
        )
        try:
            with self.monitor.attempting(self.patience):
                outcome = self.options.backend(transcription, self.monitor)
        except (IntegrationFailure, Unevaluable, OutOfTime) as failure:
            status, message = Status.LIMIT, self.monitor.farewell
            if not isinstance(failure, OutOfTime):
                status, message = Status.STALLED, diagnosis.breakdown(transcription, failure)
            if self.monitor.best is None:
                return Attempt(status, message, plan, transcription, None)
            outcome = Outcome(status, message, self.monitor.best)
        outcome = self._salvaged(transcription, outcome)
        try:
            plan = transcription.plan(outcome.point)
        except OutOfTime:  # on the way to its gains
            plan = transcription.mesh.unpack(outcome.point.decisions)
            outcome = Outcome(Status.LIMIT, self.monitor.farewell, outcome.point)
        attempt = Attempt(Status(outcome.status), outcome.message, plan, transcription, outcome)
        if attempt.status is not Status.TOO_COARSE:
            return attempt
        finer = self.split(plan, refine.by_steps(outcome.point.shot), outcome.point)
        return self._solve(finer, attempt, demands, True, shortfalls)

    def _salvaged(self, transcription: Transcription, outcome: Outcome) -> Outcome:
        """A run that met every row on the way is not infeasible, wherever it ended."""
        best = self.monitor.best
        if outcome.status == Status.LIMIT and not self.monitor.reason_to_stop:
            # Its patience ran out. A rough solve is only a start, so any feasible point will do.
            will_do = transcription.demands.rough and transcription.is_feasible(outcome.point)
            return replace(outcome, status=Status.CONVERGED if will_do else Status.STALLED, message="")
        has_failed = outcome.status in (Status.INFEASIBLE, Status.STALLED)
        if has_failed and best is not None and best.excess <= 1 and merit(best) < merit(outcome.point):
            return Outcome(Status.STALLED, "", best)
        return outcome

    def _is_near_kink(self, plan: Plan, share: float = 0.0) -> bool:
        for phase, stage in enumerate(self.compiled.stages):
            if (kinks := stepper_of(self.compiled, stage, "flow").kinks) is not None:
                nearby = max(share, HEURISTICS.near_kink) * self.expectation[phase, self.compiled.layout.u]
                if (kinks(guess.node_points(self.compiled, plan, phase).T, nearby).full() < 1).any():
                    return True
        return False
