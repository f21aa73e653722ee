"""A program as a smooth NLP, with the derivatives that IPOPT asks for on fixed sparsity patterns.

A cone |w| <= e becomes w'w / e - e <= 0 with e > 0. That is convex and smooth wherever an interior-point
method goes, and its barrier with the bound's is the cone's own, so a zero burn is no special case.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ocpdsl.backends.lifting import Lifting
from ocpdsl.backends.program import Point, assembled
from ocpdsl.shooting.tape import IntegrationFailure


class SmoothForm:
    """Its variables are those of the lifting, then a slack for each row in `relieved`."""

    def __init__(self, base: Point, penalty: float, relieved: np.ndarray) -> None:
        self.base, self.program, self.lifting = base, base.program, Lifting(base.program)
        lifting, sizes = self.lifting, self.lifting.cone_sizes
        self.heads = lifting.linear + np.cumsum(sizes + 1) - sizes - 1
        self.members = np.setdiff1d(np.arange(lifting.linear, lifting.linear + (sizes + 1).sum()), self.heads)
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self.relieved = np.flatnonzero(relieved[lifting.order])
        self.size, self.count = lifting.width + len(self.relieved), lifting.linear + len(sizes)
        pattern = lifting.jacobian(base.pattern(), structural=True)
        slack_rows = np.concatenate([self.relieved, np.full(len(self.relieved), pattern.shape[0] - 1)])
        prices = penalty * self.program.ranks[lifting.order[self.relieved]]
        slack_columns = np.tile(lifting.width + np.arange(len(self.relieved)), 2)
        self.slacks = sparse.csr_array((np.concatenate([-np.ones(len(prices)), prices]), (slack_rows, slack_columns)), shape=(pattern.shape[0], self.size))
        pattern = abs(self._widened(pattern))
        ones = np.ones(len(self.members)), np.ones(len(sizes))
        self.jacobian_pattern = _sorted(self._outer(*ones) @ pattern)
        arms = pattern[self.members] + pattern[self.heads[self.owners]]
        blocks = [(at, ((at >= 0)[:, :, None] & (at >= 0)[:, None, :]).astype(float)) for at, _ in base.hessian(0 * base.entries)]
        self.hessian_pattern = _sorted(sparse.triu(assembled(blocks, self.size) + arms.T @ arms))
        self._latest: _Iterate | None = None

    def start(self) -> np.ndarray:
        terms, arguments = self.program.terms, self.base.entries[self.program.rows :]
        bounds = terms.values(arguments)
        slacks = self.base.violations[self.lifting.order[self.relieved]]
        return np.concatenate([np.zeros(self.lifting.size), bounds, np.maximum(arguments[self.lifting.excess], 0), slacks])

    def bounds(self) -> dict[str, np.ndarray]:
        lifting, (low, high) = self.lifting, self.base.room()
        extra = [np.where(lifting.conic, 0, -np.inf), np.full(len(lifting.excess), -np.inf), np.zeros(len(self.relieved))]
        # A row that no decision can change is left out, since IPOPT could only stumble over it.
        movable = np.bincount(self.jacobian_pattern.indices, minlength=self.count) > 0
        return {
            "lbx": np.concatenate([low, *extra]),
            "ubx": np.concatenate([high, np.full(self.size - lifting.size, np.inf)]),
            "lbg": np.where((np.arange(self.count) < lifting.equalities) & movable, 0, -np.inf),
            "ubg": np.where(movable, 0, np.inf),
        }

    def at(self, variables: np.ndarray) -> "_Iterate":
        if self._latest is None or not np.array_equal(self._latest.variables, variables):
            self._latest = _Iterate(self, variables.copy())
        return self._latest

    def _widened(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        jacobian.resize(self.slacks.shape)
        return jacobian + self.slacks

    def _outer(self, by_members: np.ndarray, by_heads: np.ndarray) -> sparse.csr_array:
        """The derivative of the NLP's constraints by the lifting's."""
        linear, cones = np.arange(self.lifting.linear), self.lifting.linear + np.arange(len(self.heads))
        rows, columns = np.concatenate([linear, cones[self.owners], cones]), np.concatenate([linear, self.members, self.heads])
        values = np.concatenate([np.ones(len(linear)), by_members, by_heads])
        return sparse.csr_array((values, (rows, columns)), shape=(self.count, self.slacks.shape[0]))


class _Iterate:
    def __init__(self, form: SmoothForm, variables: np.ndarray) -> None:
        self.form, self.variables, lifting = form, variables, form.lifting
        decisions = form.program.moved(form.base.decisions, variables[: lifting.size])
        try:
            self.point: Point | None = form.program.evaluate(decisions, 2000 + 10 * form.base.steps)
        except IntegrationFailure:
            self.point = None  # IPOPT shortens its step on NaN
        entries = np.nan * form.base.entries if self.point is None else self.point.entries
        lifted = lifting.of_entries @ entries + lifting.of_variables @ variables[: lifting.width] + form.slacks @ variables
        self.bounds = np.maximum(-lifted[form.heads], 1e-30)
        self.ratios = -lifted[form.members] / self.bounds[form.owners]
        self.squares = np.bincount(form.owners, self.ratios**2, len(self.bounds))
        self.objective = lifted[-1]
        self.constraints = np.concatenate([lifted[: lifting.linear], self.bounds * (self.squares - 1)])

    @cached_property
    def _lifted_jacobian(self) -> sparse.csr_array:
        assert self.point is not None
        return self.form._widened(self.form.lifting.jacobian(self.point.jacobian))

    @cached_property
    def _outer(self) -> sparse.csr_array:
        return self.form._outer(-2 * self.ratios, self.squares + 1)

    def gradient(self) -> np.ndarray:
        return self._lifted_jacobian[-1:].toarray()[0]

    def jacobian(self) -> np.ndarray:
        return _on(self.form.jacobian_pattern, self._outer @ self._lifted_jacobian)

    def hessian(self, cost_weight: float, multipliers: np.ndarray) -> np.ndarray:
        assert self.point is not None
        form, weights = self.form, self._outer.T @ multipliers
        weights[-1] = cost_weight
        total = assembled(self.point.hessian(form.lifting.of_entries.T @ weights), form.size)
        if len(form.heads):
            # The second derivative of w'w / e is (2 / e) |dw - (w / e) de|^2.
            lifted = self._lifted_jacobian
            arms = lifted[form.members] - sparse.diags_array(self.ratios) @ lifted[form.heads[form.owners]]
            stiffness = (2 * multipliers[form.lifting.linear :] / self.bounds)[form.owners]
            total = total + arms.T @ (sparse.diags_array(stiffness) @ arms)
        return _on(form.hessian_pattern, sparse.triu(total))


def _sorted(pattern: sparse.sparray) -> sparse.csc_array:
    columns = sparse.csc_array(pattern)
    columns.sort_indices()
    return columns


def _on(pattern: sparse.csc_array, matrix: sparse.sparray) -> np.ndarray:
    """The nonzeros of a matrix, in the places that a pattern gives them."""
    entries, height = matrix.tocoo(), np.int64(pattern.shape[0])
    keys = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr)) * height + pattern.indices
    return np.bincount(np.searchsorted(keys, entries.col * height + entries.row), entries.data, len(keys))
