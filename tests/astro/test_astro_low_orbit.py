"""Drag, shadow, lighting and relative elements.

Numbers marked "brahe" come from brahe 1.8.0, with no Earth orientation, F10.7 = 150, Ap = 15 and the Sun of
ERFA's epv00. Its flights are of the absolute states, by SciPy's DOP853.
"""

import functools
import math
import pickle

import casadi as ca
import erfa
import numpy as np
import pymsis
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ocpdsl import astro
from ocpdsl.model.errors import ModelError
from ocpdsl.specs import load_problem

EPOCH = "2027-03-04T12:00:00 UTC"
TARGET = [
    5.175937194952,
    5616.364301710736,
    3818.505196646994,
    -5.763932099856,
    -2.835045214915,
    4.181709222645,
]
CHASER = [
    6.695589607661,
    5616.641096545975,
    3817.712657717941,
    -5.764058780537,
    -2.833683460418,
    4.18292305688,
]


def orbit(state=TARGET, epoch=EPOCH, **forces):
    forces = astro.Forces(gm=398600.4415, **forces)
    return astro.Orbit(state[:3], state[3:], center="earth", epoch=epoch, forces=forces)


@functools.cache
def motion(axes=astro.RTN):
    return astro.RelativeMotion(orbit(drag=0.005), axes(), span=16200, length_unit="m", drag=0.02)


def fly(model, start, end):
    def rate(time, state):
        return np.r_[state[3:], model.acceleration(time, state[:3], state[3:])]

    return solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]


def test_differential_drag_agrees_with_brahe():
    assert_allclose(fly(motion(), np.zeros(6), 16200)[:3], [-28.80, 451.34, -0.1343], rtol=0.015)


def test_radiation_pressure_with_shadow_agrees_with_brahe():
    sail = astro.RelativeMotion(orbit(), astro.RTN(), span=16200, length_unit="m", radiation=0.05)
    assert_allclose(fly(sail, np.zeros(6), 16200)[:3], [-2.62464, 4.24565, -0.65898], rtol=5e-4)


def test_lighting_agrees_with_brahe():
    model = astro.RelativeMotion(orbit(), astro.RTN(), span=5600, length_unit="m")
    assert_allclose(model.sun_direction(1000), [-0.73961288, -0.03946857, 0.67187425], rtol=0, atol=5e-8)
    times = [0, 76, 79, 82, 85, 1000, 2002.75, 2005.75, 2008.75, 2011.75, 4000]
    hidden = [0, 0, 0.199, 0.507, 0.812, 1, 0.997, 0.785, 0.476, 0.174, 0]
    assert_allclose([model.eclipse(time) for time in times], hidden, rtol=0, atol=0.041)
    # A chaser three seconds ahead on the same orbit sees what the target will.
    ahead, _ = model.from_inertial(79, orbit().state(82))
    assert model.eclipse(79, ahead) == pytest.approx(model.eclipse(82), abs=1e-3)


def test_the_sun_is_on_the_z_of_its_own_axes():
    model = astro.RelativeMotion(astro.gateway(), astro.SunLVLH(at=48), span=72, time_unit="h")
    assert_allclose(model.sun_direction(48), [0, 0, 1], rtol=0, atol=3e-8)
    assert model.eclipse(48) == 0


@pytest.mark.parametrize(("f107", "ap"), [(70, 3), (150, 15), (250, 100)])
def test_density_follows_nrlmsise(f107, ap):
    random, count = np.random.default_rng(0), 500
    longitude, latitude = random.uniform(-np.pi, np.pi, count), np.arcsin(random.uniform(-1, 1, count))
    height, seconds = np.geomspace(150, 3000, count), random.integers(0, 86400, count)
    to_fixed = erfa.c2t06a(2461469.0, seconds / 86400, 2461469.0, seconds / 86400, 0, 0)
    places = erfa.trxp(to_fixed, erfa.gd2gc(1, longitude, latitude, 1000 * height)) / 1000
    found = orbit(drag=0.01, f107=f107, ap=ap)._field.air.log_density(seconds, places)

    def errors(**options):
        dates, flux = np.datetime64("2027-03-04T12:00:00") + seconds, np.full(count, f107)
        where = np.degrees(longitude), np.degrees(latitude), height
        density = pymsis.calculate(dates, *where, flux, flux, np.full((count, 7), ap), version=0, **options)
        return found - np.log(density[:, 0])

    assert np.abs(errors(all_ut_effects=0)).max() < 0.05
    assert np.sqrt(np.mean(errors() ** 2)) < 0.06


def test_the_air_turns_with_the_earth():
    """King-Hele: a circular orbit sinks at B rho sqrt(GM a) (1 - a w cos i / v)^2."""
    speed = math.sqrt(398600.435507 / 6778)
    for inclination in 0, math.pi:
        falling = astro.Orbit.from_elements(6778, inclination=inclination, forces=astro.Forces(drag=0.01))
        density = math.exp(falling._field.air.log_density(np.zeros(1), falling.state()[None, :3])[0])
        assert 2e-12 < density < 5e-12
        wind = (1 - 6778 * 7.292115e-5 * math.cos(inclination) / speed) ** 2
        radius, final = np.linalg.norm(falling.state(6000).reshape(2, 3), axis=1)
        loss = 6778 - 1 / (2 / radius - final**2 / 398600.435507)
        assert loss == pytest.approx(0.01 * density * 1000 * 6778 * speed * wind * 6000, rel=2e-3)


@pytest.mark.parametrize("axes", [astro.LVLH(), astro.Inertial()])
@pytest.mark.parametrize(("offset", "share"), [([0.1, -1, 0.3], 1e-4), ([60, -70, 25], 1e-2)])
def test_relative_drag_is_the_difference_of_two_drags(axes, offset, share):
    target = orbit(j2=True, drag=0.005)
    model = astro.RelativeMotion(target, axes, span=100, time_unit="min")
    speed, times = [0.5, 3, -1], np.linspace(0, 100, 23)
    chaser = model.to_inertial(times, np.tile(offset, (23, 1)), np.tile(speed, (23, 1)))
    expected = 0.02 * 60**2 * target._field.air.drag(60 * times, chaser[:, :3], chaser[:, 3:])
    for time, turn, pull in zip(times, model._target(times)[1].rotation, expected, strict=True):
        found = model.acceleration(time, offset, speed, drag=0.02) - model.acceleration(
            time, offset, speed, drag=0
        )
        assert np.linalg.norm(found - turn @ pull) < share * np.linalg.norm(pull)


def test_relative_flight_with_drag_is_the_difference_of_two_orbits():
    start, end = (
        np.hstack(motion().from_inertial(time, orbit(CHASER, drag=0.02).state(time))) for time in (0, 16200)
    )
    assert_allclose(fly(motion(), start, 16200), end, rtol=0, atol=0.01)


def test_like_vehicles_at_one_place_stay_together():
    twin = astro.RelativeMotion(orbit(j2=True, drag=0.02, radiation=0.02), astro.LVLH(), span=200)
    assert np.abs([twin.acceleration(time, [0, 0, 0], [0, 0, 0]) for time in range(0, 200, 7)]).max() < 1e-24


@pytest.mark.parametrize("axes", [astro.RTN, astro.LVLH, astro.Inertial])
def test_relative_elements_agree_with_brahe(axes):
    found = motion(axes).relative_elements(0, *motion(axes).from_inertial(0, CHASER))
    # It measures each eccentricity vector from the vehicle's own node, which adds e diy cot i = 0.17 m.
    assert_allclose(found, [20, -1528.628, 110.612, 219.990, 339.900, -213.002], rtol=0, atol=0.18)
    assert found[0] == pytest.approx(20, abs=1e-4)


def test_relative_elements_of_an_eccentric_orbit_agree_with_brahe():
    target = [
        11717.523663622,
        33037.009134976,
        15698.461171989,
        -0.928762343157,
        0.570241431516,
        2.140859736951,
    ]
    chaser = [
        11718.049764078,
        33036.688070549,
        15699.192272773,
        -0.928627588516,
        0.570266130521,
        2.140927965174,
    ]
    model = astro.RelativeMotion(orbit(target), astro.LVLH(), span=60, length_unit="m")
    found = model.relative_elements(0, *model.from_inertial(0, chaser))
    assert_allclose(found, [300, -1862, 14.635, -715.588, 1330, 0], rtol=0, atol=0.05)


@pytest.mark.parametrize("inclination", [0, 1, math.pi])
def test_only_the_mean_longitude_changes_in_keplerian_flight(inclination):
    target = astro.Orbit.from_elements(7000, 0.02, inclination=inclination)
    model, start = astro.RelativeMotion(target, astro.RTN(), span=4000), [0.3, -1, 0.2, 1e-4, -5e-4, 2e-4]
    end = fly(model, start, 4000)
    before, after = (
        model.relative_elements(0, start[:3], start[3:]),
        model.relative_elements(4000, end[:3], end[3:]),
    )
    drift = 7000 * ((1 + before[0] / 7000) ** -1.5 - 1) * 2 * math.pi * 4000 / target.period()
    assert after[1] - before[1] == pytest.approx(drift, abs=1e-5)  # a di^2, from projecting on one plane
    assert_allclose(np.delete(after - before, 1), 0, rtol=0, atol=1e-8)


def test_expressions_match_numbers_and_stay_finite_far_away():
    model, point = pickle.loads(pickle.dumps(motion())), ca.MX.sym("z", 8)

    def quantities(z):
        time, position, velocity = z[0], z[1:4], z[4:7]
        return ca.vertcat(
            model.acceleration(time, position, velocity, drag=z[7]),
            model.sun_direction(time),
            model.eclipse(time, position),
            model.relative_elements(time, position, velocity),
        )

    value = quantities(point)
    function = ca.Function("f", [point], [value, ca.jacobian(value, point)]).expand()
    near, underground = [80, 100, -900, 50, 0.1, 0, 0, 0.03], [80, -1e6, 0, 0, 0, 0, 0, 0.03]
    assert_allclose(function(near)[0], quantities(near), rtol=1e-12)
    assert all(np.isfinite(part.full()).all() for part in function(underground))
    assert np.isnan(function([1e5, *near[1:]])[0].full()).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: astro.Forces(drag=-1), "drag must be zero or more"),
        (lambda: astro.Forces(f107=1.5e-20), "f107 must be from 60 to 300"),
        (lambda: astro.gateway(astro.Forces(drag=0.01)), "only about the Earth, not the Moon"),
        (
            lambda: astro.RelativeMotion(astro.gateway(), astro.RTN(), span=1, drag=0.01),
            "only about the Earth",
        ),
        (
            lambda: astro.Orbit.from_elements(6510, forces=astro.Forces(drag=0.05)).state(1, "d"),
            "below 100 km",
        ),
        (
            lambda: astro.RelativeMotion(astro.Orbit.from_elements(6450), astro.RTN(), span=1, drag=1),
            "to 72 km",
        ),
        (
            lambda: astro.RelativeMotion(orbit(), astro.RTN(), span=1).acceleration(0, 1, 1, drag=1),
            "no atmosph",
        ),
        (lambda: astro.RelativeMotion(orbit(epoch=None), astro.RTN(), span=1).eclipse(0), "has no epoch"),
        (
            lambda: astro.RelativeMotion(astro.gateway(), astro.RTN(), span=1).relative_elements(0, 1, 1),
            "ellipse",
        ),
        (lambda: motion().sun_direction(-5), "outside the target ephemeris"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def closest_approach(solution, drag):
    """Of the drifts after each impulse and each half of one, by flying both vehicles' absolute orbits."""
    elements = {"inclination": math.radians(51.6), "epoch": EPOCH}
    target = astro.Orbit.from_elements(6798, 0.001, forces=astro.Forces(j2=True, drag=0.01), **elements)
    axes, horizon = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m"), 2 * target.period()

    def chaser(time, position, velocity):
        state, epoch = axes.to_inertial(time, position, velocity), str(target._field.epoch.after(time))
        return astro.Orbit(
            *state.reshape(2, 3), center="earth", epoch=epoch, forces=astro.Forces(j2=True, drag=drag)
        )

    flying, since, closest = chaser(0, solution["r"][0], solution["v"][0]), 0, math.inf
    for burn in solution.burns:
        position, velocity = axes.from_inertial(burn.time, flying.state(burn.time - since))
        for share in 0, 0.5, 1:
            flying, since = chaser(burn.time, position, velocity + share * burn.total), burn.time
            times = np.linspace(0, horizon, 3000)
            gaps = flying.state(times)[:, :3] - target.state(since + times)[:, :3]
            closest = min(closest, 1000 * np.linalg.norm(gaps, axis=1).min())
    return closest


@pytest.mark.slow
def test_the_bundled_approach_is_safe_whatever_the_drag_turns_out_to_be():
    solution = load_problem("safety_ellipse").solve()
    assert solution.ok
    for deviations in -2.6, 0, 2.6:
        assert closest_approach(solution, 0.015 * (1 + 0.2 * deviations)) > 100
