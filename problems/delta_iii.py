"""Launch the greatest mass to a geostationary transfer orbit on a Delta III, in four phases.

The optimum is 7529.712 kg, as in the YAPSS examples.
"""

import math

import casadi as ca
import numpy as np

import ocpdsl as ocp

MU, EARTH_RADIUS, EARTH_SPIN = 3.986012e14, 6_378_145, 7.29211585e-5  # SI, as is all that follows.
DRAG_AREA = 0.5 * 4 * math.pi
LAUNCH_MASS = 301_454
LAUNCH_LATITUDE = math.radians(28.5)
LAUNCH_POSITION = EARTH_RADIUS * np.array([math.cos(LAUNCH_LATITUDE), 0, math.sin(LAUNCH_LATITUDE)])
LAUNCH_VELOCITY = np.cross([0, 0, EARTH_SPIN], LAUNCH_POSITION)

BOOSTER_FLOW, CORE_FLOW, UPPER_FLOW = 17_010 / 75.2, 95_550 / 261, 16_820 / 700
LOWER_STAGES = [  # Name, duration, thrust, mass flow, mass dropped at the end.
    ("six boosters", 75.2, 6 * 628_500 + 1_083_100, 6 * BOOSTER_FLOW + CORE_FLOW, 13_680),
    ("three boosters", 75.2, 3 * 628_500 + 1_083_100, 3 * BOOSTER_FLOW + CORE_FLOW, 6840),
    ("core", 110.6, 1_083_100, CORE_FLOW, 8830),
]


def target_orbit(anomaly: ca.MX | float) -> tuple[ca.MX, ca.MX]:
    """Position and velocity on the transfer orbit at a true anomaly."""
    semi_major_axis, eccentricity = 24_361_140, 0.7308
    inclination, node, argument = np.radians([28.5, 269.8, 130.5])
    ascending = np.array([np.cos(node), np.sin(node), 0])
    pole = np.sin(inclination) * np.cross(ascending, [0, 0, 1]) + [0, 0, np.cos(inclination)]
    perigee = ascending * np.cos(argument) + np.cross(pole, ascending) * np.sin(argument)
    plane = ca.horzcat(perigee, np.cross(pole, perigee))

    semi_latus_rectum = semi_major_axis * (1 - eccentricity**2)
    cos, sin = ca.cos(anomaly), ca.sin(anomaly)
    position = semi_latus_rectum / (1 + eccentricity * cos) * ca.vertcat(cos, sin)
    velocity = math.sqrt(MU / semi_latus_rectum) * ca.vertcat(-sin, eccentricity + cos)
    return plane @ position, plane @ velocity


def scheduled_mass(time: float) -> float:
    """The engines cannot throttle, so the mass depends on time alone."""
    mass = LAUNCH_MASS
    for _, duration, _, flow, dropped in LOWER_STAGES:
        if time <= duration:
            return mass - flow * time
        mass -= flow * duration + dropped
        time -= duration
    return mass - UPPER_FLOW * time


perigee_position, perigee_velocity = (np.ravel(vector.full()) for vector in target_orbit(0.0))

problem = ocp.Problem("Delta III ascent", time_unit="s")
r = problem.state(
    "r",
    3,
    unit="m",
    initial=LAUNCH_POSITION,
    bounds=(-2 * EARTH_RADIUS, 2 * EARTH_RADIUS),
    guess=lambda time: LAUNCH_POSITION if time <= 150.4 else perigee_position,
)
v = problem.state(
    "v",
    3,
    unit="m/s",
    initial=LAUNCH_VELOCITY,
    bounds=(-1e4, 1e4),
    guess=lambda time: LAUNCH_VELOCITY if time <= 150.4 else perigee_velocity,
)
m = problem.state("m", unit="kg", initial=LAUNCH_MASS, bounds=(1000, None), guess=scheduled_mass)
u = problem.control("u", 3, bounds=(-1.1, 1.1), guess=[0, 1, 0])
anomaly = problem.variable("anomaly", unit="rad", bounds=(-math.pi, math.pi), guess=0)

radius = ca.norm_2(r)
wind = v - EARTH_SPIN * ca.vertcat(-r[1], r[0], 0)
airspeed = ca.sqrt(ca.sumsqr(wind) + 1e-6)  # The wind is zero at lift-off, where its norm has no derivative.
drag = -1.225 / 2 * ca.exp((EARTH_RADIUS - radius) / 7200) * DRAG_AREA * airspeed * wind
unpowered = -MU * r / radius**3 + drag / m

problem.dynamics({r: v})
for name, duration, thrust, flow, dropped in LOWER_STAGES:
    stage = problem.phase(name, duration=duration)
    stage.dynamics({v: unpowered + thrust * u / m, m: -flow})
    stage.jump({m: m - dropped})
upper = problem.phase("upper stage", duration=ocp.Free(0, 700, guess=650))
upper.dynamics({v: unpowered + 110_094 * u / m, m: -UPPER_FLOW})

position, velocity = target_orbit(anomaly)
problem.require(ca.norm_2(u) <= 1, name="thrust")
problem.require(radius >= EARTH_RADIUS, name="ground")
problem.require(problem.end(r - position) == 0, name="orbit position")
problem.require(problem.end(v - velocity) == 0, name="orbit velocity")
problem.maximize(problem.end(m), name="mass", unit="kg")
