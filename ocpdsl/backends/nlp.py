"""The direct NLP: IPOPT on the whole shooting problem, with cuts and margins renewed between solves."""

from typing import Any

import numpy as np

from ocpdsl.backends import ipopt
from ocpdsl.backends.monitor import Monitor, Outcome
from ocpdsl.backends.program import LARGEST_PENALTY, PENALTY, Point, Rank
from ocpdsl.backends.progress import Progress
from ocpdsl.backends.smooth_form import SmoothForm
from ocpdsl.backends.transcription import Transcription

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_ITERATIONS = 400  # of one solve
_ROUNDS = 80


def solve(transcription: Transcription, monitor: Monitor) -> Outcome:
    point, penalty, failures, totals = (
        transcription.refresh(),
        transcription.demands.penalty,
        0,
        list[float](),
    )
    progress, radius, change = Progress(), np.inf, 1.0
    for _ in range(_ROUNDS):
        # A separating plane can be out of reach when the condition is not, so those rows are elastic.
        # After a failure all inequalities are, which shows which of them is to blame.
        program, before = point.program, point.cost
        soft = ~program.equalities & (program.ranks < Rank.HARD)
        radius = min(radius, 1.0) if transcription.tangle > 0.1 else radius
        flyable = point.violations[program.equalities].max(initial=0) < 0.01 * radius
        form = SmoothForm(
            point, penalty, soft if failures else program.provisional, radius if flyable else np.inf
        )
        warm = transcription.costates is not None and not failures
        # While planes still move, a solve need only be a little more exact than they are.
        final = transcription.optimality(point) / 2
        slack = float(np.clip(0.02 * change, final, max(final, 1e-3))) if program.provisional.any() else final
        answer = _run(form, transcription, monitor, warm, slack)
        if warm and answer.status not in (*_SOLVED, "User_Requested_Stop"):
            answer = _run(form, transcription, monitor, False, slack)
        solved = form.at(answer.variables).point or point
        if monitor.reason_to_stop:
            return monitor.stopped(solved)
        if transcription.is_crowded(solved):
            return Outcome("crowded", "", solved)
        multipliers, pressure = np.ones(program.rows), answer.pressure[: form.lifting.size]
        pressure = pressure * np.isfinite(
            np.where(pressure > 0, *point.room()[::-1])
        )  # not that of the radius
        multipliers[form.lifting.order] = answer.multipliers[: program.rows - 1]
        if transcription.is_unbounded(solved) or answer.status == "Diverging_Iterates":
            return Outcome("unbounded", "", solved)
        if answer.status not in _SOLVED:
            # A radius can shut out the dynamics, which is no failure of the problem.
            failures, radius = failures + (radius == np.inf), np.inf
            if failures == 2:
                status = "infeasible" if answer.status == "Infeasible_Problem_Detected" else "stalled"
                return Outcome(status, f"IPOPT ended with {answer.status}.", solved, multipliers, pressure)
            point = transcription.refresh(solved)
            continue
        transcription.remember(point, multipliers, np.abs(multipliers) > np.abs(solved.rows))
        point, share = transcription.advance(point, solved)
        progress.note(point)
        # Planes and margins only hold near where they were made, so a step that gains nothing is too long.
        moved = np.abs(answer.variables[: form.lifting.size]).max(initial=0)
        radius = (
            0.4 * share**0.5 * moved
            if share < 1 or (progress.idle > 1 and program.provisional.any())
            else 1.2 * radius
        )
        if transcription.is_stuck_in_a_set(3):
            return Outcome("infeasible", "", solved, multipliers, pressure)
        size = (
            2
            * transcription.optimality(point)
            * max(min(abs(point.cost), program.row_scales[0]), 1e-3 * program.row_scales[0])
        )
        change = abs(point.cost - before) / program.row_scales[0] + float(point.violations.max())
        steady = (
            share == 1
            and (abs(point.cost - before) < size or not point.program.provisional.any())
            and slack <= 2 * final
        )
        rescaled = not 0.1 < point.program.row_scales[0] / program.row_scales[0] < 10
        if transcription.is_feasible(point) and steady and not rescaled:
            return Outcome("converged", "", point)
        if penalty < PENALTY:
            penalty = min(3 * penalty, PENALTY)
        elif solved.excess > 1 and moved < 0.9 * form.radius and (solved.violations > 1e-6).any():
            totals = [*totals, program.total(solved.violations)] if penalty >= LARGEST_PENALTY else []
            if len(totals) > 1 and totals[-1] > 0.95 * totals[-2]:
                return Outcome("infeasible", "", solved, multipliers, pressure)
            penalty = min(10 * penalty, LARGEST_PENALTY)
    return Outcome("stalled", f"The cuts had not settled after {_ROUNDS} solves.", point)


def _run(
    form: SmoothForm, transcription: Transcription, monitor: Monitor, warm: bool, slack: float
) -> ipopt.Answer:
    program, start = form.program, {"x0": form.start(1e-4 if warm else 1e-2)}
    feasibility = (
        float(np.clip(0.3 * program.allowances[1:].min(), 1e-11, 1e-8)) if slack < 3e-5 else 1e-3 * slack
    )
    options: dict[str, Any] = {
        "max_iter": _ITERATIONS // 6 if warm else _ITERATIONS,
        "max_resto_iter": 50,
        "theta_max_fact": 0.1 if warm else 1.0 if transcription.warm else 100.0,
        "tol": slack,
        "compl_inf_tol": 3 * slack / form.size,
        "constr_viol_tol": feasibility,
        "acceptable_tol": 100 * slack,
        "acceptable_constr_viol_tol": feasibility,
        "acceptable_compl_inf_tol": 30 * slack / form.size,
        # The barrier adds about one mu for each bound, and must not outweigh the cost.
        "mu_init": (float(np.clip(30 * slack, 3e-4, 1e-2)) if warm else 3.0) / form.size,
    }
    if warm:
        start["lam_g0"] = form.multipliers(transcription.multipliers(form.base))
        options |= {"warm_start_init_point": "yes", "warm_start_mult_bound_push": 1e-4}
        options |= {
            f"warm_start_{kind}_{rule}": 1e-4
            for kind in ("bound", "slack_bound")
            for rule in ("push", "frac")
        }
    previous = [start["x0"]]

    def should_stop(variables: np.ndarray) -> bool:
        point: Point | None = form.at(variables).point
        if point is not None and not np.array_equal(variables, previous[0]):
            monitor.record(point, float(np.abs(variables - previous[0])[: form.lifting.size].max(initial=0)))
        previous[0] = variables.copy()
        return bool(monitor.reason_to_stop) or (
            point is not None and (transcription.is_crowded(point) or transcription.is_unbounded(point))
        )

    return ipopt.solve(form, start, options, should_stop)
