"""Hand a smooth form to IPOPT through CasADi callbacks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocpdsl.nlp.smooth_form import SmoothForm

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "linear_solver": "mumps",
    "nlp_scaling_method": "none",  # the program is scaled already
    "bound_relax_factor": 0.0,  # the model may be undefined beyond a bound
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "acceptable_iter": 5,
}


@dataclass(frozen=True)
class Answer:
    status: str
    variables: np.ndarray
    multipliers: np.ndarray
    pressure: np.ndarray


class _Callback(ca.Callback):
    """Calls a function of flat arrays. Its errors are kept, to be raised once IPOPT has returned."""

    def __init__(
        self,
        name: str,
        inputs: list[int],
        outputs: list[ca.Sparsity],
        function: Callable[..., Any],
        errors: list[BaseException],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function, self._errors = inputs, outputs, function, errors
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index], 1)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            values = self._function(
                *(np.zeros(0) if one is None else np.frombuffer(one) for one in arguments)
            )
        except BaseException as error:
            self._errors.append(error)
            values = [np.nan] * len(results)
        for buffer, value in zip(results, values, strict=True):
            if buffer is not None and len(buffer):
                np.frombuffer(buffer)[:] = value
        return 0


def solve(
    form: SmoothForm,
    start: dict[str, np.ndarray],
    options: dict[str, Any],
    should_stop: Callable[[np.ndarray], bool],
) -> Answer:
    """`should_stop` sees the variables of each iterate."""
    size, count, dense, errors = form.size, form.count, ca.Sparsity.dense, list[BaseException]()
    scalar, constraints = dense(1, 1), dense(count, 1)

    def callback(
        name: str, inputs: list[int], outputs: list[ca.Sparsity], function: Callable[..., Any]
    ) -> _Callback:
        return _Callback(name, inputs, outputs, function, errors)

    values = callback(
        "values", [size], [scalar, constraints], lambda x: (form.at(x).objective, form.at(x).constraints)
    )
    derivatives = {
        "grad_f": callback(
            "grad_f",
            [size, 0],
            [scalar, dense(size, 1)],
            lambda x, _: (form.at(x).objective, form.at(x).gradient()),
        ),
        "jac_g": callback(
            "jac_g",
            [size, 0],
            [constraints, _sparsity(form.jacobian_pattern)],
            lambda x, _: (form.at(x).constraints, form.at(x).jacobian()),
        ),
        "hess_lag": callback(
            "hess_lag",
            [size, 0, 1, count],
            [_sparsity(form.hessian_pattern)],
            lambda x, _, weight, multipliers: [form.at(x).hessian(weight[0], multipliers)],
        ),
        "iteration_callback": callback(
            "iteration",
            [size, 1, count, size, count, 0],
            [scalar],
            lambda x, *_: [bool(errors) or should_stop(x)],
        ),
    }
    variables = ca.MX.sym("variables", size)
    objective, rows = values(variables)
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "error_on_fail": False,
    }
    solver = ca.nlpsol(
        "nlp",
        "ipopt",
        {"x": variables, "f": objective, "g": rows},
        derivatives | quiet | {"ipopt": _OPTIONS | options},
    )
    found = solver(**start, **form.bounds())
    if errors:
        raise errors[0]
    return Answer(
        solver.stats()["return_status"], *(found[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
    )


def _sparsity(pattern: sparse.csc_array) -> ca.Sparsity:
    return ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())
