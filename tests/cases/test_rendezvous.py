"""Rendezvous scenarios with no guess. Each must verify within 5% of the best cost known."""

import math

import casadi as ca
import pytest

import ocpdsl as ocp
from ocpdsl import astro

from .solved import METHODS, solved

pytestmark = pytest.mark.parametrize("method", METHODS)


@pytest.mark.slow
def test_safety_ellipse(method: str) -> None:
    """Enter a centred 200 x 400 x 200 m safety ellipse at any phase, from 5 km behind."""
    client = astro.Orbit.from_elements(7078, inclination=math.radians(98.2))
    orbit = client.period()
    n = 2 * math.pi / orbit
    motion = astro.ClohessyWiltshire(client, astro.RTN(), length_unit="m")

    problem = ocp.Problem("Safety ellipse entry", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, -5000, 0])
    v = problem.state("v", 3, unit="m/s", initial=[0, 0, 0])
    u = problem.control("u", 3, unit="m/s")
    angle = problem.variable("angle", unit="rad")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})
    problem.phase("entry", duration=3 * orbit, intervals=12, hold=ocp.Impulse(final=True))

    c, s = ca.cos(angle), ca.sin(angle)
    problem.require(problem.end(r) == 200 * ca.vertcat(-c, 2 * s, s), name="on the ellipse")
    problem.require(problem.end(v) == 200 * n * ca.vertcat(s, 2 * c, c), name="along the ellipse")
    problem.require(
        ocp.passively_safe(r, avoid=ocp.Ellipsoid([100, 200, 100]), horizon=3 * orbit), name="keep-out"
    )
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    assert solved(problem, method).cost <= 1.05 * 0.294778


@pytest.mark.slow
def test_eccentric_rendezvous(method: str) -> None:
    """Five burns at free times, from 15 km to 300 m behind a target with e = 0.3 and J2."""
    target = astro.Orbit.from_elements(
        10_000,
        0.3,
        inclination=math.radians(28.5),
        true_anomaly=math.radians(30),
        forces=astro.Forces(j2=True),
    )
    orbit = target.period()
    motion = astro.RelativeMotion(target, astro.RTN(), span=3 * orbit, length_unit="m")

    problem = ocp.Problem("Eccentric rendezvous", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-1000, -15_000, 500], final=[0, -300, 0])
    v = problem.state("v", 3, unit="m/s", initial=[0, 1.5, 0], final=[0, 0, 0])
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    burns = [ocp.Free(0, 2 * orbit) for _ in range(3)]
    problem.phase("transfer", times=[0, *burns, 2 * orbit], spacing=600, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(100), horizon=orbit), name="keep-out sphere")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    assert solved(problem, method).cost <= 1.05 * 3.5121


@pytest.mark.slow
def test_lunar_ascent_rendezvous(method: str) -> None:
    """An ascent stage that loses mass closes from below a lunar orbiter, passively safe."""
    forces = astro.Forces(j2=True, third_bodies=["earth", "sun"])
    orbiter = astro.Orbit.from_elements(
        1838,
        0.002,
        inclination=math.radians(85),
        center="moon",
        epoch="2028-09-01T00:00:00 UTC",
        forces=forces,
    )
    orbit = orbiter.period()
    motion = astro.RelativeMotion(orbiter, astro.LVLH(), span=3.5 * orbit, length_unit="m")

    problem = ocp.Problem("Low lunar orbit rendezvous", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-120_000, 2000, 19_000], final=[-500, 0, 0])
    v = problem.state("v", 3, unit="m/s", initial=[20, 0, -1.3], final=[0, 0, 0])
    m = problem.state("m", unit="kg", initial=2600, bounds=(2400, None))
    thrust = problem.control("thrust", 3, unit="N")
    level = ca.norm_2(thrust)
    problem.dynamics(
        {r: v, v: motion.acceleration(problem.time, r, v) + thrust / m, m: -level / (290 * 9.80665)}
    )

    problem.phase("transfer", duration=1.4 * orbit, intervals=7, hold=ocp.Pulse(60))
    problem.phase("braking", duration=600, intervals=4, hold=ocp.ZeroOrderHold())
    problem.require(level <= 880, name="thrust")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(200), horizon=2 * orbit), name="keep-out sphere")
    problem.minimize(2600 - problem.end(m), name="propellant", unit="kg")
    assert solved(problem, method).cost <= 1.05 * 6.88962
