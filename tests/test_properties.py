"""Seeded random problems, against closed forms, a direct cone solve and brute force."""

import casadi as ca
import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import ocpdsl as ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")
METHODS = ("scp", "nlp")


def flow(A, B, length):
    """The response of x' = A x + B u to the start and to a constant control."""
    size = len(A)
    whole = expm(length * np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], size + B.shape[1]))]))
    return whole[:size, :size], whole[:size, size:]


class Steering:
    """Steer a random linear system between two states. The user sees it in badly mixed units."""

    def __init__(self, random, hold):
        states, self.controls = random.integers(2, 5), random.integers(2, 4)
        A, B = 0.6 * random.normal(size=(states, states)), random.normal(size=(states, self.controls))
        start, end = random.normal(size=(2, states))
        times = np.append(0, np.cumsum(random.uniform(0.25, 0.6, 6)))
        self.widths = np.diff(times) if hold == "zero-order" else np.full(6, 0.2 if hold == "pulse" else 1)
        columns = []
        for time, width in zip(times, self.widths, strict=False):
            push, done = (B, time) if hold == "impulse" else (flow(A, B, width)[1], time + width)
            columns.append(expm(A * (times[-1] - done)) @ push)
        self.reach, self.gap = np.hstack(columns), end - expm(A * times[-1]) @ start
        units, self.unit = 10 ** random.uniform(-3, 3, states), 10 ** random.uniform(-2, 2)
        self.problem = ocp.Problem("steering")
        x = self.problem.state("x", states, initial=units * start, final=units * end)
        self.u = self.problem.control("u", self.controls) / self.unit
        self.problem.dynamics({x: units * (A @ (x / units) + B @ self.u)})
        holds = {"zero-order": ocp.ZeroOrderHold(), "pulse": ocp.Pulse(0.2), "impulse": ocp.Impulse()}
        self.problem.phase("steer", times=times, hold=holds[hold])

    def least_effort(self):
        weights = np.repeat(self.widths, self.controls)
        controls = self.reach.T @ np.linalg.solve(self.reach / weights @ self.reach.T, self.gap) / weights
        return weights @ controls**2, controls.reshape(-1, self.controls)

    def least_fuel(self, cap):
        """One cone program in the controls and their norms."""
        count, size = len(self.widths), self.reach.shape[1]
        controls, norms = np.split(np.eye(size + count), [size])
        cones = [-np.vstack([norm, own]) for norm, own in zip(norms, np.split(controls, count), strict=True)]
        rows = np.vstack([self.reach @ controls, norms, *cones])
        sides = np.concatenate([self.gap, np.full(count, cap), np.zeros(size + count)])
        kinds = [clarabel.ZeroConeT(len(self.gap)), clarabel.NonnegativeConeT(count)]
        kinds += [clarabel.SecondOrderConeT(self.controls + 1)] * count
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        none = sparse.csc_matrix((size + count, size + count))
        found = clarabel.DefaultSolver(
            none, self.widths @ norms, sparse.csc_matrix(rows), sides, kinds, settings
        ).solve()
        assert str(found.status) == "Solved"
        return found.obj_val


def assert_both_reach(problem, optimum):
    for method in METHODS:
        solution = problem.solve(method, time_limit=60)
        assert solution.ok, f"{method}: {solution.message}"
        assert solution.cost == pytest.approx(optimum, rel=1e-4), method


@pytest.mark.parametrize("seed", range(8))
def test_least_effort_agrees_with_the_closed_form(seed):
    case = Steering(np.random.default_rng([1, seed]), ("zero-order", "pulse")[seed % 2])
    case.problem.minimize(ocp.integral(ca.sumsqr(case.u)))
    assert_both_reach(case.problem, case.least_effort()[0])


@pytest.mark.parametrize("seed", range(9))
def test_least_fuel_agrees_with_a_direct_cone_solve(seed):
    case = Steering(np.random.default_rng([2, seed]), ("zero-order", "pulse", "impulse")[seed % 3])
    cap = 1.05 * np.linalg.norm(case.least_effort()[1], axis=1).max()
    case.problem.require(ca.norm_2(case.u) <= cap)
    case.problem.minimize(ocp.integral(ca.norm_2(case.u)))
    assert_both_reach(case.problem, case.least_fuel(cap))


@pytest.mark.parametrize("seed", range(4))
def test_a_regulator_on_a_chosen_mesh_agrees_with_riccati(seed):
    random = np.random.default_rng([3, seed])
    A, B, start = random.normal(size=(3, 3)), random.normal(size=(3, 2)), random.normal(size=3)
    problem = ocp.Problem("regulator")
    x, u = problem.state("x", 3, initial=start), problem.control("u", 2)
    problem.dynamics({x: A @ x + B @ u})
    problem.phase("settle", duration=2)
    problem.minimize(ocp.integral(ca.sumsqr(x) + ca.sumsqr(u)))
    back = expm(-2 * np.block([[A, -B @ B.T], [-np.eye(3), -A.T]]))
    assert_both_reach(problem, start @ back[3:, :3] @ np.linalg.solve(back[:3, :3], start))


class Crossing:
    """A double integrator in the plane, with obstacles. Its path and drifts have closed forms."""

    def __init__(self, seed, horizon):
        random = np.random.default_rng([4, seed])
        self.horizon, self.problem = horizon, ocp.Problem("crossing")
        r, v = (
            self.problem.state("r", 2, initial=0, final=[10, 0]),
            self.problem.state("v", 2, initial=0, final=0),
        )
        u = self.problem.control("u", 2)
        self.problem.dynamics({r: v, v: u})
        self.burn = (1.0, 0.4)[seed % 2]
        self.problem.phase("cross", times=np.arange(6), hold=ocp.Pulse(self.burn))
        self.problem.minimize(ocp.integral(ca.sumsqr(u)))
        # Those for drifts may lie beyond the goal, where only a drift reaches.
        places = random.permutation([2.5, 5, 7.5, 12.5] if horizon else [2.5, 5, 7.5])[: 1 if horizon else 2]
        self.obstacles = []
        for place in places:
            size, is_box = 10 ** random.uniform(-2, 0), random.random() < 0.5
            center = np.array([place + random.uniform(-0.5, 0.5), size * random.uniform(-0.9, 0.9)])
            self.obstacles.append((center, size, np.inf if is_box else 2))
            shape = (ocp.Box if is_box else ocp.Ball)(size, center=center)
            self.problem.require(
                ocp.passively_safe(r, avoid=shape, horizon=horizon) if horizon else ocp.outside(r, shape)
            )

    def deepest(self, controls):
        """How far into any obstacle the path or a drift goes, as a share of its size."""
        times = np.linspace(0, 5, 4001 if self.horizon else 200_001)
        since = np.maximum(times[:, None] - np.arange(5), 0)
        burnt = np.minimum(since, self.burn)
        positions, velocities = (burnt * (since - burnt / 2)) @ controls, burnt @ controls
        depths = []
        for center, size, order in self.obstacles:
            offset = positions - center
            # Along a straight drift the distance is convex, so thirds close in on its least value.
            low, high = np.zeros((len(times), 1)), np.full((len(times), 1), self.horizon)
            for _ in range(60 * bool(self.horizon)):
                left, right = (2 * low + high) / 3, (low + 2 * high) / 3
                first, second = (
                    np.linalg.norm(offset + at * velocities, order, 1, True) for at in (left, right)
                )
                low, high = np.where(first > second, left, low), np.where(first > second, high, right)
            depths.append(1 - np.linalg.norm(offset + low * velocities, order, 1).min() / size)
        return max(depths)


@pytest.mark.parametrize("horizon", [0, 2], ids=["obstacles", "drifts"])
@pytest.mark.parametrize("method", METHODS)
def test_ok_is_never_true_where_brute_force_finds_a_violation(horizon, method):
    verdicts = {}
    for seed in range(4):
        case = Crossing(seed + 4 * METHODS.index(method), horizon)
        for path in "adaptive", "nodes", *["isoperimetric"] * (seed < 1 and not horizon):
            solution = case.problem.solve(method, path=path, time_limit=60, max_iterations=300)
            depth = case.deepest(solution["u"])
            assert not (solution.ok and depth > 1e-5), f"seed {seed}, {path}: {depth} inside"
            verdicts.setdefault(path, []).append((solution.ok, depth))
    # Neither "never ok" nor "never unsafe" may be the reason for passing.
    assert sum(ok for ok, _ in verdicts["adaptive"]) >= 3
    assert sum(depth > 1e-2 for _, depth in verdicts["nodes"]) >= 2
