"""Covariances, margins and Monte Carlo rates, against sampling done here and against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binomtest, chi2, norm

import ocpdsl as ocp
from ocpdsl.compile import margins
from ocpdsl.dispersion.covariance import Covariance
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.shooting.shot import Shot, Sites
from ocpdsl.shooting.tape import Accuracy

both = pytest.mark.parametrize("method", ["scp", "nlp"])

# A damped, turning oscillator in the plane: positions, then velocities.
A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-0.5, 0, -0.1, 0.6], [0, -0.2, -0.6, -0.1]])
B = np.vstack([np.zeros((2, 2)), np.eye(2)])
TIMES, PULSE = [0, 1, 2.5, 3.5], 0.5
START = np.array([[4, 1, 0, 0.5], [1, 2, 0, 0], [0, 0, 1, 0], [0.5, 0, 0, 1]]) * 1e-2
SENSED = {0: np.array([0.1, 0.1, 0.05, 0.05]), 2: np.array([0.02, 0.04, 0.01, 0.01])}
ACTUATION, PROCESS = np.array([0.05, 0.1]), np.array([0.02, 0, 0.1, 0.05])
GATES = {"magnitude": 0.05, "pointing": 0.15, "fixed_magnitude": 0.1, "fixed_pointing": 0.02}
GIVEN = -np.array([[0.5, 0.1, 0.8, 0], [0, 0.4, 0.1, 0.9]])
JUMP = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0.2, 0, -0.5, 0], [0, 0, 0.3, 1.5]])
Q, R, FINAL = np.array([3.0, 1, 0.5, 0.2]), np.array([0.3, 0.1]), 10.0
HOLDS = {
    "zero-order": ocp.ZeroOrderHold(),
    "first-order": ocp.FirstOrderHold(),
    "pulse": ocp.Pulse(PULSE),
    "impulse": ocp.Impulse(),
    "final impulse": ocp.Impulse(final=True),
}
SAMPLES = 100_000
NOISE = 4.5 / math.sqrt(SAMPLES)  # of a sampled correlation, at 3 to 4.5 standard deviations


def solved(problem, method="scp"):
    solution = problem.solve(method, time_limit=60)
    assert solution.ok, solution.message
    return solution


class Loop:
    """One closed loop, stated to the library and written out as matrices. A jump is at node 2."""

    def __init__(self, hold, feedback, *extras):
        self.hold, self.feedback, self.extras = hold, feedback, extras
        # Unequal fixed errors have an exact covariance only while the command's direction is certain.
        self.gates = GATES if feedback == "none" else GATES | {"fixed_pointing": GATES["fixed_magnitude"]}

    def problem(self, covariance="exact", ceiling=None):
        """With a direction and a time, the variable `ceiling` settles one sigma above the plan there."""
        problem = ocp.Problem("oscillator")
        x, u = problem.state("x", 4, initial=[3, 1, 0, 0], final=0), problem.control("u", 2)
        problem.dynamics({x: A @ x + B @ u})
        if "jump" in self.extras:
            problem.phase("first", times=TIMES[:3], hold=HOLDS[self.hold]).jump({x: JUMP @ x})
        problem.phase("last", times=TIMES[2 * ("jump" in self.extras) :], hold=HOLDS[self.hold])
        laws = {
            "none": None,
            "arrival": ocp.FixedTimeOfArrival(x[:2]),
            "LQR": ocp.LQR(Q, R, FINAL),
            "given": GIVEN,
        }
        problem.uncertainty(
            initial={x: ocp.Gaussian(covariance=START)},
            measurement={x: ocp.Gaussian(SENSED)},
            actuation={u: ocp.Gates(**self.gates) if "Gates" in self.extras else ocp.Gaussian(ACTUATION)},
            process={x: ocp.Gaussian(PROCESS)} if "process" in self.extras else None,
            feedback=laws.get(self.feedback, [GIVEN, 0 * GIVEN, 2 * GIVEN]),
            covariance=covariance,
        )
        cost = ocp.integral(ca.norm_2(u) if "impulse" in self.hold else ca.sumsqr(u))
        if ceiling is not None:
            (direction, time), level = ceiling, problem.variable("ceiling")
            below = direction[None] @ x <= level
            problem.require(below, probability=norm.cdf(1), during=(time, time), name="ceiling")
            cost += 0.1 * level
        problem.minimize(cost)
        return problem, x

    def response(self, elapsed):
        """To the error at a node, and to the correction there."""
        if "impulse" in self.hold:
            return expm(A * elapsed), expm(A * elapsed) @ B
        burnt = min(elapsed, PULSE) if self.hold == "pulse" else elapsed
        return expm(A * elapsed), expm(A * (elapsed - burnt)) @ np.linalg.solve(
            A, expm(A * burnt) - np.eye(4)
        ) @ B

    def jump(self, interval):
        return JUMP if interval == 1 and "jump" in self.extras else np.eye(4)

    def gains(self):
        steps = [self.response(width) for width in np.diff(TIMES)]
        if self.feedback == "arrival":
            return [-np.linalg.solve(push[:2], carry[:2]) for carry, push in steps]
        if self.feedback != "LQR":
            return np.multiply.outer(
                {"none": [0, 0, 0], "given": [1, 1, 1], "scheduled": [1, 0, 2]}[self.feedback], GIVEN
            )
        gains = []
        for first in range(3):  # least squares over all that is left, with no Riccati recursion
            error, rows = np.eye(4, 4 + 2 * (3 - first)), []
            for later, (carry, push) in enumerate(steps[first:]):
                correction = np.eye(2, error.shape[1], 4 + 2 * later)
                error = self.jump(first + later) @ (carry @ error + push @ correction)
                rows += [
                    np.sqrt(R)[:, None] * correction,
                    np.sqrt(Q if first + later < 2 else [FINAL])[:, None] * error,
                ]
            rows = np.vstack(rows)
            gains.append(-np.linalg.lstsq(rows[:, 4:], rows[:, :4])[0][:2])
        return gains

    def actuation(self, random, commanded):
        if "Gates" not in self.extras:
            return ACTUATION * random.standard_normal(commanded.shape)
        size, draws = (
            np.linalg.norm(commanded, axis=1, keepdims=True),
            random.standard_normal((4, SAMPLES, 1)),
        )
        along = commanded / size
        magnitude = self.gates["magnitude"] * size * draws[0] + self.gates["fixed_magnitude"] * draws[1]
        pointing = self.gates["pointing"] * size * draws[2] + self.gates["fixed_pointing"] * draws[3]
        return magnitude * along + pointing * along[:, ::-1] * [-1, 1]

    def diffused(self, random, length):
        """The sum of many independent kicks, each carried to the end."""
        if "process" not in self.extras:
            return 0
        kicks = np.hstack(
            [expm(A * length * (n + 0.5) / 50) * PROCESS * math.sqrt(length / 50) for n in range(50)]
        )
        return random.standard_normal((SAMPLES, 4)) @ np.linalg.qr(kicks.T)[1]

    def sampled(self, commands):
        """Errors at each node; and for each interval its errors some time in, and its corrections."""
        random = np.random.default_rng(0)
        nodes, inner, corrections = [random.multivariate_normal(np.zeros(4), START, SAMPLES)], [], []
        for k, gain in enumerate(self.gains()):
            feedback = (nodes[k] + np.sqrt(sensed(TIMES[k])) * random.standard_normal((SAMPLES, 4))) @ gain.T
            corrections.append(feedback + self.actuation(random, commands[k] + feedback))

            def after(elapsed, error=nodes[k], correction=corrections[k]):
                carry, push = self.response(elapsed)
                return error @ carry.T + correction @ push.T + self.diffused(random, elapsed)

            inner.append(after)
            nodes.append(after(TIMES[k + 1] - TIMES[k]) @ self.jump(k).T)
        if self.hold == "final impulse":
            nodes[-1] = nodes[-1] + self.actuation(random, np.zeros((SAMPLES, 2))) @ B.T
        return nodes, inner, corrections


def sensed(time):
    return SENSED[0] ** 2 + min(time / 2, 1) * (SENSED[2] ** 2 - SENSED[0] ** 2)


LOOPS = [
    *((hold, "arrival") for hold in HOLDS),
    ("pulse", "none", "Gates"),
    ("pulse", "LQR"),
    ("zero-order", "given"),
    ("impulse", "scheduled"),
    ("pulse", "arrival", "Gates"),
    ("pulse", "LQR", "process"),
    ("impulse", "given", "process"),
    ("pulse", "LQR", "jump"),
    ("zero-order", "arrival", "jump", "process", "Gates"),
]


def assert_covariance(found, samples):
    sigma = samples.std(0)
    assert found / np.outer(sigma, sigma) == pytest.approx(np.corrcoef(samples.T), abs=1.5 * NOISE)


@pytest.mark.parametrize("case", LOOPS, ids="-".join)
def test_the_covariance_of_verification_agrees_with_sampling(case):
    loop = Loop(*case)
    solution = solved(loop.problem()[0])
    result, (nodes, inner, corrections) = solution.result, loop.sampled(solution["u"])
    assert np.concatenate(result.plan.gains)[:3] == pytest.approx(np.array(loop.gains()), abs=1e-5)
    for found, samples in zip(result.covariances, nodes, strict=True):
        assert_covariance(found, samples)
    for k in range(3):
        for elapsed in 0.2, 0.8:  # in a pulse, and after it
            at = np.abs(result.flown_times - TIMES[k] - elapsed).argmin()
            expected = inner[k](result.flown_times[at] - TIMES[k]).std(0)
            assert result.series["x"].sigma[at] == pytest.approx(expected, rel=NOISE)
            is_on = "order" in loop.hold or (loop.hold == "pulse" and elapsed < PULSE)
            assert result.series["u"].sigma[at] == pytest.approx(is_on * corrections[k].std(0), rel=NOISE)


def solver_covariance(solution):
    context = solution._context
    mesh = Mesh(context.compiled, context.plan)
    shot = Shot(mesh, mesh.pack(context.plan), context.scales, Accuracy())
    return Covariance(shot, context.compiled.stochastics)


def solver_joints(solution):
    """The solver's covariance of (error, correction) at the start of each interval."""
    return np.concatenate(solver_covariance(solution)._joints)


def solver_sigma(solution, time):
    """Of the one chance condition, at a time in the last phase."""
    covariance = solver_covariance(solution)
    leg, conditions = covariance.shot.legs[-1], covariance.shot.mesh.compiled.conditions
    start, end = (leg.grid.times(covariance.shot.decisions, slice(None), side) for side in (0, 1))
    (piece,) = np.flatnonzero((start < time) & (time <= end))
    reading = leg.read(Sites.at(piece, (time - start[piece]) / (end - start)[piece]))
    (outputs,) = (own for (index, _), own in leg.grid.readout.parts.items() if conditions[index].probability)
    return np.linalg.norm(covariance.spread(reading, outputs, slice(None)))


@pytest.mark.parametrize("case", LOOPS, ids="-".join)
def test_the_covariance_of_the_solver_agrees_with_sampling(case):
    loop, direction, time = Loop(*case), np.array([1, -2, 0.5, 1]), TIMES[2] + 0.3
    problem, x = loop.problem(ceiling=(direction, time))
    solution = solved(problem)
    nodes, inner, corrections = loop.sampled(solution["u"])
    for joint, *samples in zip(solver_joints(solution)[:3], nodes[:3], corrections, strict=True):
        assert_covariance(joint, np.hstack(samples))
    errors, room = inner[2](0.3) @ direction, solution["ceiling"] - direction @ solution.value(x, time)
    assert solver_sigma(solution, time) == pytest.approx(errors.std(), rel=NOISE)
    if "Gates" in case:  # under feedback the errors are not Gaussian, so the margin is set by sampling
        assert 0.5 < np.mean(errors - errors.mean() > room) / norm.sf(1) <= 1
    else:
        assert room == pytest.approx(errors.std(), rel=NOISE)


def test_the_measured_covariance_follows_the_published_recursion():
    """S+ = Acl S Acl' + Y Omega Y', with Y = [I, -A, B]; in an interval, S+ carried back by the free flow."""
    loop, direction, time = Loop("pulse", "arrival"), np.array([1, -2, 0.5, 1]), TIMES[2] + 0.3
    problem, x = loop.problem("measured", (direction, time))
    solution = solved(problem)
    result, measured = solution.result, START + np.diag(sensed(0))
    assert result.covariances[0] == pytest.approx(measured)
    for k, gain in enumerate(loop.gains()):
        at = np.abs(result.flown_times - TIMES[k] - 0.2).argmin()
        assert result.series["u"].sigma[at] ** 2 == pytest.approx(
            ACTUATION**2 + np.diag(gain @ measured @ gain.T), rel=1e-5
        )
        carry, push = loop.response(TIMES[k + 1] - TIMES[k])
        closed, mixing = carry + push @ gain, np.hstack([np.eye(4), -carry, push])
        noises = np.diag([*sensed(TIMES[k + 1]), *sensed(TIMES[k]), *ACTUATION**2])
        measured = closed @ measured @ closed.T + mixing @ noises @ mixing.T
        assert result.covariances[k + 1] == pytest.approx(measured, rel=1e-5, abs=1e-8)
        back = expm(A * (result.flown_times[at] - TIMES[k + 1]))
        assert result.series["x"].sigma[at] ** 2 == pytest.approx(np.diag(back @ measured @ back.T), rel=1e-5)
    row = direction @ expm(A * (time - TIMES[3]))
    assert solution["ceiling"] - direction @ solution.value(x, time) == pytest.approx(
        (row @ measured @ row) ** 0.5, rel=1e-4
    )
    assert "not the true one" in solution.message


def shift(condition, probability=0.9, sigma=0.1, margin=None):
    """Move as far along x as a condition allows, with a fixed error in each of three states."""
    problem = ocp.Problem("shift")
    r, u = problem.state("r", 3, initial=0), problem.control("u")
    problem.dynamics({r: [u, 0, 0]})
    problem.phase("move", times=[0, 1], hold=ocp.ZeroOrderHold())
    problem.uncertainty(initial={r: ocp.Gaussian(sigma)}, margin=margin)
    problem.require(condition(r), probability=probability, name="it")
    problem.minimize(problem.end((r[0] - 1.2) ** 2))
    return problem


WALL = ocp.Box([4, 9, 9], center=[5, 0, 0])
# Conditions that stop the nominal x at 1 less so many standard deviations, for 90%.
QUANTILES = {
    "scalar": (lambda r: r[0] <= 1, None, norm.ppf(0.9)),
    "obstacle": (lambda r: ocp.outside(r, WALL), None, norm.ppf(0.9)),
    "two sides": (lambda r: [r[0] <= 1, r[0] >= -1], None, norm.ppf(0.95)),
    "two states": (lambda r: r[:2] <= 1, None, norm.ppf(0.95)),
    "box": (lambda r: ocp.inside(r, ocp.Box(1)), None, norm.ppf(1 - 0.1 / 6)),
    "ball": (lambda r: ocp.inside(r, ocp.Ball(1)), None, chi2.ppf(0.9, 3) ** 0.5),
    "drift": (lambda r: ocp.passively_safe(r, avoid=WALL, horizon=1), None, chi2.ppf(0.9, 3) ** 0.5),
    "published": (lambda r: r[0] <= 1, "ellipsoid", chi2.ppf(0.9, 3) ** 0.5),
}


@both
@pytest.mark.parametrize("kind", QUANTILES)
def test_the_margin_is_the_quantile_for_its_kind_and_keeps_its_promise(kind, method):
    condition, margin, quantile = QUANTILES[kind]
    solution = solved(shift(condition, margin=margin), method)
    assert solution["r"][-1, 0] == pytest.approx(1 - 0.1 * quantile, abs=2e-5)
    assert solution.monte_carlo(400).rates["it"].low < 0.1


def assert_rate(rate, samples, probability):
    assert rate.count > 0
    assert binomtest(rate.count, samples, probability).pvalue > 1e-3, (rate.share, probability)


def test_a_rate_its_interval_and_the_cost_agree_with_closed_forms():
    solution = solved(shift(lambda r: r[0] <= 1))
    outcome, miss = solution.monte_carlo(5000, seed=1), 0.2 + 0.1 * norm.ppf(0.9)
    rate = outcome.rates["it"]
    assert_rate(rate, 5000, 0.1)
    assert (rate.low, rate.high) == pytest.approx(binomtest(rate.count, 5000).proportion_ci(0.95, "exact"))
    deviation = math.sqrt(4 * miss**2 * 0.01 + 2e-4)
    assert outcome.cost["mean"] == pytest.approx(miss**2 + 0.01, abs=4 * deviation / math.sqrt(5000))
    assert outcome.cost["std"] == pytest.approx(deviation, rel=0.06)
    assert outcome.cost_histogram.counts.sum() == 5000
    assert not outcome.warnings


def test_no_violation_still_has_an_upper_limit():
    rate = solved(shift(lambda r: r[0] <= 9)).monte_carlo(200).rates["it"]
    assert (rate.count, rate.low, rate.high) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 200)))


def test_the_seed_alone_decides_the_samples():
    solution = solved(shift(lambda r: r[0] <= 1))
    first, again, other = (solution.monte_carlo(1500, seed=seed) for seed in (7, 7, 8))
    with ThreadPoolExecutor(1) as executor:
        elsewhere = solution.monte_carlo(1500, seed=7, executor=executor)
    assert (first.cost, first.rates) == (again.cost, again.rates) == (elsewhere.cost, elsewhere.rates)
    assert first.cost["mean"] != other.cost["mean"]


def passing(sigma):
    """A coast along x at unit speed, off to the side by a random amount."""
    problem = ocp.Problem("pass")
    r, u = problem.state("r", 2, initial=0), problem.control("u", bounds=(0, 0))
    problem.dynamics({r: [1 + u, 0]})
    problem.phase("coast", times=[0, 1], hold=ocp.ZeroOrderHold())
    problem.uncertainty(initial={r: ocp.Gaussian([0, sigma])})
    return problem, r


@pytest.mark.parametrize("place", [0.4037, 3.4037], ids=["path", "drift"])
def test_samples_hit_a_thin_ball_between_nodes(place):
    problem, r = passing(1e-3)
    ball = ocp.Ball(1e-3, center=[place, 2e-3])
    problem.require(
        ocp.outside(r, ball) if place < 1 else ocp.passively_safe(r, avoid=ball, horizon=5), name="it"
    )
    assert_rate(solved(problem).monte_carlo(500).rates["it"], 500, norm.cdf(3) - norm.cdf(1))


def test_violations_are_counted_inside_and_outside_a_window():
    problem, r = passing(0.5)
    problem.require(r[0] + r[1] <= 1.25, during=(None, 0.5), name="it")
    outcome = solved(problem).monte_carlo(2000)
    assert_rate(outcome.inside_window["it"], 2000, norm.sf(1.5))
    assert_rate(outcome.outside_window["it"], 2000, norm.sf(0.5))
    assert outcome.rates["it"] == outcome.outside_window["it"]


def test_samples_lose_control_in_the_middle_of_a_burn():
    """A burn towards a wall turns into braking halfway, so the drift from there reaches furthest."""
    problem = ocp.Problem("feint")
    x, v, u = problem.state("x", initial=0), problem.state("v", initial=0, final=0), problem.control("u")
    problem.dynamics({x: v, v: u})
    problem.phase("burn", times=[0, 1])
    problem.require(problem.start(u) == 4)
    problem.uncertainty(initial={x: ocp.Gaussian(0.1)})
    times = np.linspace(0, 1, 10_001)
    reach = np.max(2 * times**2 - 4 * times**3 / 3 + 5 * (4 * times - 4 * times**2))
    problem.require(ocp.passively_safe(x, avoid=ocp.Box(5, center=reach + 5.1), horizon=5), name="it")
    assert_rate(solved(problem).monte_carlo(500).rates["it"], 500, norm.sf(1))


@pytest.mark.parametrize(
    "case",
    [("pulse", "arrival", "Gates"), ("impulse", "given", "process"), ("first-order", "LQR")],
    ids="-".join,
)
def test_monte_carlo_flies_the_same_closed_loop(case, monkeypatch):
    monkeypatch.setattr("ocpdsl.solving.budgets.settled", lambda _, checked: checked)  # no back-off
    loop, direction = Loop(*case), np.array([1, -2, 0.5, 1])
    outcome = solved(loop.problem(ceiling=(direction, TIMES[2] + 0.3))[0]).monte_carlo(400)
    assert_rate(outcome.inside_window["ceiling"], 400, norm.sf(1))
    assert not outcome.warnings


@pytest.mark.parametrize(("sigma", "warns"), [(1e-3, False), (1.0, True)])
def test_monte_carlo_warns_where_a_covariance_cannot_describe_the_spread(sigma, warns):
    """An error in heading bends the cloud of arrivals into an arc."""
    problem = ocp.Problem("arc")
    r, heading = problem.state("r", 2, initial=0), problem.state("heading", initial=0)
    problem.dynamics({r: [ca.cos(heading), ca.sin(heading)], heading: 0})
    problem.phase("run", times=[0, 1])
    problem.uncertainty(initial={r: ocp.Gaussian(0.01), heading: ocp.Gaussian(sigma)})
    found = solved(problem).monte_carlo(500).warnings
    assert len(found) == warns
    assert all("does not describe the nonlinear spread: at time 1 " in one for one in found)


@both
def test_a_first_order_margin_that_falls_short_is_made_up(method):
    """exp(x) <= 1 is x <= 0, but its slope at the nominal path understates its tail."""
    problem = ocp.Problem()
    x, u = problem.state("x", initial=-9), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("move", duration=1, intervals=2)
    problem.uncertainty(initial={x: ocp.Gaussian(0.1)})
    problem.require(ca.exp(x) <= 1, probability=0.999, name="limit")
    problem.minimize(ocp.integral((u - 10) ** 2))
    solution = problem.solve(method)
    assert solution.ok, solution.message
    assert 2e-4 < norm.sf(-solution["x"][-1] / 0.1) < 1.5e-3
    printed = str(solution.monte_carlo(100))
    assert len(printed.splitlines()) == 2 and "'limit' violated by" in printed


def test_a_chance_condition_may_list_a_nonlinear_part_that_is_certain():
    problem = ocp.Problem()
    x, u, rate = problem.state("x", initial=0), problem.control("u"), problem.variable("rate", guess=0.5)
    problem.dynamics({x: u})
    problem.phase("move", duration=1, intervals=2)
    problem.uncertainty(initial={x: ocp.Gaussian(0.1)})
    problem.require([x <= 1, ca.exp(rate * problem.time) <= 2], probability=0.9)
    problem.minimize(ocp.integral(u**2) - rate)
    assert solved(problem).cost == pytest.approx(-math.log(2), rel=1e-4)


def test_rounding_does_not_grow_in_the_covariance_of_a_long_flight():
    problem = ocp.Problem("Deadbeat")
    x, u = problem.state("x", 4, initial=[1, 0, 0, 0]), problem.control("u", 2)
    problem.dynamics({x: A @ x + B @ u})
    problem.phase("hold", times=list(range(41)), hold=ocp.Pulse(0.1))
    problem.uncertainty(
        initial={x: ocp.Gaussian(30)},
        measurement={x: ocp.Gaussian(0.01)},
        feedback=ocp.FixedTimeOfArrival(x[:2]),
    )
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    solution = problem.solve()
    # Verification has its own recursion, by congruences alone.
    assert solver_joints(solution)[-1, :4, :4] == pytest.approx(solution.result.covariances[-2], rel=1e-5)


@pytest.mark.parametrize("dimensions", [1, 2, 3, 6, 9, 40, 301])
@pytest.mark.parametrize("probability", [0.01, 0.5, 0.8, 1 - 1e-9])
def test_the_radius_of_a_normal_ball_is_scipys(probability, dimensions):
    assert margins.radius(probability, dimensions) ** 2 == pytest.approx(
        chi2.ppf(probability, dimensions), rel=1e-10
    )
