"""Small problems whose optima have closed forms, across the parts of the language."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve

import ocpdsl as ocp

CASES = {}


def case(optimum):
    def register(build):
        CASES[build.__name__] = (build, optimum)
        return build

    return register


def cart(final=(1, 0), bounds=None, initial=(0, 0), **phase):
    problem = ocp.Problem("cart")
    x = problem.state("x", initial=initial[0], final=final[0])
    v = problem.state("v", initial=initial[1], final=final[1])
    u = problem.control("u", bounds=bounds)
    problem.dynamics({x: v, v: u})
    problem.phase("move", **phase)
    return problem, x, v, u


def point_mass(length=1.0, dimension=2, **phase):
    problem = ocp.Problem("point mass")
    r = problem.state("r", dimension, initial=0, final=length * np.eye(dimension)[0])
    u = problem.control("u", dimension)
    problem.dynamics({r: u})
    problem.phase("move", **phase)
    return problem, r, u


@case(math.sqrt(2 * (1 + 1 / 2.7)))
def bang_bang():
    problem, *_ = cart(bounds=(-2.7, 1), duration=ocp.Free(0.1, 10))
    problem.minimize(problem.end(problem.time))
    return problem


@case(math.sqrt(2 * (1 + 1 / 2.7)))
def bang_bang_held():
    problem, *_ = cart(bounds=(-2.7, 1), duration=ocp.Free(), hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(1))
    return problem


@case(1 + 2 * math.sqrt(1.5))
def bang_bang_that_must_first_turn_back():
    """Stopping as fast as possible is a local minimum of the violation."""
    problem, *_ = cart(initial=(1, 1), final=(0, 0), bounds=(-1, 1), duration=ocp.Free(0.1, 20))
    problem.minimize(problem.end(problem.time))
    return problem


@case(2 + 2 * math.sqrt(12))
def bang_bang_from_too_short_a_guess():
    problem, *_ = cart(initial=(10, 2), final=(0, 0), bounds=(-1, 1), duration=ocp.Free())
    problem.minimize(problem.end(problem.time))
    return problem


def cycloid_time(width, depth, gravity):
    angle = brentq(lambda a: (a - math.sin(a)) / (1 - math.cos(a)) - width / depth, 0.1, 6)
    return angle * math.sqrt(depth / (1 - math.cos(angle)) / gravity)


@case(cycloid_time(2, 2, 9.81))
def brachistochrone_with_an_unbounded_angle_in_degrees():
    problem = ocp.Problem("bead")
    r, speed = problem.state("r", 2, initial=0, final=[2, -2]), problem.state("speed", initial=0)
    slope = problem.control("slope") * (math.pi / 180)
    problem.dynamics({r: speed * ca.vertcat(ca.sin(slope), -ca.cos(slope)), speed: 9.81 * ca.cos(slope)})
    problem.phase("slide", duration=ocp.Free())
    problem.minimize(problem.end(problem.time))
    return problem


def zermelo_time(start):
    """By shooting on Zermelo's law for this current: the heading turns at the square of its cosine."""

    def rates(_, z):
        return math.cos(z[2]) - z[1], math.sin(z[2]), math.cos(z[2]) ** 2

    def miss(unknowns):
        return solve_ivp(rates, (0, unknowns[1]), [*start, unknowns[0]], rtol=1e-10, atol=1e-12).y[:2, -1]

    return fsolve(miss, [1.8, 5.5])[1]


@case(zermelo_time([3.66, -1.86]))
def zermelo_with_a_heading_guessed_the_wrong_way():
    problem = ocp.Problem("boat")
    r, heading = problem.state("r", 2, initial=[3.66, -1.86], final=0), problem.control("heading")
    problem.dynamics({r: ca.vertcat(ca.cos(heading) - r[1], ca.sin(heading))})
    problem.phase("cross", duration=ocp.Free(1, 20))
    problem.minimize(problem.end(problem.time))
    return problem


@case(2 * 4 * 5**3 / (9 * 10))
def skimming_a_planet():
    """Bryson and Denham's problem, 10 m above a ground that is far from the origin."""
    radius = 1737400
    problem, x, _, u = cart(initial=(radius + 10, -5), final=(radius + 10, 5), duration=15)
    problem.require(x >= radius)
    problem.minimize(ocp.integral(u**2))
    return problem


@case(4 / (1 + 3 * math.exp(5)))
def free_end_where_a_constant_guess_runs_away():
    problem = ocp.Problem("decay")
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics({x: 2.5 * (-x + x * u - u**2)})
    problem.phase("run", duration=2)
    problem.maximize(problem.end(x))
    return problem


@case(10 * math.log(0.1))
def logarithm_of_a_control_guessed_at_its_bound():
    problem = ocp.Problem("cake")
    cake, bite = problem.state("cake", initial=1, final=0), problem.control("bite", bounds=(0, None))
    problem.dynamics({cake: -bite})
    problem.phase("eat", duration=10)
    problem.maximize(ocp.integral(ca.log(bite)))
    return problem


@case(math.pi)
def half_an_orbit_whose_straight_line_meets_the_centre():
    """Coasting arrives on time, so only the constant is left of the cost."""
    problem = ocp.Problem("orbit")
    r = problem.state("r", 2, initial=[1, 0], final=[-1, 0])
    v, u = problem.state("v", 2, initial=[0, 1], final=[0, -1]), problem.control("u", 2)
    problem.dynamics({r: v, v: u - r / ca.norm_2(r) ** 3})
    problem.phase("coast", duration=math.pi)
    problem.minimize(ocp.integral(1 + ca.sumsqr(u)))
    return problem


@case(3 - math.sqrt(5))
def bang_off_bang():
    problem, _, _, u = cart(bounds=(-1, 1), duration=3)
    problem.minimize(ocp.integral(ca.fabs(u)))
    return problem


@case(3 - math.sqrt(5))
def fuel_in_the_plane():
    problem = ocp.Problem("fuel")
    r = problem.state("r", 2, initial=0, final=[0.6, 0.8])
    v = problem.state("v", 2, initial=0, final=0)
    u = problem.control("u", 2)
    problem.dynamics({r: v, v: u})
    problem.phase("move", duration=3)
    problem.require(ca.sumsqr(u) <= 1)
    problem.minimize(ocp.integral(ca.sqrt(ca.sumsqr(u))))
    return problem


@case(1 / 3)
def singular_arc():
    problem = ocp.Problem("singular")
    x = problem.state("x", initial=1)
    u = problem.control("u", bounds=(-1, 1))
    problem.dynamics({x: u})
    problem.phase("all", duration=2.3)
    problem.minimize(ocp.integral(x**2))
    return problem


def _steering_time():
    """The best direction has tan(angle) linear in time, from angle to -angle (the linear tangent law)."""

    def height(angle):
        time = 0.45 * math.tan(angle) / math.asinh(math.tan(angle))
        slope = lambda t: math.tan(angle) * (1 - 2 * t / time)  # noqa: E731
        return quad(lambda t: 100 * (time - t) * slope(t) / math.hypot(1, slope(t)), 0, time)[0], time

    return height(brentq(lambda angle: height(angle)[0] - 5, 0.1, 1.5))[1]


@case(_steering_time())
def unit_direction():
    problem = ocp.Problem("steering")
    r = problem.state("r", 2, initial=0, final=[None, 5])
    v = problem.state("v", 2, initial=0, final=[45, 0])
    u = problem.control("u", 2, guess=[1, 0])
    problem.dynamics({r: v, v: 100 * u})
    problem.phase("burn", duration=ocp.Free(0.1, 3, guess=1))
    problem.require(ca.sumsqr(u) == 1)
    problem.minimize(problem.end(problem.time))
    return problem


def _chain_energy():
    sag = brentq(lambda a: 2 * a * math.sinh(0.5 / a) - 1.5, 0.05, 5)
    top = math.cosh(0.5 / sag)
    return quad(lambda x: sag * (math.cosh(x / sag) - top) * math.cosh(x / sag), -0.5, 0.5)[0]


@case(_chain_energy())
def hanging_chain():
    problem = ocp.Problem("chain")
    y = problem.state("y", initial=0, final=0)
    slope = problem.control("slope")
    problem.dynamics({y: slope})
    problem.phase("span", duration=1)
    problem.require(ocp.integral(ca.sqrt(1 + slope**2)) == 1.5)
    problem.minimize(ocp.integral(y * ca.sqrt(1 + slope**2)))
    return problem


@case(math.pi / 2)
def periodic_tracking():
    problem = ocp.Problem("periodic")
    x, u = problem.state("x"), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("cycle", duration=2 * math.pi)
    problem.require(problem.start(x) == problem.end(x))
    problem.minimize(ocp.integral((x - np.sin(problem.time)) ** 2 + u**2))
    return problem


@case(4.0)
def least_peak():
    problem, _, _, u = cart(duration=1)
    peak = problem.variable("peak")
    problem.require(ca.fabs(u) <= peak)
    problem.minimize(peak)
    return problem


@case(12 ** (1 / 3))
def energy_budget():
    problem, _, _, u = cart(duration=ocp.Free(0.1, 10))
    problem.require(ocp.integral(u**2) <= 1)
    problem.minimize(problem.end(problem.time))
    return problem


@case(math.sqrt(12))
def root_of_an_integral():
    problem, _, _, u = cart(duration=1)
    problem.minimize(ca.sqrt(ocp.integral(u**2)))
    return problem


@case(1.5 * math.log(2))
def speed_table():
    problem = ocp.Problem("table")
    x, u = problem.state("x", initial=0, final=1.5), problem.control("u", bounds=(0, 1))
    limit = ca.interpolant("limit", "linear", [[0, 1, 1.5, 3]], [1, 2, 1, 1])
    problem.dynamics({x: u * limit(x)})
    problem.phase("drive", duration=ocp.Free(0.1, 5))
    problem.minimize(problem.end(problem.time))
    return problem


@case(math.pi / 2)
def no_control():
    problem = ocp.Problem("quarter swing")
    x, v = problem.state("x", initial=1, final=0), problem.state("v", initial=0)
    problem.dynamics({x: v, v: -x})
    problem.phase("swing", duration=ocp.Free(0.5, 3))
    problem.minimize(problem.end(problem.time))
    return problem


@case(2.7)
def slow_start():
    problem = ocp.Problem("window")
    x, u = problem.state("x", initial=0, final=1), problem.control("u", bounds=(0, 1))
    problem.dynamics({x: u})
    problem.phase("drive", duration=ocp.Free(0.5, 10))
    problem.require(x <= 0.3, during=(None, 2))
    problem.minimize(problem.end(problem.time))
    return problem


@case(2 * math.sqrt(0.25 - 0.04) + 0.2 * (math.pi - 2 * math.acos(0.4)))
def round_a_ball():
    problem, r, u = point_mass(duration=1)
    problem.require(ocp.outside(r, ocp.Ball(0.2, center=[0.5, 0])))
    problem.minimize(ca.sqrt(ocp.integral(ca.sumsqr(u))))
    return problem


@case((2 * math.sqrt(0.25 - 0.04) + 0.2 * (math.pi - 2 * math.acos(0.4))) ** 2)
def round_a_ball_by_hand():
    problem, r, u = point_mass(duration=1)
    problem.require((r[0] - 0.5) ** 2 + r[1] ** 2 >= 0.04)
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


@case(2 / 3)
def impulses_anywhere():
    problem, _, _, u = cart(duration=3, hold=ocp.Impulse(final=True))
    problem.minimize(ocp.integral(ca.fabs(u)))
    return problem


@case(1 + math.sqrt(2))  # the Riccati equation at rest
def unstable_regulator():
    problem = ocp.Problem("unstable")
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics({x: x + u})
    problem.phase("hold", duration=40)
    problem.minimize(ocp.integral(x**2 + u**2))
    return problem


@case(math.sqrt(68))  # free fall, then full thrust: 2 sqrt(v^2 / 2 + 1.5 h) at the start
def moon_lander():
    problem = ocp.Problem("lander")
    h, v = problem.state("h", initial=10, final=0, bounds=(0, None)), problem.state("v", initial=-2, final=0)
    u = problem.control("u", bounds=(0, 3))
    problem.dynamics({h: v, v: u - 1.5})
    problem.phase("descent", duration=ocp.Free(1, 20))
    problem.minimize(ocp.integral(u))
    return problem


@case((math.pi / 2) ** 2)
def bead_on_a_circle():
    problem = ocp.Problem("circle")
    r, u = problem.state("r", 2, initial=[1, 0], final=[0, 1]), problem.control("u", 2)
    problem.dynamics({r: u})
    problem.phase("move", duration=1)
    problem.require(ca.sumsqr(r) == 1)
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


@pytest.mark.parametrize("method", ["scp", "nlp"])
@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_reached(name, method):
    build, optimum = CASES[name]
    solution = build().solve(method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(optimum, rel=1e-4)
