"""A program as a smooth NLP, with the derivatives that IPOPT asks for on fixed sparsity patterns.

A norm |w| becomes |(w, r)|, with a new variable r >= 0. That is convex, and the barrier keeps r
positive, so it rounds the tip of a zero burn by just as much as each iterate needs.

Newton's method overshoots such a tip. So, as in primal-dual methods for total variation, each norm keeps a
dual direction p, which takes the place of one factor n in its Hessian (I - n n') / |v|. At a solution p = n.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.transcription.lifting import Lifting
from ocpdsl.transcription.program import Point, assembled


class SmoothForm:
    """Its variables are the lifting's, a slack for each bundle of `relieved` rows, and each cone's rounding.

    Its constraints are the lifting's linear ones. A norm goes straight into its row, in place of its bound.
    """

    def __init__(self, base: Point, penalty: float, relieved: np.ndarray, radius: float) -> None:
        self.base, self.program, self.lifting, self.radius = base, base.program, Lifting(base.program), radius
        lifting, sizes = self.lifting, self.lifting.cone_sizes
        self.relieved = np.flatnonzero(relieved[lifting.order])
        rows = lifting.order[self.relieved]
        _, first, self.shared = np.unique(self.program.bundles[rows], return_index=True, return_inverse=True)
        self.slacks = lifting.width + np.arange(len(first))
        self.roundings = lifting.width + len(first) + np.arange(len(sizes))
        self.size, self.count = lifting.width + len(first) + len(sizes), lifting.linear
        self.owners = np.repeat(np.arange(len(sizes)), sizes + 1)  # the norm of each argument
        self.arguments = slice(self.count + 1, None)
        places = np.append(self.count, np.argsort(lifting.order))  # of the program's rows, the cost first
        self.homes = places[self.program.terms.rows[lifting.conic]]  # where each norm is added
        self.of_entries, self.of_variables = self._affine_rows(self.program.penalties(penalty)[rows[first]])
        self.jacobian_pattern, self.hessian_pattern = self._patterns()
        self._latest: _Iterate | None = None
        self._accepted: _Iterate | None = None
        self._duals = np.zeros(len(self.owners))

    def _affine_rows(self, prices: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """By entries and by variables: the constraints without norms, the objective, the norms' (r, w)."""
        lifting, count, sizes = self.lifting, self.count, self.lifting.cone_sizes
        objective = lifting.of_entries.shape[0] - 1
        heads = count + np.cumsum(sizes + 1) - sizes - 1  # each cone's bound, whose place goes to r
        members = np.setdiff1d(np.arange(count, objective), heads)
        # The objective moves ahead of the cones, so they move down by one.
        sources = np.concatenate([np.arange(count), [objective], members])
        targets = np.concatenate([np.arange(count + 1), members + 1])
        height = objective + 1
        pick = sparse.csr_array((np.ones(len(sources)), (targets, sources)), shape=(height, height))
        extras = (
            np.broadcast_arrays(self.relieved, self.slacks[self.shared], -1.0),
            np.broadcast_arrays(count, self.slacks, prices),
            np.broadcast_arrays(heads + 1, self.roundings, 1.0),
        )
        rows, columns, values = map(np.concatenate, zip(*extras, strict=True))
        own = sparse.csr_array((values, (rows, columns)), shape=(height, self.size))
        return pick @ lifting.of_entries, self.widened(pick @ lifting.of_variables) + own

    def _patterns(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        """Wherever the Jacobian, and the upper triangle of the Hessian, may be nonzero."""
        base, ones = self.base, np.ones(len(self.owners))
        affine = self.widened(abs(self.of_entries) @ base.pattern()) + abs(self.of_variables)
        jacobian = (self.outer(ones) @ affine)[:-1]
        cones = self.by_cone(ones) @ affine[self.arguments]
        blocks = []
        for at, _ in base.hessian(0 * base.entries):
            free = at >= 0
            blocks.append((at, (free[:, :, None] & free[:, None, :]).astype(float)))
        return _sorted(jacobian), _sorted(sparse.triu(assembled(blocks, self.size) + cones.T @ cones))

    def start(self, rounding: float) -> np.ndarray:
        terms, arguments = self.program.terms, self.base.entries[self.program.rows :]
        slacks = np.zeros(len(self.slacks))
        np.maximum.at(slacks, self.shared, self.base.violations[self.lifting.order[self.relieved]])
        bounds = terms.values(arguments) * ~self.lifting.conic
        positive = np.maximum(arguments[self.lifting.excess], 0)
        return np.concatenate(
            [np.zeros(self.lifting.size), bounds, positive, slacks, np.full(len(self.roundings), rounding)]
        )

    def bounds(self) -> dict[str, np.ndarray]:
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        reach = np.minimum(self.radius, self._half_turns)
        low[: self.lifting.size], high[: self.lifting.size] = np.clip(self.base.room(), -reach, reach)
        unused = self.lifting.size + np.flatnonzero(self.lifting.conic)
        low[self.lifting.width :] = low[unused] = high[unused] = 0
        # A row that no decision can change is left out, since IPOPT could only stumble over it.
        movable = np.bincount(self.jacobian_pattern.indices, minlength=self.count) > 0
        equal = np.arange(self.count) < self.lifting.equalities
        return {
            "lbx": low,
            "ubx": high,
            "lbg": np.where(equal & movable, 0, -np.inf),
            "ubg": np.where(movable, 0, np.inf),
        }

    @property
    def _half_turns(self) -> np.ndarray:
        """How far each angle may move in one solve."""
        mesh = self.program.mesh
        return mesh.turns[mesh.free] / 2 / self.program.decision_scales

    def has_turned_fully(self, variables: np.ndarray) -> bool:
        """Whether an angle went as far as it may, so that another solve must follow."""
        return bool((np.abs(variables[: self.lifting.size]) > 0.98 * self._half_turns).any())

    def multipliers(self, of_rows: np.ndarray) -> np.ndarray:
        """Of all constraints, as they follow from those of the program's rows."""
        multipliers = np.zeros(self.count)
        multipliers[: len(self.lifting.order)] = of_rows[self.lifting.order]
        return multipliers

    def at(self, variables: np.ndarray) -> "_Iterate":
        if self._latest is None or not np.array_equal(self._latest.variables, variables):
            self._latest = _Iterate(self, variables.copy())
        return self._latest

    def duals(self, iterate: "_Iterate") -> np.ndarray:
        """Newton's step on |v| p = v since the last iterate, brought back into the unit ball."""
        last, self._accepted = self._accepted, iterate
        if last is None:
            self._duals = 0.9 * iterate.directions
        elif last is not iterate:
            owners = self.owners
            change = iterate.directions * iterate.lengths[owners] / last.lengths[owners] - last.directions
            radial = np.bincount(owners, last.directions * change)[owners]
            duals = last.directions + change - self._duals * radial
            self._duals = duals / np.maximum(np.sqrt(np.bincount(self.owners, duals**2)), 1)[self.owners]
        return self._duals

    def widened(self, matrix: sparse.csr_array) -> sparse.csr_array:
        matrix.resize((matrix.shape[0], self.size))
        return matrix

    def by_cone(self, weights: np.ndarray) -> sparse.csr_array:
        """Sums the weighted arguments of each norm."""
        return sparse.csr_array(
            (weights, (self.owners, np.arange(len(weights)))), shape=(len(self.homes), len(weights))
        )

    def outer(self, directions: np.ndarray) -> sparse.csr_array:
        """The derivative of the constraints and the objective by the affine rows."""
        rows = np.concatenate([np.arange(self.count + 1), self.homes[self.owners]])
        slopes = np.concatenate([np.ones(self.count + 1), directions])
        return sparse.csr_array((slopes, (rows, np.arange(len(rows)))), shape=(self.count + 1, len(rows)))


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
        self.lengths = np.maximum(np.sqrt(np.bincount(form.owners, values[form.arguments] ** 2)), 1e-30)
        self.directions = values[form.arguments] / self.lengths[form.owners]
        rows = values[: form.count + 1] + np.bincount(form.homes, self.lengths, form.count + 1)
        self.objective, self.constraints = rows[-1], rows[:-1]

    @cached_property
    def _affine(self) -> sparse.csr_array:
        assert self.point is not None
        return self.form.widened(self.form.of_entries @ self.point.jacobian) + self.form.of_variables

    @cached_property
    def _outer(self) -> sparse.csr_array:
        return self.form.outer(self.directions)

    @cached_property
    def _jacobian(self) -> sparse.csr_array:
        return self._outer @ self._affine

    def gradient(self) -> np.ndarray:
        return self._jacobian[-1:].toarray()[0]

    def jacobian(self) -> np.ndarray:
        return _on(self.form.jacobian_pattern, self._jacobian[:-1])

    def hessian(self, cost_weight: float, multipliers: np.ndarray) -> np.ndarray:
        assert self.point is not None
        form = self.form
        weights = self._outer.T @ np.append(multipliers, cost_weight)
        total = assembled(self.point.hessian(form.of_entries.T @ weights), form.size)
        if len(form.owners):
            moves, stiffness = self._affine[form.arguments], weights[form.homes] / self.lengths
            primal, dual = (form.by_cone(one) @ moves for one in (self.directions, form.duals(self)))
            radial = primal.T @ (sparse.diags_array(stiffness / 2) @ dual)
            total = total + moves.T @ (sparse.diags_array(stiffness[form.owners]) @ moves) - radial - radial.T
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
