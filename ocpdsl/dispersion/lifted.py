"""The variables of covariance steering: changes of the means and of the joint covariances.

They are scaled by the present covariances, and measured from the present gains, so they are all of order
one however much a flight shrinks its spread.
"""

import numpy as np

from ocpdsl.compile.noise import divided
from ocpdsl.dispersion.cones import Affine, ConeProgram, packed, triangle
from ocpdsl.dispersion.linear_problem import LinearProblem, Response
from ocpdsl.dispersion.recursion import propagate

_THINNEST = 1e-7  # share of a state's variance that every direction is taken to have
_DAMPING = 1e-3  # on a step of the means from one iteration to the next, as a share of the cost
_THRIFT = 1e-5  # the price of all errors and corrections, which settles gains that nothing else does


class Lifted:
    """Declares the variables in a program, with the dynamics and the inequalities that tie them to gains."""

    def __init__(
        self, problem: LinearProblem, gains: np.ndarray, means: np.ndarray, program: ConeProgram
    ) -> None:
        self.problem, self.gains, self.means, self.program = problem, gains, means, program
        self.controls, self.states = gains.shape[1:]
        moments = propagate(problem.noise, problem.transitions, gains, 0.0)
        self.joints, self._known = moments.joints, moments.estimates
        self._variances = (
            np.einsum("kii->ki", self.joints)[:, : self.states]
            + (1e-6 * problem.sizes[:, : self.states]) ** 2
        )
        self._declare_means()
        self._frames = [self._frame(k) for k in range(len(gains))]
        self._changes = [program.variables(len(triangle(len(frame)))) for frame in self._frames]
        self._bases = [self._basis(frame) for frame in self._frames]
        for k in range(len(gains)):
            self._tie(k)
        weights = problem.sizes[:, : self.joints.shape[1], None] ** -2.0 * np.eye(self.joints.shape[1])
        everything = self.variances(weights)
        program.cost += everything * (_THRIFT / (everything.constant[0] + 1e-12))
        if problem.caution:
            relative = np.pad(1 / self._variances, ((0, 0), (0, self.joints.shape[1] - self.states)))
            weights = relative[:, :, None] * np.eye(self.joints.shape[1])
            program.cost += self.variances(weights) * (problem.caution / self._variances.size)

    def mean(self, response: Response, at: int, value: np.ndarray) -> Affine:
        return response.slopes[at] @ self.steps[response.interval[at]] + value

    def variance(self, k: int, weights: np.ndarray) -> Affine:
        """The inner product of a matrix with one interval's joint covariance."""
        slopes = self._bases[k].reshape(len(self._bases[k]), -1) @ weights.ravel()
        return Affine.of(np.sum(weights * self.joints[k]), slopes, self._changes[k].columns)

    def covariance(self, k: int, slopes: np.ndarray) -> Affine:
        """The packed covariance of a vector with these slopes by one interval's random inputs."""
        changes = packed(slopes @ self._bases[k] @ slopes.T).T
        return Affine(packed(slopes @ self.joints[k] @ slopes.T), changes, self._changes[k].columns)

    def variances(self, weights: np.ndarray) -> Affine:
        return sum((self.variance(k, one) for k, one in enumerate(weights) if one.any()), Affine.of(0.0))

    def read(self, solution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new gains and means."""
        n, gains = self.states, self.gains.copy()
        for gain, frame, changes in zip(gains, self._frames, self._changes, strict=True):
            change = np.tensordot(solution[changes.columns], triangle(len(frame)), 1)
            scaled = np.linalg.solve((1 + 1e-8) * np.eye(n) + change[:n, :n], change[:n, n:])
            gain += frame[n:, n:] @ np.linalg.solve(frame[:n, :n].T, scaled).T
        return gains, self.means + np.array([one.slopes @ solution[one.columns] for one in self.steps])

    def _declare_means(self) -> None:
        problem, program, n, m = self.problem, self.program, self.states, self.controls
        shared, self.steps = program.variables(problem.sizes.shape[1] - n - 2 * m), list[Affine]()
        for mean, sizes, free in zip(self.means, problem.sizes, problem.free, strict=True):
            columns = np.append(program.variables(int(free[: n + 2 * m].sum())).columns, shared.columns)
            self.steps.append(Affine.of(0 * mean, np.diag(sizes)[:, free], columns))
            program.penalise(columns, (_DAMPING + problem.stiffness) / len(self.means))
            program.cost += Affine.of(
                0.0, problem.stiffness / len(self.means) * (mean / sizes)[free], columns
            )
        for k, (here, ahead) in enumerate(zip(self.steps, self.steps[1:], strict=False)):
            sizes = problem.sizes[k + 1]
            program.zero(np.diag(1 / sizes[:n]) @ (problem.arrivals.slopes[k] @ here - ahead[:n]))
            gap = here[n : n + m] + here[n + m : n + 2 * m] - ahead[n : n + m]
            program.zero(np.diag(1 / sizes[n : n + m])[problem.joined[k]] @ gap)

    def _frame(self, k: int) -> np.ndarray:
        """T, such that T X T' is the covariance of the estimate and the command, for the variable X."""
        n, one = self.states, self.problem.transitions[k]
        root = np.linalg.cholesky(self._known[k] + _THINNEST * np.diag(self._variances[k]))
        following = (
            np.einsum("ij,jk,ik->i", one.onward, self.joints[k], one.onward) + 1e-2 * self._variances[k]
        )
        reach = np.linalg.norm(one.onward[:, n : n + self.controls] / np.sqrt(following)[:, None], axis=0)
        sizes = 1 / (reach + 1 / self.problem.sizes[k, n : n + self.controls])
        return np.block([[root, np.zeros((n, self.controls))], [self.gains[k] @ root, np.diag(sizes)]])

    def _basis(self, frame: np.ndarray) -> np.ndarray:
        """How the joint covariance changes with each variable. Gates errors grow with the command."""
        basis = np.zeros((len(triangle(len(frame))), *self.joints.shape[1:]))
        basis[:, : len(frame), : len(frame)] = frame @ triangle(len(frame)) @ frame.T
        for part, (magnitude, pointing, _, _) in self.problem.noise.gates:
            rows = slice(self.states + part.start, self.states + part.stop)
            own = basis[:, rows, rows]
            across = np.einsum("vii->v", own)[:, None, None] * np.eye(own.shape[1]) - own
            own += magnitude**2 * own + pointing**2 * across
        return basis

    def _tie(self, k: int) -> None:
        n, frame, changes, one = self.states, self._frames[k], self._changes[k], self.problem.transitions[k]
        known, present = self._bases[k][:, :n, :n], np.diag(np.arange(len(frame)) < n).astype(float)
        matrix = changes + packed(present)
        if not self.problem.noise.filtered:
            # One raw measurement shows only part of the error. This overstates the rest, and is exact here.
            error, inverse = frame[:n, :n] @ frame[:n, :n].T, np.linalg.inv(frame)
            shown = divided(error, error + one.sensor_noise)
            left, by_noise = inverse[:, :n] @ (np.eye(n) - shown), inverse[:, :n] @ shown
            noise = inverse[:, n:] @ self.gains[k]
            rest = left @ error @ left.T + by_noise @ one.sensor_noise @ by_noise.T
            matrix += packed(noise @ one.sensor_noise @ noise.T - rest)
            matrix -= packed(left @ known @ left.T).T @ changes
        self.program.semidefinite(matrix, len(frame))
        self.program.cost += _THRIFT * packed(np.eye(len(frame)) - present)[None] @ changes
        whiten = np.linalg.inv(np.linalg.cholesky(self._known[k] + 1e-4 * np.diag(self._variances[k])))
        gap = packed(whiten @ known @ whiten.T).T @ changes
        if k:
            carry = whiten @ self.problem.transitions[k - 1].onward
            gap -= packed(carry @ self._bases[k - 1] @ carry.T).T @ self._changes[k - 1]
        self.program.zero(gap)
