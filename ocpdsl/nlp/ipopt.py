"""Hand a smooth form to IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.nlp.smooth_form import SmoothForm

Observer = Callable[[np.ndarray, float, np.ndarray], bool]  # of variables, objective and constraints: stop?

_COARSE = 8  # intervals
_NEAREST, _FARTHEST = 1e-4, 0.1  # that a start is kept from its bounds
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
_OPTIONS = {
    "print_level": 0,
    "max_iter": 400,
    "sb": "yes",
    "linear_solver": "mumps",
    "nlp_scaling_method": "none",  # the program is scaled already
    "bound_relax_factor": 0.0,  # the model may be undefined beyond a bound
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "min_refinement_steps": 0,  # of the linear solve, which IPOPT still refines where its residual is large
    "acceptable_iter": 5,
    "max_resto_iter": 50,
}
_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "error_on_fail": False,
    "inputs_check": False,
}


@dataclass(frozen=True)
class Answer:
    status: str
    variables: np.ndarray
    multipliers: np.ndarray
    pressure: np.ndarray

    @property
    def is_solved(self) -> bool:
        return self.status in _SOLVED

    @property
    def is_infeasible(self) -> bool:
        return self.status == "Infeasible_Problem_Detected"


class _Watcher(ca.Callback):
    """Shows each iterate to an observer. Its error is kept, to be raised once IPOPT has returned."""

    def __init__(self, form: SmoothForm, observer: Observer) -> None:
        super().__init__()
        self._sizes, self._observer = (form.size, 1, form.count, 0, 0, 0), observer
        self.error: BaseException | None = None
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._sizes[index], min(self._sizes[index], 1))

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            variables, objective, constraints = map(np.frombuffer, arguments[:3])
            np.frombuffer(results[0])[0] = self._observer(variables.copy(), objective[0], constraints)
        except BaseException as error:
            self.error, np.frombuffer(results[0])[0] = error, True
        return 0


def cold(form: SmoothForm, tolerance: float, is_near: bool, observer: Observer) -> Answer:
    # theta_max is how far from feasible the filter may stray.
    options = {"mu_init": 3 / form.decisions, "theta_max_fact": 1.5 if is_near else 100.0}
    return _solve(form, {"x0": form.start(_FARTHEST)}, _tolerances(form, tolerance) | options, observer)


def warm(form: SmoothForm, tolerance: float, multipliers: np.ndarray, observer: Observer) -> Answer:
    """From the rows' multipliers, as far inside the bounds as the start is wrong."""
    push = float(np.clip(0.3 * form.base.violations.max(), min(_NEAREST, 100 * tolerance), _FARTHEST))
    barrier = 4 * push * _cost_size(form) / form.decisions
    options = {
        "warm_start_init_point": "yes",
        "mu_init": barrier,
        "barrier_tol_factor": float(np.clip(tolerance / barrier, 10, 200)),  # no stricter than the last
        "theta_max_fact": 1.5,
        # The filter would crawl along a curved constraint. A start that is far out may need its restoration.
        "accept_after_max_steps": 3 if push < _FARTHEST / 10 else -1,
        "warm_start_bound_push": 1e-12,  # the start is centred already
        "warm_start_bound_frac": 1e-12,
    }
    options |= {
        f"warm_start_{name}": push for name in ("slack_bound_push", "slack_bound_frac", "mult_bound_push")
    }
    start = form.warm_start(push, barrier, multipliers)
    return _solve(form, start, _tolerances(form, tolerance) | options, observer)


def _cost_size(form: SmoothForm) -> float:
    """How much the scaled cost varies."""
    return float(np.clip(form.program.scales.cost / form.program.row_scales[0], 0.1, 1))


def _tolerances(form: SmoothForm, tolerance: float) -> dict[str, Any]:
    strict = float(np.clip(0.3 * form.program.allowances[1:].min(), 1e-11, 1e-8))
    feasibility = strict if tolerance < 3e-5 else 1e-3 * tolerance
    # Each decision's share of the cost's slope falls with the mesh, and a rough solve must still feel it.
    slope = max(tolerance * min(_COARSE / form.program.mesh.intervals, 1), min(tolerance, 1e-6))
    barriers = max(form.decisions, 3 * (form.lifting.linear - form.lifting.equalities))
    gap = 3 * tolerance * _cost_size(form)
    return {
        "tol": slope,
        "constr_viol_tol": feasibility,
        "acceptable_tol": min(100 * slope, max(slope, 1e-4)),
        "acceptable_constr_viol_tol": feasibility,
        "acceptable_obj_change_tol": tolerance / 10,  # on a fine mesh, small slopes add up to a large fall
        # Large multipliers loosen `tol`, but not these.
        "dual_inf_tol": 100 * tolerance,
        "acceptable_dual_inf_tol": 1000 * tolerance,
        # The barrier adds about one mu to the cost for each bound.
        "compl_inf_tol": gap / barriers,
        "acceptable_compl_inf_tol": min(3 * gap, max(gap, 1e-5)) / barriers,
    }


def _solve(
    form: SmoothForm, start: dict[str, np.ndarray], options: dict[str, Any], observer: Observer
) -> Answer:
    watcher, derivatives = _Watcher(form, observer), dict(form.graph.functions)
    settings = _QUIET | {"iteration_callback": watcher, "ipopt": _OPTIONS | options}
    solver = ca.nlpsol("nlp", "ipopt", derivatives.pop("nlp"), derivatives | settings)
    buffer, run = solver.buffer()
    found = {name: np.zeros(solver.nnz_out(name)) for name in ("x", "lam_g", "lam_x")}
    for name, values in (start | form.bounds | {"p": form.graph.numbers}).items():
        buffer.set_arg(solver.index_in(name), values.data)
    for name, values in found.items():
        buffer.set_res(solver.index_out(name), values.data)
    run()
    if watcher.error is not None:
        raise watcher.error
    statistics = buffer.stats()
    return Answer(statistics["return_status"], *found.values())
