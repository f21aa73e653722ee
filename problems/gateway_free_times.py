"""The Gateway rendezvous with burn times that the solver chooses, between the fixed decision points."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

AXES = ["x", "y", "z"]


def build(safety: float = 0.8, arrival_speed: float = 0.2, free: bool = True) -> ocp.Problem:
    """`arrival_speed` is in m/s. Without `free`, the times are those of the `gateway` spec."""
    problem = ocp.Problem("Gateway rendezvous with free burn times", time_unit="h")
    position = problem.parameter("position", [0, -600, 800], unit="km")
    velocity = problem.parameter("velocity", [2.5, 30, -20], unit="km/h")
    r = problem.state("r", 3, unit="km", initial=position, final=[0, 0, 0.5], labels=AXES)
    v = problem.state("v", 3, unit="km/h", initial=velocity, labels=AXES)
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
    )

    def phase_of(name: str, times: list[float], pulse: float) -> ocp.Phase:
        inner = [ocp.Free(guess=time) if free else time for time in times[1:-1]]
        return problem.phase(name, times=[times[0], *inner, times[-1]], hold=ocp.Pulse(pulse), spacing=0.25)

    far = phase_of("far", [0, 30, 38, 42], 0.25)
    mid = phase_of("mid", [42, 43, 44, 45, 46], 0.25)
    near = phase_of("near", [46, 47.25, 47.5, 47.75, 48], 0.125)

    for phase, half_edge in (far, 10), (mid, 1), (near, 0.2):
        drift = ocp.passively_safe(r, avoid=ocp.Box(half_edge), horizon=24)
        # The insertion state is given, and misses the margin until the first burn takes effect.
        phase.require(drift, probability=safety, during=(0.125, None), name="passive safety")

    corridor = ocp.Cone(axis=[0, 0, 1], half_angle=math.radians(55))
    problem.require(ocp.inside(r, corridor), probability=0.8, name="approach cone")
    problem.require(ca.norm_inf(u) <= 120, probability=0.8, name="thrust")

    for phase, nearest, farthest in (far, 45, 55), (mid, 3.5, 6.5):
        problem.require(phase.end(r[2]) >= nearest, name="decision point")
        problem.require(phase.end(ca.norm_2(r)) <= farthest, name="decision point")
    problem.require(problem.end(ca.norm_2(v)) <= 3.6 * arrival_speed, name="arrival speed")

    problem.minimize(ocp.integral(ca.norm_2(u)) / 3.6, name="delta-v", unit="m/s")
    return problem
