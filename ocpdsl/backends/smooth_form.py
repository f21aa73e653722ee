"""A program as a smooth NLP, with the derivatives that IPOPT asks for on fixed sparsity patterns.

A cone |w| <= e becomes w = e p with |p|^2 <= 1 and e >= 0: a throttle and a direction. That is
polynomial, so a zero burn is no special case, and its barrier is the cone's own.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ocpdsl.backends.lifting import Lifting
from ocpdsl.backends.program import Point, assembled
from ocpdsl.shooting.tape import IntegrationFailure


class SmoothForm:
    """Variables: the lifting's, a slack for each bundle of `relieved` rows, and the cones' directions.

    Constraints: the lifting's linear ones, then w - e p for every cone, then (|p|^2 - 1) / 2.
    """

    def __init__(self, base: Point, penalty: float, relieved: np.ndarray, radius: float) -> None:
        self.base, self.program, self.lifting, self.radius = base, base.program, Lifting(base.program), radius
        program, lifting, sizes = self.program, self.lifting, self.lifting.cone_sizes
        self.relieved = np.flatnonzero(relieved[lifting.order])
        _, first, self.shared = np.unique(program.bundles[lifting.order[self.relieved]], return_index=True, return_inverse=True)
        self.slacks = lifting.width + np.arange(len(first))
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self.throttles = lifting.size + np.flatnonzero(lifting.conic)[self.owners]
        self.directions = lifting.width + len(first) + np.arange(len(self.owners))
        self.ties = lifting.linear + np.arange(len(self.owners))
        self.balls = lifting.linear + len(self.owners) + self.owners
        self.size, self.count = lifting.width + len(first) + len(self.owners), lifting.linear + len(self.owners) + len(sizes)

        # The affine part of every constraint and, last, of the objective. The lifting holds -w in its cones.
        sources = np.concatenate([np.arange(lifting.linear), self.ties + self.owners + 1, [lifting.of_entries.shape[0] - 1]])
        targets = np.concatenate([np.arange(lifting.linear), self.ties, [self.count]])
        signs = np.repeat([1.0, -1.0, 1.0], [lifting.linear, len(self.ties), 1])
        pick = sparse.csr_array((signs, (targets, sources)), shape=(self.count + 1, lifting.of_entries.shape[0]))
        prices = program.penalties(penalty)[lifting.order[self.relieved[first]]]
        self.of_entries, self.of_variables = pick @ lifting.of_entries, self.widened(pick @ lifting.of_variables)
        self.of_variables += self._sparse((self.relieved, self.slacks[self.shared], -1.0), (self.count, self.slacks, prices))

        ones = np.ones(self.size)
        pattern = self.widened(abs(self.of_entries) @ base.pattern()) + abs(self.of_variables) + abs(self.cone_slopes(ones))
        self.jacobian_pattern = _sorted(pattern[:-1])
        blocks = [(at, (at >= 0)[:, :, None] * (at >= 0)[:, None, :] * 1.0) for at, _ in base.hessian(0 * base.entries)]
        self.hessian_pattern = _sorted(sparse.triu(assembled(blocks, self.size)) + abs(self.cone_curvature(np.ones(self.count))))
        self._latest: _Iterate | None = None

    def start(self) -> np.ndarray:
        terms, arguments = self.program.terms, self.base.entries[self.program.rows :]
        slacks = np.zeros(len(self.slacks))
        np.maximum.at(slacks, self.shared, self.base.violations[self.lifting.order[self.relieved]])
        values = terms.values(arguments)
        # A burn that is as good as zero has no direction yet.
        fading = np.minimum(values / 1e-6, 1)[terms.owners]
        directions = (fading * terms.slopes(arguments))[self.lifting.conic[terms.owners]]
        return np.concatenate([np.zeros(self.lifting.size), values, np.maximum(arguments[self.lifting.excess], 0), slacks, directions])

    def bounds(self) -> dict[str, np.ndarray]:
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low[: self.lifting.size], high[: self.lifting.size] = np.clip(self.base.room(), -self.radius, self.radius)
        low[self.throttles] = low[self.slacks] = 0
        # A row that no decision can change is left out, since IPOPT could only stumble over it.
        movable = np.bincount(self.jacobian_pattern.indices, minlength=self.count) > 0
        equal = np.arange(self.count) < self.lifting.equalities
        equal[self.ties] = True
        return {"lbx": low, "ubx": high, "lbg": np.where(equal & movable, 0, -np.inf), "ubg": np.where(movable, 0, np.inf)}

    def multipliers(self, of_rows: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Of all constraints, as they follow from those of the program's rows."""
        multipliers, terms = np.zeros(self.count), self.program.terms
        multipliers[: len(self.lifting.order)] = of_rows[self.lifting.order]
        weights = np.abs(of_rows[terms.rows[self.lifting.conic]])[self.owners]
        multipliers[self.ties], multipliers[self.balls] = weights * start[self.directions], weights * start[self.throttles]
        return multipliers

    def at(self, variables: np.ndarray) -> "_Iterate":
        if self._latest is None or not np.array_equal(self._latest.variables, variables):
            self._latest = _Iterate(self, variables.copy())
        return self._latest

    def widened(self, matrix: sparse.csr_array) -> sparse.csr_array:
        matrix.resize((matrix.shape[0], self.size))
        return matrix

    def cone_slopes(self, variables: np.ndarray) -> sparse.csr_array:
        throttles, directions = variables[self.throttles], variables[self.directions]
        return self._sparse((self.ties, self.throttles, -directions), (self.ties, self.directions, -throttles), (self.balls, self.directions, directions))

    def cone_curvature(self, multipliers: np.ndarray) -> sparse.csr_array:
        """The upper triangle."""
        parts = (self.throttles, self.directions, -multipliers[self.ties]), (self.directions, self.directions, multipliers[self.balls])
        return self._sparse(*parts, height=self.size)

    def _sparse(self, *parts: tuple[np.ndarray | int, np.ndarray, np.ndarray | float], height: int = 0) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(height or self.count + 1, self.size))


class _Iterate:
    def __init__(self, form: SmoothForm, variables: np.ndarray) -> None:
        self.form, self.variables = form, variables
        decisions = form.program.moved(form.base.decisions, variables[: form.lifting.size])
        try:
            self.point: Point | None = form.program.evaluate(decisions, 2000 + 10 * form.base.steps)
        except IntegrationFailure:
            self.point = None  # IPOPT shortens its step on NaN
        values = form.of_entries @ (np.nan * form.base.entries if self.point is None else self.point.entries)
        values += form.of_variables @ variables
        directions = variables[form.directions]
        values[form.ties] -= variables[form.throttles] * directions
        values[np.unique(form.balls)] = (np.bincount(form.owners, directions**2) - 1) / 2
        self.objective, self.constraints = values[-1], values[:-1]

    @cached_property
    def _jacobian(self) -> sparse.csr_array:
        assert self.point is not None
        form = self.form
        affine = form.widened(form.of_entries @ self.point.jacobian) + form.of_variables
        return affine + form.cone_slopes(self.variables) if len(form.ties) else affine

    def gradient(self) -> np.ndarray:
        return self._jacobian[-1:].toarray()[0]

    def jacobian(self) -> np.ndarray:
        return _on(self.form.jacobian_pattern, self._jacobian[:-1])

    def hessian(self, cost_weight: float, multipliers: np.ndarray) -> np.ndarray:
        assert self.point is not None
        form = self.form
        blocks = self.point.hessian(form.of_entries.T @ np.append(multipliers, cost_weight))
        upper = _on(form.hessian_pattern, sparse.triu(assembled(blocks, form.size)))
        return upper + _on(form.hessian_pattern, form.cone_curvature(multipliers)) if len(form.ties) else upper


def _sorted(pattern: sparse.sparray) -> sparse.csc_array:
    columns = sparse.csc_array(pattern)
    columns.sort_indices()
    return columns


def _on(pattern: sparse.csc_array, matrix: sparse.sparray) -> np.ndarray:
    """The nonzeros of a matrix, in the places that a pattern gives them."""
    entries, height = matrix.tocoo(), np.int64(pattern.shape[0])
    keys = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr)) * height + pattern.indices
    return np.bincount(np.searchsorted(keys, entries.col * height + entries.row), entries.data, len(keys))
