"""The direct NLP: IPOPT on the whole shooting problem, with cuts and margins renewed between solves."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocpdsl.nlp import ipopt
from ocpdsl.nlp.smooth_form import SmoothForm
from ocpdsl.transcription.monitor import Monitor, Outcome
from ocpdsl.transcription.program import LARGEST_PENALTY, PENALTY, Point, Rank
from ocpdsl.transcription.progress import Progress
from ocpdsl.transcription.transcription import Transcription

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_ITERATIONS = 400  # of one solve
_ROUNDS = 80
_DRIFT_RADIUS = 0.2  # a drift magnifies a step, so its planes hold only this near


@dataclass
class _Rounds:
    """What one solve hands on to the next."""

    penalty: float
    radius: float = np.inf  # the largest scaled step
    change: float = 1.0  # in scaled cost and violation, over the last solve and its refresh
    failures: int = 0
    violations: list[float] = field(default_factory=list)  # since the penalty reached its largest


def solve(transcription: Transcription, monitor: Monitor) -> Outcome:
    point, rounds, progress = transcription.refresh(), _Rounds(transcription.demands.penalty), Progress()
    if transcription.demands.horizon and any(one.drift for one in transcription.compiled.conditions):
        rounds.radius = _DRIFT_RADIUS
    for _ in range(_ROUNDS):
        form = _form(transcription, point, rounds)
        # While planes still move, a solve need only be a little more exact than they are.
        finest = transcription.optimality(point) / 2
        rough = float(np.clip(0.02 * rounds.change, finest, max(finest, 1e-3)))
        tolerance = rough if point.program.provisional.any() else finest
        answer = _answer(form, transcription, monitor, tolerance, may_be_warm=not rounds.failures)
        solved = form.at(answer.variables).point or point

        if monitor.reason_to_stop:
            return monitor.stopped(solved)
        if transcription.is_crowded(solved):
            return Outcome("crowded", "", solved)
        if transcription.is_unbounded(solved) or answer.status == "Diverging_Iterates":
            return Outcome("unbounded", "", solved)
        multipliers, pressure = _multipliers(form, answer)
        infeasible = Outcome("infeasible", "", solved, multipliers, pressure)
        if answer.status not in _SOLVED:
            # A radius can shut out the dynamics, which is no failure of the problem.
            rounds.failures, rounds.radius = rounds.failures + (rounds.radius == np.inf), np.inf
            if rounds.failures == 2:
                status = "infeasible" if answer.status == "Infeasible_Problem_Detected" else "stalled"
                return replace(infeasible, status=status, message=f"IPOPT ended with {answer.status}.")
            point = transcription.refresh(solved)
            continue

        transcription.remember(point, multipliers, np.abs(multipliers) > np.abs(solved.rows))
        before, (point, share) = point, transcription.advance(point, solved)
        progress.note(point)
        rounds.change = abs(point.cost - before.cost) / before.program.row_scales[0] + point.violations.max()
        went_freely = share == 1 and not form.has_turned_fully(answer.variables)
        if went_freely and tolerance <= 2 * finest and _has_converged(transcription, before, point):
            return Outcome("converged", "", point)

        # Planes and margins only hold near where they were made, so a step that gains nothing is too long.
        moved = np.abs(answer.variables[: form.lifting.size]).max(initial=0)
        is_undone = share < 1 or _was_misled(transcription, (before, solved, point), progress.idle)
        rounds.radius = 0.4 * share**0.5 * moved if is_undone else 1.2 * rounds.radius
        if transcription.is_stuck_in_a_set(3) or not _raise_penalty(
            rounds, solved, moved < 0.9 * form.radius
        ):
            return infeasible
    return Outcome("stalled", f"The cuts had not settled after {_ROUNDS} solves.", point)


def _form(transcription: Transcription, point: Point, rounds: _Rounds) -> SmoothForm:
    """A separating plane can be out of reach when its condition is not, so those rows are elastic.

    After a failure all inequalities are, which shows which of them is to blame.
    """
    program = point.program
    inequalities = ~program.equalities & (program.ranks < Rank.HARD)
    if transcription.tangle > 0.1:
        rounds.radius = min(rounds.radius, _DRIFT_RADIUS)
    room = 2 * point.violations[program.equalities].sum()  # to close the gaps between intervals
    elastic = inequalities if rounds.failures else program.provisional
    return SmoothForm(point, rounds.penalty, elastic, max(rounds.radius, room))


def _was_misled(transcription: Transcription, points: tuple[Point, Point, Point], idle: int) -> bool:
    """Whether new cuts took back what a solve gained, given the points before, solved and refreshed."""
    before, solved, refreshed = (point.program.total(point.violations) for point in points)
    if solved > 0.9 * before > 1e-3:  # it gained nothing, for want of penalty
        return False
    if _has_sliding_window(transcription) and refreshed > max(2 * before, 0.1):
        return True
    return idle > 1 and bool(points[0].program.provisional.any())


def _has_sliding_window(transcription: Transcription) -> bool:
    """Free times move the edge of a `during` window into other intervals, where it has no cuts."""
    timeline, conditions = transcription.compiled.timeline, transcription.compiled.conditions
    return bool(
        (timeline.low < timeline.high).any() and np.isfinite([one.window for one in conditions]).any()
    )


def _has_converged(transcription: Transcription, before: Point, point: Point) -> bool:
    scale = before.program.row_scales[0]
    negligible = 2 * transcription.optimality(point) * max(min(abs(point.cost), scale), 1e-3 * scale)
    is_steady = abs(point.cost - before.cost) < negligible or not point.program.provisional.any()
    was_well_scaled = 0.1 < point.program.row_scales[0] / scale < 10
    return bool(transcription.is_feasible(point) and is_steady and was_well_scaled)


def _raise_penalty(rounds: _Rounds, solved: Point, was_free_to_move: bool) -> bool:
    """Where slacks were used. False once the largest penalty no longer reduces them."""
    if rounds.penalty < PENALTY:
        rounds.penalty = min(3 * rounds.penalty, PENALTY)
    elif was_free_to_move and solved.excess > 1 and (solved.violations > 1e-6).any():
        if rounds.penalty >= LARGEST_PENALTY:
            rounds.violations.append(solved.program.total(solved.violations))
        rounds.penalty = min(10 * rounds.penalty, LARGEST_PENALTY)
        return len(rounds.violations) < 2 or rounds.violations[-1] <= 0.95 * rounds.violations[-2]
    return True


def _multipliers(form: SmoothForm, answer: ipopt.Answer) -> tuple[np.ndarray, np.ndarray]:
    """Of the program's rows, and of the bounds on its decisions but not of the radius."""
    multipliers, pressure = np.ones(form.program.rows), answer.pressure[: form.lifting.size]
    multipliers[form.lifting.order] = answer.multipliers[: form.program.rows - 1]
    low, high = form.base.room()
    return multipliers, pressure * np.isfinite(np.where(pressure > 0, high, low))


def _answer(
    form: SmoothForm, transcription: Transcription, monitor: Monitor, tolerance: float, may_be_warm: bool
) -> ipopt.Answer:
    """Try a warm start briefly, where there are multipliers for one, and otherwise start cold."""
    previous = np.zeros(form.lifting.size)

    def should_stop(variables: np.ndarray) -> bool:
        nonlocal previous
        point, step = form.at(variables).point, variables[: form.lifting.size].copy()
        if point is not None and not np.array_equal(step, previous):
            monitor.record(point, float(np.abs(step - previous).max(initial=0)))
        previous = step
        is_over = point is not None and (transcription.is_crowded(point) or transcription.is_unbounded(point))
        return bool(monitor.reason_to_stop) or is_over

    options = _options(form, tolerance, transcription.warm)
    if may_be_warm and transcription.costates is not None:
        start = {"x0": form.start(1e-4), "lam_g0": form.multipliers(transcription.multipliers(form.base))}
        answer = ipopt.solve(form, start, options | _warm_options(form, tolerance), should_stop)
        if answer.status in (*_SOLVED, "User_Requested_Stop"):
            return answer
    return ipopt.solve(form, {"x0": form.start(1e-2)}, options, should_stop)


def _options(form: SmoothForm, tolerance: float, is_near: bool) -> dict[str, Any]:
    strict = float(np.clip(0.3 * form.program.allowances[1:].min(), 1e-11, 1e-8))
    feasibility = strict if tolerance < 3e-5 else 1e-3 * tolerance
    return {
        "max_iter": _ITERATIONS,
        "max_resto_iter": 50,
        "theta_max_fact": 1.0 if is_near else 100.0,  # how far from feasible the filter may stray
        "tol": tolerance,
        "constr_viol_tol": feasibility,
        "acceptable_tol": 100 * tolerance,
        "acceptable_constr_viol_tol": feasibility,
        # The barrier adds about one mu to the cost for each bound.
        "compl_inf_tol": 3 * tolerance / form.size,
        "acceptable_compl_inf_tol": 30 * tolerance / form.size,
        "mu_init": 3.0 / form.size,
    }


def _warm_options(form: SmoothForm, tolerance: float) -> dict[str, Any]:
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {f"warm_start_{push}": 1e-4 for push in pushes} | {
        "warm_start_init_point": "yes",
        "max_iter": _ITERATIONS // 6,
        "theta_max_fact": 0.1,
        "mu_init": float(np.clip(30 * tolerance, 3e-4, 1e-2)) / form.size,
    }
