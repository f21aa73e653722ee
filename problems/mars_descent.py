"""Land on Mars with the least fuel, on engines that cannot shut down.

Açıkmeşe and Ploen (2007) give 387.9 kg at 72 s, and 390.4 kg at 75 s when the lander stays above ground.
"""

import math

import casadi as ca

import ocpdsl as ocp

GRAVITY = 3.7114  # m/s^2
WET_MASS, DRY_MASS = 1905, 1505  # kg
CANT = math.cos(math.radians(27))
FULL_THRUST = 6 * 3100 * CANT  # N
EXHAUST_SPEED = 225 * 9.807 * CANT  # m/s


def build(ground: bool = False, glide_slope: float = 0.0, final_time: float | None = None) -> ocp.Problem:
    """`ground` keeps the altitude positive, and `glide_slope` the elevation from the site above that many
    degrees. `final_time` is in seconds, and free by default.
    """
    problem = ocp.Problem("Mars powered descent", time_unit="s")
    r = problem.state("r", 2, unit="m", initial=[1500, 2000], final=[0, 0])  # Altitude, downrange.
    v = problem.state("v", 2, unit="m/s", initial=[-75, 100], final=[0, 0])
    m = problem.state("m", unit="kg", initial=WET_MASS, bounds=(DRY_MASS, None), guess=(WET_MASS, DRY_MASS))
    thrust = problem.control("thrust", 2, unit="N", guess=[8000, 0])
    # Lossless convexification: the limits bind a slack, which equals the thrust's size at the optimum.
    level = problem.control("level", unit="N", bounds=(0.3 * FULL_THRUST, 0.8 * FULL_THRUST), guess=8000)

    problem.dynamics({r: v, v: thrust / m - ca.vertcat(GRAVITY, 0), m: -level / EXHAUST_SPEED})
    problem.phase("descent", duration=ocp.Free(40, 120, guess=80) if final_time is None else final_time)
    problem.require(ca.norm_2(thrust) <= level, name="thrust")
    if ground:
        problem.require(r[0] >= 0, name="ground")
    if glide_slope:
        problem.require(math.tan(math.radians(glide_slope)) * ca.fabs(r[1]) <= r[0], name="glide slope")
    problem.minimize(WET_MASS - problem.end(m), name="fuel", unit="kg")
    return problem
