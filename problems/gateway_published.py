"""The Gateway rendezvous as printed, at rest at the hold point, with passive safety until 47.75 h.

The table, the covariance and the signed distance are those of Elango, Vinod, Kitamura, Açıkmeşe, Di Cairano
and Weiss, "Successive Convexification for Passively-Safe Spacecraft Rendezvous on Near Rectilinear Halo
Orbit".
"""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

AXES = ["x", "y", "z"]


def build() -> ocp.Problem:
    problem = ocp.Problem("Gateway rendezvous as published", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[0, -600, 800], final=[0, 0, 0.5], labels=AXES)
    v = problem.state("v", 3, unit="km/h", initial=[2.5, 30, -20], final=0, labels=AXES)
    u = problem.control("u", 3, unit="km/h^2", labels=AXES)

    motion = astro.RelativeMotion(astro.gateway(), astro.SunLVLH(at=48), span=72, time_unit="h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})
    problem.uncertainty(
        initial={r: ocp.Gaussian(33.33), v: ocp.Gaussian(6)},
        actuation={u: ocp.Gaussian(0.5)},
        measurement={
            r: ocp.Gaussian({0: 6.66, 42: 0.08, 46: 0.009, 48: 0.006}),
            v: ocp.Gaussian({0: 0.25, 42: 0.04, 46: 0.03, 48: 0.01}),
        },
        feedback=ocp.FixedTimeOfArrival(r),
        margin="ellipsoid",
        covariance="measured",
        distance="state",
    )

    far = problem.phase("far", times=[0, 30, 38, 42], hold=ocp.Pulse(0.25))
    mid = problem.phase("mid", times=[42, 43, 44, 45, 46], hold=ocp.Pulse(0.25))
    near = problem.phase("near", times=[46, 47.25, 47.5, 47.75, 48], hold=ocp.Pulse(0.125))

    for phase, half_edge in (far, 10), (mid, 1), (near, 0.2):
        drift = ocp.passively_safe(r, avoid=ocp.Box(half_edge), horizon=24)
        # No plan can give the margin to the insertion state, or to a vehicle at rest at the hold point.
        phase.require(drift, probability=0.8, during=(0.125, 47.75), name="passive safety")

    corridor = ocp.Cone(axis=[0, 0, 1], half_angle=math.radians(55))
    problem.require(ocp.inside(r, corridor), probability=0.8, name="approach cone")
    problem.require(ca.norm_inf(u) <= 120, probability=0.8, name="thrust")

    for phase, nearest, farthest in (far, 45, 55), (mid, 3.5, 6.5):
        problem.require(phase.end(r[2]) >= nearest, name="decision point")
        problem.require(phase.end(ca.norm_2(r)) <= farthest, name="decision point")

    problem.minimize(ocp.integral(ca.norm_2(u)) / 3.6, name="delta-v", unit="m/s")
    return problem
