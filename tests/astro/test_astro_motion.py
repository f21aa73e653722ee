"""Relative motion, against differences of absolute flights, closed forms and 50-digit arithmetic."""

import functools
import math
import shutil
import subprocess
from dataclasses import replace
from decimal import Decimal, localcontext

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ocpdsl import astro
from ocpdsl.astro import fitting, gravity
from ocpdsl.model.errors import ModelError

EPOCH = "2027-03-04T05:06:07 UTC"
LOW_FORCES = astro.Forces(j2=True, third_bodies=["moon", "sun"], radiation=0.01)


def low_orbit(forces=LOW_FORCES):
    return astro.Orbit.from_elements(
        6778, 0.002, inclination=0.9, ascending_node=1, epoch=EPOCH, forces=forces
    )


@functools.cache
def gateway_motion():
    return astro.RelativeMotion(astro.gateway(), astro.SunLVLH(at=48), span=72, time_unit="h")


@functools.cache
def low_motion():
    return astro.RelativeMotion(low_orbit(), astro.RTN(), span=24, time_unit="h")


def fly(model, start, times):
    state, time = ca.SX.sym("x", 6), ca.SX.sym("t")
    rate = ca.Function(
        "rate", [time, state], [ca.vertcat(state[3:], model.acceleration(time, state[:3], state[3:]))]
    )
    flight = solve_ivp(
        lambda t, x: rate(t, x).nonzeros(), times[[0, -1]], start, "DOP853", times, rtol=1e-12, atol=1e-13
    )
    return flight.y.T


def lunar(radiation=1.15 * 16 / 15000):
    return astro.Forces(j2=True, third_bodies=["earth", "sun"], radiation=radiation)


MOLNIYA = astro.Orbit.from_elements(
    26600, 0.74, inclination=1.1, true_anomaly=2, forces=astro.Forces(j2=True)
)
MARS_FORCES = astro.Forces(j2=True, third_bodies="sun", radiation=0.02)
MARTIAN = astro.Orbit.from_elements(
    3800, 0.01, inclination=0.5, center="mars", epoch=EPOCH, forces=MARS_FORCES
)
FLIGHTS = {
    "gateway": (astro.gateway(), astro.SunLVLH(at=48), 72, lunar(), [0, -600, 800, 2.5, 30, -20]),
    "other vehicle": (astro.gateway(), astro.Inertial(), 48, lunar(0.05), [1, -6, 8, 0.1, 0, -0.2]),
    "through perilune": (astro.gateway(), astro.LVLH(), 170, lunar(), [10, -6, 8, 0.1, 0.3, -0.2]),
    "backwards": (astro.gateway(), astro.RTN(), -60, lunar(), [10, -6, 8, 0.1, 0.3, -0.2]),
    "low orbit": (low_orbit(), astro.RTN(), 15, LOW_FORCES, [1, -30, 5, 2, -7, 4]),
    "sail in shadow": (low_orbit(), astro.LVLH(), 3, replace(LOW_FORCES, radiation=2), [1, -30, 5, 2, -7, 4]),
    "mars": (MARTIAN, astro.LVLH(), 4, MARS_FORCES, [1, -30, 5, 2, -7, 4]),
    "eccentric": (MOLNIYA, astro.LVLH(), 20, astro.Forces(j2=True), [10, -6, 8, 1, 3, -2]),
}


@pytest.mark.parametrize("case", FLIGHTS)
def test_relative_flight_is_the_difference_of_two_orbits(case):
    orbit, axes, hours, forces, start = FLIGHTS[case]
    span = (min(hours, 0), max(hours, 0))
    motion = astro.RelativeMotion(orbit, axes, span=span, time_unit="h", radiation=forces.radiation)
    state = motion.to_inertial(0, start[:3], start[3:])
    chaser = astro.Orbit(state[:3], state[3:], center=orbit._field.center, epoch=orbit.epoch, forces=forces)
    times = np.linspace(0, hours, 13)
    expected = np.hstack(motion.from_inertial(times, chaser.state(times, "h")))
    assert_allclose(fly(motion, start, times), expected, rtol=0, atol=2e-8 * np.abs(expected).max())


@pytest.mark.parametrize("motion", [gateway_motion, low_motion])
def test_fitted_acceleration_matches_the_forces_at_any_time(motion):
    motion = motion()
    field, hours = motion._orbit._field, np.linspace(0, motion._high, 401)
    target, (rotation, spin, spin_rate) = motion._target(hours)
    offset = np.array([300.0, -200, 100])

    def pull(place):
        central = -field.gm * place / np.linalg.norm(place, axis=1, keepdims=True) ** 3
        return np.einsum(
            "nij,nj->ni", rotation, central + field.perturbation(3600 * hours)(place, target[:, 3:])
        )

    pulled = pull(target[:, :3] + offset @ rotation) - pull(target[:, :3])
    expected = pulled - np.cross(spin, np.cross(spin, offset)) - np.cross(spin_rate, offset)
    found = np.array([motion.acceleration(time, offset, [0, 0, 0]) for time in hours]) / 3600**2
    assert (np.linalg.norm(found - expected, axis=1) < 5e-10 * np.linalg.norm(pulled, axis=1)).all()


@pytest.mark.parametrize("distance", [1e-6, 0.1, 3000])
def test_gravity_difference_loses_no_digits(distance):
    offset, pole = distance * np.array([0.48, -0.6, 0.64]), np.array([0, 0.6, 0.8])
    sources = [(4902.8, np.array([1000.0, 2000, -3000])), (1.3e11, np.array([1e8, -9e7, 4e7]))]

    def exact(values):
        return np.array([Decimal(float(value)) for value in values])

    def pull(shift):
        places = [exact(place) + exact(shift) for _, place in sources]
        total = sum(
            -Decimal(gm) * x / (x @ x).sqrt() ** 3 for (gm, _), x in zip(sources, places, strict=True)
        )
        x, height = places[0], places[0] @ exact(pole)
        return (
            total
            - 10**9 * ((1 - 5 * height**2 / (x @ x)) * x + 2 * height * exact(pole)) / (x @ x).sqrt() ** 5
        )

    with localcontext(prec=50):
        expected = (pull(offset) - pull(0 * offset)).astype(float)
    found = gravity.difference(ca.SX(offset), [(gm, ca.SX(place)) for gm, place in sources], 1e9, ca.SX(pole))
    assert np.linalg.norm(ca.DM(found).full().ravel() - expected) < 1e-14 * np.linalg.norm(expected)


def test_table_has_two_continuous_derivatives():
    def sample(times):
        return np.exp(np.sin(90 * times))[:, None], np.full((len(times), 1), 1e-6)

    time = ca.SX.sym("t")
    (value,) = fitting.fit(sample, 0, 1, time)
    slope = ca.jacobian(value, time)
    function = ca.Function("f", [time], [ca.vertcat(value, slope / 90, ca.jacobian(slope, time) / 90**2)])
    joints = np.arange(1, 1024)[None] / 1024
    assert_allclose(function(joints)[0, :], np.exp(np.sin(90 * joints)), rtol=0, atol=1e-6)
    assert_allclose(function(np.nextafter(joints, 0)), function(joints), rtol=0, atol=1e-11)


def test_sun_axes_are_the_documented_ones():
    axes = [
        gateway_motion().to_inertial(7, row, [0, 0, 0]) - astro.gateway().state(7, "h") for row in np.eye(3)
    ]
    expected = [[-0.863, 0.458, 0.211], [-0.010, 0.403, -0.915], [-0.505, -0.792, -0.343]]
    assert_allclose(np.array(axes)[:, :3], expected, atol=6e-4)


@pytest.mark.parametrize(("axes", "expected"), [(astro.RTN(), [1, 2, 3]), (astro.LVLH(), [2, -3, -1])])
def test_rotating_axes_point_as_named(axes, expected):
    orbit = astro.Orbit.from_elements(7000)
    position, _ = astro.ClohessyWiltshire(orbit, axes).from_inertial(0, orbit.state() + [1, 2, 3, 0, 0, 0])
    assert_allclose(position, expected)


def test_clohessy_wiltshire_has_its_closed_form():
    model = astro.ClohessyWiltshire(astro.Orbit.from_elements(6778), astro.RTN(), time_unit="min")
    rate = 60 * math.sqrt(398600.435507 / 6778**3)
    system = np.array([[*row[3:], *model.acceleration(0, row[:3], row[3:])] for row in np.eye(6)]).T
    angle = 30 * rate
    sine, cosine = math.sin(angle), math.cos(angle)
    expected = [
        [4 - 3 * cosine, 0, 0, sine / rate, 2 * (1 - cosine) / rate, 0],
        [6 * (sine - angle), 1, 0, 2 * (cosine - 1) / rate, (4 * sine - 3 * angle) / rate, 0],
        [0, 0, cosine, 0, 0, sine / rate],
    ]
    assert_allclose(expm(30 * system)[:3], expected, atol=1e-11)


@pytest.mark.parametrize("axes", [astro.RTN(), astro.LVLH()])
def test_nonlinear_motion_tends_to_clohessy_wiltshire(axes):
    orbit, state = astro.Orbit.from_elements(6778, inclination=1), (500, [1, 2, 3], [2e-3, 1e-3, -1e-3])
    linear = astro.ClohessyWiltshire(orbit, axes, length_unit="m").acceleration(*state)
    assert_allclose(
        astro.RelativeMotion(orbit, axes, span=9000, length_unit="m").acceleration(*state), linear, 1e-5
    )


def test_units_only_scale_the_answer():
    metric = astro.RelativeMotion(
        astro.gateway(), astro.SunLVLH(at=48 * 3600), span=72 * 3600, length_unit="m"
    )
    found = metric.acceleration(70 * 3600, [1e3, 2e3, 3e3], [0, 0, 0]) * 3600**2 / 1000
    assert_allclose(found, gateway_motion().acceleration(70, [1, 2, 3], [0, 0, 0]), rtol=1e-9)


def test_halo_is_the_published_orbit_and_closes():
    system, orbit = astro.ThreeBody(), astro.halo()
    start = system.state(orbit)
    assert_allclose(start, [1.0220282130, 0, -0.1821013936, 0, -0.1032709456, 0], rtol=0, atol=2e-8)
    assert orbit.period("d") == pytest.approx(2 / 9 * 29.530589)

    times = np.linspace(0, 1.51119943, 9)
    flight = fly(system, start, times)
    assert_allclose(flight[-1], start, rtol=0, atol=1e-8)
    assert_allclose(flight, system.state(orbit, times), rtol=0, atol=1e-8)
    assert_allclose(flight[6], system.state(astro.halo(phase=0.75)), rtol=0, atol=1e-8)
    assert_allclose([system.jacobi(row[:3], row[3:]) for row in flight], 3.0465, atol=1e-4)


def test_relative_three_body_motion_keeps_the_jacobi_constant():
    system, orbit = astro.ThreeBody(time_unit="h", length_unit="km"), astro.halo(0.3)
    motion = astro.RelativeMotion(orbit, astro.Synodic(), span=60, time_unit="h")
    times = np.linspace(0, 60, 7)
    flight = system.state(orbit, times) + fly(motion, [100, -200, 50, 3, 2, -1], times)
    assert_allclose(
        [system.jacobi(row[:3], row[3:]) for row in flight], system.jacobi(*flight[0].reshape(2, 3)), 1e-10
    )
    assert_allclose(flight, fly(system, flight[0], times), rtol=0, atol=1e-4)


def derivatives(motion, kind=ca.SX):
    """The acceleration, its Jacobian and the Hessian of its sum, in time, position and velocity."""
    point = kind.sym("z", 7)
    value = motion.acceleration(point[0], point[1:4], point[4:])
    return ca.Function("f", [point], [value, ca.jacobian(value, point), ca.hessian(ca.sum1(value), point)[0]])


@pytest.mark.parametrize("motion", [gateway_motion, low_motion])
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_derivatives_match_differences(motion, kind):
    function, point = derivatives(motion(), kind), np.array([12.0, 3, -6, 8, 1, 2, -1])
    value, jacobian, hessian = (part.full() for part in function(point))
    assert_allclose(value.ravel(), motion().acceleration(point[0], point[1:4], point[4:]), rtol=1e-14)
    for index, step in enumerate(1e-4 * np.eye(7)):
        up, down = function(point + step), function(point - step)
        assert_allclose(
            (up[0] - down[0]).T / 2e-4, jacobian[None, :, index], atol=1e-7 * np.abs(jacobian).max()
        )
        assert_allclose(
            ca.sum1(up[1] - down[1]) / 2e-4, hessian[None, index], atol=1e-6 * np.abs(hessian).max()
        )


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("motion", [gateway_motion, low_motion])
def test_generated_code_agrees(motion, tmp_path):
    function, generator = derivatives(motion()), ca.CodeGenerator("f.c")
    generator.add(function)
    generator.generate(f"{tmp_path}/")
    subprocess.run(["cc", "-shared", "-fPIC", "f.c", "-o", "f.so", "-lm"], cwd=tmp_path, check=True)
    compiled, point = ca.external("f", str(tmp_path / "f.so")), [17.3, 3, -6, 8, 1, 2, -1]
    for found, expected in zip(compiled(point), function(point), strict=True):
        assert_allclose(found, expected, rtol=1e-9)
    assert np.isnan(compiled([100, *point[1:]])[0].full()).all()


def test_gateway_acceleration_stays_short_and_needs_no_table():
    function = gateway_motion()._function
    assert function.n_instructions() < 480
    assert not function.find_functions()


@pytest.mark.parametrize("motion", [gateway_motion, low_motion])
def test_time_outside_the_span_is_never_extrapolated(motion):
    motion, time, state = motion(), ca.MX.sym("t"), ([1, 2, 3], [0, 0, 0])
    symbolic = ca.Function("f", [time], [motion.acceleration(time, *state)])
    for inside in -1e-12, 0, motion._high, motion._high + 1e-12:
        assert np.isfinite(motion.acceleration(inside, *state)).all()
    for outside in -1e-3, motion._high + 1e-3, 1e9, math.nan:
        assert np.isnan(symbolic(outside).full()).all()
        with pytest.raises(ModelError, match=r"outside the \w+ ephemeris \(span=\d+\)"):
            motion.acceleration(outside, *state)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: astro.RelativeMotion(astro.gateway, astro.RTN(), span=1), "must be an astro.Orbit"),
        (lambda: astro.RelativeMotion(MOLNIYA, astro.RTN, span=1), "axes must be"),
        (lambda: astro.RelativeMotion(MOLNIYA, astro.RTN(), span=0), "span must be greater than zero"),
        (lambda: astro.RelativeMotion(MOLNIYA, astro.RTN(), span=(2, 1)), "in that order"),
        (lambda: astro.RelativeMotion(MOLNIYA, astro.RTN(), span=1, length_unit="ft"), "length_unit 'ft'"),
        (lambda: astro.RelativeMotion(MOLNIYA, astro.SunLVLH(), span=1), "has no epoch"),
        (lambda: astro.RelativeMotion(MOLNIYA, astro.Synodic(), span=1), "three-body model"),
        (lambda: astro.RelativeMotion(astro.halo(), astro.SunLVLH(), span=1), "has no Sun"),
        (lambda: astro.ClohessyWiltshire(MOLNIYA, astro.RTN()), "eccentricity"),
        (lambda: astro.ClohessyWiltshire(low_orbit(), astro.Inertial()), "hold in RTN"),
        (lambda: astro.ThreeBody().state(astro.gateway()), "Use astro.halo"),
        (lambda: gateway_motion().acceleration(0, ca.MX.sym("r", 2), [0, 0, 0]), "position must have 3"),
        (lambda: gateway_motion().acceleration([0, 1], [0, 0, 1], [0, 0, 0]), "time must be a scalar"),
        (lambda: gateway_motion().to_inertial([0, 1], [0, 0, 1], [0, 0, 0]), "for each of 2 times"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()
