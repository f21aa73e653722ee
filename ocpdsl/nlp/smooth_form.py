"""A program as a smooth NLP: its dynamics, norms, maxima and penalties become variables and constraints."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocpdsl.kernels.triplets import Triplets
from ocpdsl.nlp.affine import Affine
from ocpdsl.nlp.collocation import Collocation, Fidelity
from ocpdsl.nlp.network import Network
from ocpdsl.nlp.norms import Norms, squares
from ocpdsl.transcription.lifting import Lifting
from ocpdsl.transcription.program import Point

_IDLE = 1e6  # scales away, a bound only upsets the barrier


@dataclass(frozen=True)
class Restraint:
    """What keeps a solve where its planes and margins hold."""

    elastic: np.ndarray  # the rows that may be violated
    penalty: float  # for that
    radius: float  # the largest scaled step
    damping: float  # the price of its square
    margin: float  # by which planes must be cleared


class SmoothForm:
    """Its variables are the step, the collocation's, the lifting's, the slacks, and the norms' directions.

    Its constraints are the lifting's linear ones, the collocation's defects, and the ties of the directions.
    """

    def __init__(self, base: Point, fidelity: Fidelity, restraint: Restraint) -> None:
        self.base, self.program, self.radius = base, base.program, restraint.radius
        network, lifting = self.network, self.lifting = Network(), Lifting(base.program)
        collocation = self.collocation = Collocation(network, base, fidelity)
        self.step, self._stages = slice(lifting.size), slice(lifting.size, network.size)
        self._defects = slice(lifting.linear, lifting.linear + network.size - lifting.size)

        # Many terms share the cost's row, so each is that much smaller.
        terms = self.program.terms
        units = 1 / np.bincount(terms.rows)[terms.rows]
        self._units = np.append(units, units[terms.owners[lifting.excess]])
        self._lifted = slice(network.size, network.size + len(self._units))
        lifted, (at, which, signs) = network.variables(len(self._units)), lifting.by_variables
        margins = np.zeros(lifting.height)
        margins[: len(lifting.order)] = (
            restraint.margin * (self.program.provisional & restraint.elastic)[lifting.order]
        )
        rows = collocation.entries.mapped(lifting.by_entries, lifting.height)
        rows += Affine(
            Triplets(at, lifted[which - lifting.size], signs * self._units[which - lifting.size]), margins
        )
        rows = self._with_slacks(rows, restraint.penalty, restraint.elastic)
        self._radii = self._constant_radii()
        norms = self._norms = Norms(network, lifting, rows, lifted, self._units, self._radii)

        constraints = Affine.stack([norms.rows[np.arange(lifting.linear)], *collocation.defects, *norms.ties])
        self.size, self.count = network.size, len(constraints)
        self.decisions = self.size - sum(map(len, collocation.defects))  # the variables that may have a bound
        self.graph = network.graph(
            self._damped(norms.rows[np.array([lifting.height - 1])], restraint.damping), constraints
        )
        starts, places = self.graph.functions["jac_g"].sparsity_out(1).get_ccs()
        self._pattern = np.array(places, dtype=np.int32), np.array(starts, dtype=np.int32)
        self.bounds = self._bounds()

    def _with_slacks(self, rows: Affine, penalty: float, elastic: np.ndarray) -> Affine:
        """A slack for each bundle of elastic rows, at its price.

        IPOPT needs more decisions than equations, even if these agree. Where they are too few, each
        equation gets a slack on either side.
        """
        program, lifting, network = self.program, self.lifting, self.network
        relieved = np.flatnonzero(elastic[lifting.order])
        both = np.arange(lifting.equalities if lifting.equalities >= lifting.size else 0)
        bundles = program.bundles[lifting.order]
        self._relieved = np.concatenate([relieved, both, both])
        self._signs = np.repeat([1.0, -1.0], [len(relieved) + len(both), len(both)])
        keys = np.concatenate([bundles[relieved], bundles[both], -1 - bundles[both]])
        _, first, self._shared = np.unique(keys, return_index=True, return_inverse=True)
        self._prices = program.penalties(penalty)[lifting.order[self._relieved[first]]]
        self._slacks = slice(network.size, network.size + len(first))
        if not len(first):
            return rows
        columns = network.variables(len(first))
        places = np.append(self._relieved, np.full(len(first), len(rows) - 1))
        terms = Triplets(
            places, np.append(columns[self._shared], columns), np.append(-self._signs, self._prices)
        )
        return rows + Affine(terms, np.zeros(len(rows)))

    def _damped(self, objective: Affine, damping: float) -> Affine:
        count, self._damping = self.lifting.size, damping
        if not damping:
            return objective
        prices = squares(self.network, Affine.of(np.arange(count))) * np.full(count, damping)
        return objective + prices.placed(np.zeros(count, dtype=int), 1)

    def _constant_radii(self) -> np.ndarray:
        """For each term: r where its row is |w| <= r, and otherwise NaN. There t = r leaves the same set."""
        rows = self.program.terms.rows
        is_alone = self.lifting.conic & (np.bincount(rows)[rows] == 1) & (rows > 0)
        radii = -self.base.entries[rows]
        return np.where(is_alone & ~self.collocation.entries.uses()[rows] & (radii > 0), radii, np.nan)

    def _bounds(self) -> dict[str, np.ndarray]:
        lifting, low, high = self.lifting, np.full(self.size, -np.inf), np.full(self.size, np.inf)
        reach = np.minimum(self.radius, self._half_turns)
        room = np.array(self.base.room())
        low[self.step], high[self.step] = np.clip(
            np.where(abs(room) > _IDLE, room * np.inf, room), -reach, reach
        )
        low[self._slacks] = low[self._lifted.start + np.flatnonzero(lifting.conic)] = 0
        fixed = np.flatnonzero(self._radii > 0)
        low[self._lifted.start + fixed] = high[self._lifted.start + fixed] = self._radii[fixed]
        # A row that no decision can change is left out, since IPOPT could only stumble over it.
        movable = np.bincount(self._pattern[0], minlength=self.count) > 0
        equal = np.ones(self.count, dtype=bool)
        equal[lifting.equalities : lifting.linear] = False
        lower, upper = np.where(equal & movable, 0, -np.inf), np.where(movable, 0, np.inf)
        return {"lbx": low, "ubx": high, "lbg": lower, "ubg": upper}

    @property
    def _half_turns(self) -> np.ndarray:
        """How far each angle may move in one solve."""
        mesh = self.program.mesh
        return mesh.turns[mesh.free] / 2 / self.program.decision_scales

    def has_turned_fully(self, variables: np.ndarray) -> bool:
        """Whether an angle went as far as it may, so that another solve must follow."""
        return bool((np.abs(variables[self.step]) > 0.98 * self._half_turns).any())

    def row_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        of_rows = np.ones(self.program.rows)
        of_rows[self.lifting.order] = multipliers[: self.program.rows - 1]
        return of_rows

    def start(self, rounding: float) -> np.ndarray:
        """The base point, with each norm's tip rounded."""
        terms, lifting, variables = self.program.terms, self.lifting, np.zeros(self.size)
        arguments = self.base.entries[self.program.rows :].copy()
        values, cones = terms.values(arguments), lifting.conic
        values[cones] = np.hypot(values[cones], rounding * self._units[: len(cones)][cones])
        values = np.where(np.isnan(self._radii), values, self._radii)
        arguments[lifting.excess] = np.maximum(arguments[lifting.excess], 0)
        variables[self._lifted] = np.append(values, arguments[lifting.excess]) / self._units
        variables[self._norms.directions] = (
            arguments[lifting.conic[terms.owners]][self._norms.is_polar] / values[self._norms.owners]
        )
        beyond = self._signs * self.base.rows[lifting.order[self._relieved]]
        np.maximum.at(variables[self._slacks], self._shared, beyond)
        return variables

    def warm_start(self, rounding: float, barrier: float, of_rows: np.ndarray) -> dict[str, np.ndarray]:
        """With the multipliers that make the start stationary, given those of the program's rows.

        It is then centred: each gap to a bound, times its multiplier, is about the barrier.
        """
        lifting, variables, multipliers = self.lifting, self.start(rounding), np.zeros(self.count)
        rows = len(lifting.order)
        multipliers[:rows] = of_rows[lifting.order]
        weights = of_rows[self.program.terms.rows[self._norms.owners]] * self._units[self._norms.owners]
        multipliers[self._defects.stop :] = -weights * variables[self._norms.directions]
        gradient = self.graph.evaluated("grad_f", variables)
        entries = self.graph.evaluated("jac_g", variables)
        jacobian = sparse.csc_array((entries, *self._pattern), shape=(self.count, self.size))
        if rows < lifting.linear:  # the sides of a maximum that attain it share its weight
            sides = -jacobian[:, self._lifted][rows : lifting.linear]
            attained = self.graph.evaluated("nlp", variables)[rows : lifting.linear] > -rounding * sides.sum(
                1
            )
            pulls = np.maximum(gradient + multipliers @ jacobian, 0)[self._lifted]
            multipliers[rows : lifting.linear] = attained * (
                sides.sign() @ (pulls / np.maximum(attained @ sides, 1e-12))
            )
        if self.collocation.defects:
            stages = jacobian[:, self._stages]
            costates = splu(stages[self._defects], permc_spec="NATURAL")
            multipliers[self._defects] = -costates.solve(gradient[self._stages] + multipliers @ stages, "T")
        pressure = -gradient - multipliers @ jacobian
        low, high = self.bounds["lbx"], self.bounds["ubx"]
        pressure *= np.abs(np.where(pressure > 0, high, low) - variables) < max(3 * rounding, 1e-3)
        gaps = np.minimum(barrier / np.maximum(np.abs(pressure), barrier / rounding / 30), (high - low) / 4)
        variables = np.clip(variables, low + gaps, high - gaps)
        own = slice(lifting.equalities, lifting.linear)
        gaps = np.maximum(-self.graph.evaluated("nlp", variables)[own], rounding)
        multipliers[own] = np.maximum(multipliers[own], barrier / gaps)
        return {"x0": variables, "lam_g0": multipliers, "lam_x0": pressure}

    def slack(self, variables: np.ndarray) -> float:
        return float(variables[self._slacks].max(initial=0))

    def progress(
        self, variables: np.ndarray, objective: float, constraints: np.ndarray
    ) -> tuple[float, float]:
        """The scaled cost and the worst violation of an iterate, without the slacks."""
        beyond = np.maximum(constraints - self.bounds["ubg"], self.bounds["lbg"] - constraints)
        slacks = variables[self._slacks]
        return objective - self._prices @ slacks - self._damping * np.sum(variables[self.step] ** 2), max(
            beyond.max(initial=0), slacks.max(initial=0)
        )
