"""The answer and the tolerances do not depend on units, origins, the epoch, idle bounds or hints."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")
METHODS = ("scp", "nlp")


@dataclass(frozen=True)
class Way:
    """One way to state a problem. Origins are in the plain problem's units."""

    unit: float = 1.0
    origin: float = 0.0
    trim: float = 0.0  # the origin of the control
    epoch: float = 0.0
    bound: float = np.inf
    constant: float = 0.0
    guess: float | None = None
    scale: float | None = None


WAYS = {
    "small units": Way(unit=1e-3),
    "large units": Way(unit=1e3),
    "near origin": Way(origin=7.0),
    "far origin": Way(origin=-1e7),
    "far control": Way(trim=1e7),
    "epoch": Way(epoch=1e7),
    "wide bounds": Way(bound=1e6),
    "huge bounds": Way(bound=1e20),
    "constant": Way(constant=1e7),
    "wild guess": Way(guess=1e6),
    "large scale": Way(scale=1e7),
    "small scale": Way(scale=1e-7),
    "all at once": Way(1e-3, 1e7, -1e6, 1e7, 1e20, 1e5),
}


class Cart:
    """A cart whose x, v and u are in the plain problem's terms, however it is stated."""

    def __init__(self, way, initial=0.0, final=None, limit=None, duration=1.0):
        self.way, self.problem, unit = way, ocp.Problem("cart"), way.unit

        def declare(call, name, origin, reach=way.bound, **ends):
            ends = {end: None if value is None else unit * (origin + value) for end, value in ends.items()}
            bounds = unit * (origin - reach), unit * (origin + reach)
            guess = None if way.guess is None else unit * (origin + way.guess)
            return call(name, bounds=bounds, guess=guess, scale=way.scale, **ends) / unit - origin

        self.declare = declare
        self.x = declare(self.problem.state, "x", way.origin, initial=initial, final=final)
        self.v = declare(self.problem.state, "v", 0.0, initial=0)
        self.u = declare(self.problem.control, "u", way.trim, limit or way.bound)
        self.t = self.problem.time - way.epoch
        x, v = (ca.symvar(one)[0] for one in (self.x, self.v))
        self.problem.dynamics({x: unit * self.v, v: unit * self.u})
        end = ocp.Free(way.epoch + 0.1, way.epoch + way.bound) if duration is None else None
        times = [way.epoch, end] if end else way.epoch + np.linspace(0, duration, 11)
        self.problem.phase("move", times=times)
        self.start, self.end, self.effort = self.problem.start, self.problem.end, ocp.integral(self.u**2)

    def minimize(self, cost, *conditions):
        for number, condition in enumerate(conditions):
            self.problem.require(condition, name=f"condition {number}")
        self.problem.minimize(cost + self.way.constant)
        return self.problem


def between_given_ends(way):
    cart = Cart(way, final=1)
    return cart.minimize(cart.effort, cart.end(cart.v) == 0), 12


def placed_only_by_conditions(way):
    cart = Cart(way, initial=None)
    return cart.minimize(cart.effort, cart.start(cart.x) <= 0, cart.end(cart.x) >= 1), 3


def rewarded_for_distance(way):
    """Nothing but the cost says how large anything is: u = (1 - t) / 2."""
    cart = Cart(way)
    return cart.minimize(cart.effort - cart.end(cart.x)), -1 / 12


def drawn_to_a_point(way):
    cart = Cart(way, initial=1)
    return cart.minimize(cart.effort + 3 * cart.end(cart.x) ** 2), 1.5


def meeting_a_variable(way):
    cart = Cart(way)
    mark = cart.declare(cart.problem.variable, "mark", way.origin)
    return cart.minimize(cart.effort + 3 * (mark - 1) ** 2, cart.end(cart.x) >= mark), 1.5


def behind_a_moving_limit(way):
    cart = Cart(way, limit=5)
    return cart.minimize(-cart.end(cart.x), cart.x <= 0.2 + 0.3 * cart.t), -0.5


def in_free_time(way):
    """The effort is 12 / T^3, so T = 2."""
    cart = Cart(way, final=1, duration=None)
    return cart.minimize(cart.effort + 2.25 * cart.end(cart.t), cart.end(cart.v) == 0), 6


OTHER_CASES = between_given_ends, drawn_to_a_point, meeting_a_variable, behind_a_moving_limit, in_free_time
CASES = (
    placed_only_by_conditions,
    rewarded_for_distance,
    *(pytest.param(case, marks=pytest.mark.slow) for case in OTHER_CASES),
)


def tolerances(solution):
    checks = solution.result.verification.checks
    return {check.name: check.tolerance for check in checks if check.name.startswith("condition")}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["scp", pytest.param("nlp", marks=pytest.mark.slow)])
def test_every_way_to_state_a_problem_gives_one_answer(case, method):
    plain, faults = tolerances(case(Way())[0].solve(method)), {}
    for name, way in WAYS.items():
        problem, optimum = case(way)
        solution = problem.solve(method)
        ratios = [tolerance / plain[key] for key, tolerance in tolerances(solution).items()]
        if not (solution.ok and solution.cost - way.constant == pytest.approx(optimum, rel=1e-4)):
            faults[name] = solution.status, solution.cost - way.constant
        elif not all(1 / 3 < ratio < 3 for ratio in ratios):
            faults[name] = ratios
    assert not faults, str(faults)


def test_a_budget_has_a_tolerance_that_follows_what_may_be_spent():
    problem = ocp.Problem("budget")
    v, m = problem.state("v", initial=0), problem.state("m", initial=7000)
    thrust = problem.control("thrust", bounds=(0, 500))
    problem.dynamics({v: thrust / m, m: -thrust / 3000})
    problem.phase("burn", duration=600, intervals=4)
    problem.require(problem.end(m) >= 7000 - 12, name="condition")
    problem.maximize(problem.end(v))
    solution = problem.solve()
    assert solution.ok and solution.cost == pytest.approx(3000 * np.log(7000 / 6988), rel=2e-5)
    assert tolerances(solution)["condition"] == pytest.approx(12e-5, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_flight_that_only_a_curved_condition_places_is_found(method):
    radius, problem = 6.4e6, ocp.Problem("climb")
    r, u = problem.state("r", guess=5e6), problem.control("u")
    problem.dynamics({r: u})
    problem.phase("climb", duration=1, intervals=2)
    problem.require([problem.start(r) ** 2 == radius**2, problem.end(r) ** 2 == (radius + 2) ** 2])
    problem.minimize(ocp.integral(u**2))
    solution = problem.solve(method)
    assert solution.ok and solution.cost == pytest.approx(4, rel=1e-4)
    assert solution.verify().ok


def test_results_files_and_guesses_are_in_the_users_coordinates(tmp_path):
    north, epoch, problem = 5.4e6, 8.5e8, ocp.Problem("far")
    start = problem.parameter("start", north)
    x, u = problem.state("x", initial=start, final=start + 10), problem.control("u")
    problem.dynamics({x: u - 1e5})
    problem.phase("go", times=epoch + np.arange(3.0), hold=ocp.ZeroOrderHold())
    problem.require(x - start <= 20, name="limit", during=(epoch + 0.5, epoch + 1.5))
    problem.uncertainty(initial={x: ocp.Gaussian(0.1)})
    problem.minimize(ocp.integral((u - 1e5) ** 2))
    solution = problem.solve()
    assert solution.ok and (solution.times - epoch).tolist() == [0, 1, 2]
    assert solution["x"] - north == pytest.approx([0, 5, 10], abs=1e-6)
    assert solution.value(x - north, epoch + 0.5) == pytest.approx(2.5, abs=1e-6)
    assert [(burn.time - epoch, burn.value[0] - 1e5) for burn in solution.burns] == [
        pytest.approx((t, 5), abs=1e-6) for t in (0, 1)
    ]
    assert solution.result.phases == {"go": (epoch, epoch + 2)}
    assert solution.monte_carlo(20).cost["mean"] == pytest.approx(50)
    solution.save(tmp_path / "far.ocp")
    loaded = ocp.load(tmp_path / "far.ocp", problem)
    limit = next(check for check in loaded.verify().checks if check.name == "limit")
    assert loaded.ok and (limit.time - epoch, limit.margin) == pytest.approx((1.5, 12.5), abs=1e-3)
    moved = problem.solve(parameters={"start": -north}, guess=loaded)
    assert moved.ok and moved["x"] + north == pytest.approx([0, 5, 10], abs=1e-6)
    with pytest.raises(ocp.ModelError, match="850000003 is outside"):
        solution.value(x, epoch + 3)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_idle_limits_on_a_duration_and_in_conditions_change_nothing(unit):
    problem = ocp.Problem("dash")
    x, v = problem.state("x", initial=0, final=1), problem.state("v", initial=0, final=0)
    u = problem.control("u", bounds=(-1 / unit**2, 1 / unit**2))
    problem.dynamics({x: v, v: u})
    for name in "push", "brake":
        problem.phase(name, duration=ocp.Free(0, 1e20), intervals=1, hold=ocp.ZeroOrderHold())
    problem.require([x <= 1e20, ca.hypot(x, v) <= 1e12])
    problem.require(ocp.integral(u**2) <= 1e20)
    problem.minimize(problem.end(problem.time))
    solution = problem.solve()
    assert solution.ok and solution.cost == pytest.approx(2 * unit, rel=1e-4)


def test_a_landing_is_held_to_its_altitude_and_not_to_the_radius_of_the_planet():
    radius, problem = 1e9, ocp.Problem("landing")
    r, v = problem.state("r", 2, initial=[30, radius + 100]), problem.state("v", 2, initial=[0, -5], final=0)
    u = problem.control("u", 2)
    problem.dynamics({r: v, v: u - 1.6 * radius**2 * r / ca.norm_2(r) ** 3})
    problem.phase("descent", duration=20, intervals=10)
    problem.require(ca.norm_2(r) >= radius, name="condition on the way")
    problem.require(problem.end(ca.norm_2(r)) == radius, name="condition at the end")
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    solution = problem.solve()
    assert solution.ok and solution.cost == pytest.approx(72.2, rel=1e-4)  # 51.2 to hover, 21 to brake
    assert list(tolerances(solution).values()) == pytest.approx([1e-3, 1e-3], rel=0.01)


def test_the_cosine_of_a_right_angle_does_not_set_a_size():
    """Heading north, a small turn rate w moves the vehicle west by w / 2, to first order."""
    problem = ocp.Problem("north")
    west, heading = problem.state("west", initial=0), problem.state("heading", initial=np.pi / 2)
    turn = problem.control("turn", guess=0.1)
    problem.dynamics({west: -ca.cos(heading), heading: turn})
    problem.phase("run", duration=1, intervals=1, hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(25 * turn**2) - problem.end(west))
    solution = problem.solve()
    assert solution.ok and solution.cost == pytest.approx(-1 / 400, rel=1e-4)
