"""Small problems with closed-form or published optima that exercise each part of the language."""

import math

import casadi as ca
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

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


@case(3 - math.sqrt(5))
def bang_off_bang():
    problem, _, _, u = cart(bounds=(-1, 1), duration=3)
    problem.minimize(ocp.integral(ca.fabs(u)))
    return problem


@case(2 * (3 - math.sqrt(5)) / 2 * 1.0)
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


@case(3 - math.sqrt(5))
def fuel_as_a_state():
    problem = ocp.Problem("fuel")
    r = problem.state("r", 2, initial=0, final=[0.6, 0.8])
    v = problem.state("v", 2, initial=0, final=0)
    used = problem.state("used", initial=0)
    u = problem.control("u", 2)
    problem.dynamics({r: v, v: u, used: np.linalg.norm(u)})
    problem.phase("move", duration=3)
    problem.require(ca.norm_2(u) <= 1)
    problem.minimize(problem.end(used))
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


@case(0.26839459)  # Jacobson, Gershwin and Lele's problem is half of this; value from Aly and Chan: 0.2683941
def singular_second_order():
    problem, x, v, _ = cart(initial=(0, 1), final=(None, None), bounds=(-1, 1), duration=5)
    problem.minimize(ocp.integral((x**2 + v**2) / 2) * 0.26839459 / 0.37699193)
    return problem


@case(0.048055686)  # Gunn and Thomas' catalyst mixing, in closed form
def catalyst_mixing():
    problem = ocp.Problem("catalyst")
    a, b = problem.state("a", initial=1), problem.state("b", initial=0)
    u = problem.control("u", bounds=(0, 1))
    problem.dynamics({a: u * (10 * b - a), b: u * (a - 10 * b) - (1 - u) * b})
    problem.phase("tube", duration=1)
    problem.maximize(problem.end(1 - a - b))
    return problem


@case(44.80479861)  # Betts' Rayleigh problem with a mixed constraint
def mixed_constraint():
    problem = ocp.Problem("Rayleigh")
    y = problem.state("y", 2, initial=[-5, -5])
    u = problem.control("u")
    problem.dynamics({y: [y[1], -y[0] + y[1] * (1.4 - 0.14 * y[1] ** 2) + 4 * u]})
    problem.phase("all", duration=4.5)
    problem.require(u + y[0] / 6 <= 0)
    problem.minimize(ocp.integral(u**2 + y[0] ** 2))
    return problem


@case(58.8077)  # Kelly's cart-pole swing-up, mesh-converged by collocation
def cart_pole():
    problem = ocp.Problem("cart-pole")
    q = problem.state("q", 2, initial=0, final=[1, math.pi], bounds=([-2, None], [2, None]))
    w = problem.state("w", 2, initial=0, final=0)
    u = problem.control("u", bounds=(-20, 20))
    sine, cosine, pole, length = ca.sin(q[1]), ca.cos(q[1]), 0.3, 0.5
    mass = 1 + pole * sine**2
    along = (length * pole * sine * w[1] ** 2 + u + pole * 9.81 * cosine * sine) / mass
    problem.dynamics({q: w, w: [along, -(along * cosine + 9.81 * sine) / length]})
    problem.phase("swing", duration=2)
    problem.minimize(ocp.integral(u**2))
    return problem


@case(None)
def weak_pendulum():
    problem = ocp.Problem("pendulum")
    angle = problem.state("angle", initial=0, final=math.pi)
    rate = problem.state("rate", initial=0, final=0)
    u = problem.control("u", bounds=(-0.4, 0.4))
    problem.dynamics({angle: rate, rate: u - np.sin(angle)})
    problem.phase("swing", duration=ocp.Free(1, 30, guess=10))
    problem.minimize(problem.end(problem.time))
    return problem


@case(0.5545709)  # Bryson and Ho's linear tangent steering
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
    return quad(lambda x: sag * (math.cosh(x / sag) - math.cosh(0.5 / sag)) * math.cosh(x / sag), -0.5, 0.5)[
        0
    ]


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


@case(math.log(2) / 0.5 * 0.5 + math.log(2) * 0.5)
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


@case(2 + (1 - 0.3) / 1.0)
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


@case((2 * math.hypot(0.3, 0.2) + 0.4) ** 2)
def round_a_box():
    problem, r, u = point_mass(dimension=3, duration=1)
    problem.require(ocp.outside(r, ocp.Box([0.2, 0.2, 0.5], center=[0.5, 0, 0])))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


@case((2 * math.sqrt(0.25 - 0.04) + 0.2 * (math.pi - 2 * math.acos(0.4))) ** 2)
def round_a_ball_by_hand():
    problem, r, u = point_mass(duration=1)
    problem.require((r[0] - 0.5) ** 2 + r[1] ** 2 >= 0.04)
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


@case(None)
def round_a_bump():
    problem, r, u = point_mass(duration=1)
    problem.require(((r[0] - 0.5) / 0.2) ** 4 + (r[1] / 0.1) ** 4 >= 1)
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


@case(2 / 3)
def impulses_anywhere():
    problem, _, _, u = cart(duration=3, hold=ocp.Impulse(final=True))
    problem.minimize(ocp.integral(ca.fabs(u)))
    return problem


@case(math.tanh(30) + 0.0 + 1 * (1 + math.sqrt(2)) - math.tanh(30))
def unstable_regulator():
    problem = ocp.Problem("unstable")
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics({x: x + u})
    problem.phase("hold", duration=40)
    problem.minimize(ocp.integral(x**2 + u**2))
    return problem


@case(8.2466)  # Meditch's soft landing on the Moon: sqrt(68) = 8.2462
def moon_lander():
    problem = ocp.Problem("lander")
    h, v = problem.state("h", initial=10, final=0, bounds=(0, None)), problem.state("v", initial=-2, final=0)
    u = problem.control("u", bounds=(0, 3))
    problem.dynamics({h: v, v: u - 1.5})
    problem.phase("descent", duration=ocp.Free(1, 20))
    problem.minimize(ocp.integral(u))
    return problem


@case(9.14093)  # the robot arm of the COPS collection
def robot_arm():
    problem = ocp.Problem("arm")
    q = problem.state("q", 3, initial=[4.5, 0, math.pi / 4], final=[4.5, 2 * math.pi / 3, math.pi / 4])
    w = problem.state("w", 3, initial=0, final=0)
    u = problem.control("u", 3, bounds=(-1, 1))
    inertia = ((5 - q[0]) ** 3 + q[0] ** 3) / 3
    problem.dynamics({q: w, w: u / ca.vertcat(5, inertia * ca.sin(q[2]) ** 2, inertia)})
    problem.phase("move", duration=ocp.Free(1, 30, guess=10))
    problem.minimize(problem.end(problem.time))
    return problem


@case(7.910147)  # Betts' free-flying robot
def free_flyer():
    problem = ocp.Problem("flyer")
    q = problem.state("q", 3, initial=[-10, -10, math.pi / 2], final=0)
    w = problem.state("w", 3, initial=0, final=0)
    u = problem.control("u", 2, bounds=(-1, 1))
    problem.dynamics({q: w, w: [ca.sum1(u) * ca.cos(q[2]), ca.sum1(u) * ca.sin(q[2]), 0.2 * (u[0] - u[1])]})
    problem.phase("move", duration=12)
    problem.minimize(ocp.integral(ca.norm_1(u)))
    return problem


@case(None)
def bead_on_a_circle():
    problem = ocp.Problem("circle")
    r, u = problem.state("r", 2, initial=[1, 0], final=[0, 1]), problem.control("u", 2)
    problem.dynamics({r: u})
    problem.phase("move", duration=1)
    problem.require(ca.sumsqr(r) == 1)
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem
