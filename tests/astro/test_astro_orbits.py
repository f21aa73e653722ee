"""Orbits and epochs, against flight data, closed forms and published constants."""

import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ocpdsl import astro
from ocpdsl.astro import bodies
from ocpdsl.astro.epoch import Epoch
from ocpdsl.model.errors import ModelError

GM = 398600.435507
NASA = np.loadtxt(Path(__file__).with_name("gateway_reference.csv"), delimiter=",")
CAPSTONE = np.loadtxt(Path(__file__).with_name("capstone_reference.csv"), delimiter=",")


def metres_from_nasa(**forces):
    """The miss after 0, 24, 48 and 72 h, and at perilune."""
    states = astro.gateway(astro.Forces(**forces)).state(NASA[:, 0] - NASA[0, 0])
    return np.linalg.norm(1000 * states[:, :3] - NASA[:, 1:4], axis=1)


def test_gateway_follows_nasa_reference():
    assert (metres_from_nasa(j2=True, third_bodies=["earth", "sun"]) < [1e-6, 0.5, 1.5, 5, 100]).all()


def test_each_force_has_its_known_effect():
    assert metres_from_nasa(third_bodies=["earth", "sun"])[2] == pytest.approx(7.6, abs=0.1)
    assert metres_from_nasa(j2=True, third_bodies="earth")[2] == pytest.approx(46e3, abs=500)


@pytest.mark.parametrize(("radiation", "miss"), [(0, 1.80), (0.03, 0.21)])
def test_radiation_pressure_explains_capstone(radiation, miss):
    forces = astro.Forces(j2=True, third_bodies=["earth", "sun"], radiation=radiation)
    orbit = astro.Orbit(*CAPSTONE[0, 1:].reshape(2, 3), center="moon", epoch="2023-03-01 TDB", forces=forces)
    assert np.linalg.norm(orbit.state(48, "h")[:3] - CAPSTONE[1, 1:4]) == pytest.approx(miss, abs=0.01)


@pytest.mark.parametrize(("axis", "eccentricity"), [(6778, 0), (26600, 0.74), (200000, 0.96)])
def test_ellipse_follows_keplers_equation_both_ways(axis, eccentricity):
    anomaly = np.linspace(-15, 40, 101)
    times = (anomaly - eccentricity * np.sin(anomaly)) * math.sqrt(axis**3 / GM)
    expected = [np.cos(anomaly) - eccentricity, math.sqrt(1 - eccentricity**2) * np.sin(anomaly), 0 * anomaly]
    states = astro.Orbit.from_elements(axis, eccentricity).state(times)
    assert_allclose(states[:, :3].T / axis, expected, rtol=0, atol=1e-9)


def test_hyperbola_follows_keplers_equation():
    anomaly = np.linspace(-2, 2, 9)
    times = (1.5 * np.sinh(anomaly) - anomaly) * math.sqrt(20000**3 / 4e5)
    states = astro.Orbit.from_elements(-20000, 1.5, forces=astro.Forces(gm=4e5)).state(times)
    assert_allclose(states[:, 0], 20000 * (1.5 - np.cosh(anomaly)), rtol=1e-12)


def test_elements_can_be_recovered_from_the_state():
    angles = {"inclination": 1.1, "ascending_node": -2.3, "argument_of_periapsis": 0.9, "true_anomaly": 1.6}
    position, velocity = astro.Orbit.from_elements(30000, 0.6, **angles).state().reshape(2, 3)
    momentum = np.cross(position, velocity)
    normal, node = momentum / np.linalg.norm(momentum), np.cross([0, 0, 1], momentum)
    periapsis = np.cross(velocity, momentum) / GM - position / np.linalg.norm(position)

    def angle(start, end):
        return math.atan2(normal @ np.cross(start, end), start @ end)

    found = (
        math.acos(normal[2]),
        math.atan2(node[1], node[0]),
        angle(node, periapsis),
        angle(periapsis, position),
    )
    assert_allclose(found, list(angles.values()))
    assert_allclose([np.linalg.norm(periapsis), momentum @ momentum / GM], [0.6, 30000 * 0.64])


def test_j2_keeps_a_sun_synchronous_plane_with_the_sun():
    orbit = astro.Orbit.from_elements(7078.137, inclination=math.radians(98.19), forces=astro.Forces(j2=True))
    momentum = np.cross(*orbit.state(2, "d").reshape(2, 3))
    assert math.degrees(math.atan2(momentum[0], -momentum[1])) / 2 == pytest.approx(360 / 365.2422, rel=0.01)


def test_earth_and_moon_centred_models_agree():
    epoch, seconds = "2031-05-06T07:08:09 UTC", np.array([0.0, 86400.0])
    arguments = "moon", "earth", Epoch.parse(epoch), seconds
    moon = np.hstack([bodies.position(*arguments), bodies.velocity(*arguments)])
    start = astro.gateway().state()

    def fly(state, center, other):
        forces = astro.Forces(third_bodies=[other, "sun"], radiation=0.02)
        return astro.Orbit(state[:3], state[3:], center=center, epoch=epoch, forces=forces).state(86400)

    # DE440's Moon also feels the Earth's oblateness and the planets, worth a few metres a day.
    gap = fly(start + moon[0], "earth", "moon") - moon[1] - fly(start, "moon", "earth")
    assert np.linalg.norm(gap[:3]) < 0.01


def test_poles_are_where_astronomy_puts_them():
    epoch = Epoch.parse("2030-01-01T12:00 TT")
    assert_allclose(np.degrees(bodies.pole("earth", epoch)[:2]) * 3600, [2004.19 * 0.3, -2.0], atol=1)
    # Cassini's laws hold the Moon's pole 1.54 degrees from that of the ecliptic.
    obliquity = math.radians(23.43929)
    tilt = math.acos(bodies.pole("moon", epoch) @ [0, -math.sin(obliquity), math.cos(obliquity)])
    assert math.degrees(tilt) == pytest.approx(1.543, abs=0.05)


@pytest.mark.parametrize(
    ("text", "tolerance"),
    [
        ("2004-05-14T16:43:32 TAI", 0),
        ("2004-05-14 16:43:13 gps", 0),
        ("2004-135T16:44:04.184 TT", 0),
        ("2004-05-14T16:43:00Z", 0),
        ("2004-05-14T16:44:04.18525 TDB", 5e-5),
    ],
)
def test_time_systems_name_one_instant(text, tolerance):
    assert abs(Epoch.parse(text).since(Epoch.parse("2004-05-14T16:43 UTC"))) <= tolerance


def test_leap_seconds_are_counted_and_written():
    before = Epoch.parse("2016-12-31T23:59:59.5 UTC")
    dates = ["2016-12-31T23:59:59.500", "2016-12-31T23:59:60.500", "2017-01-01T00:00:00.500"]
    assert [before.after(seconds).date() for seconds in range(3)] == dates
    assert [Epoch.parse(date, "UTC").since(before) for date in dates] == [0, 1, 2]
    assert str(Epoch.parse("2017-01-01 UTC").to("TAI")) == "2017-01-01T00:00:37.000 TAI"
    assert str(Epoch.parse("1980-01-06 UTC").to("GPS")) == "1980-01-06T00:00:00.000 GPS"


def test_time_scales_give_the_published_example():
    """From the IAU's "SOFA Time Scale and Calendar Tools", whose TDB is at Mauna Kea, 2 microseconds off."""
    epoch = Epoch.parse("2006-01-15T21:24:37.5 UTC")
    assert epoch.to("TAI").date() == "2006-01-15T21:25:10.500"
    assert epoch.to("TT").date() == "2006-01-15T21:25:42.684"
    assert abs(epoch.since(Epoch.parse("2006-01-15T21:25:42.684373 TDB"))) < 3e-6


@pytest.mark.parametrize("orbit", [astro.Orbit.from_elements(6778), astro.gateway(), astro.halo()])
def test_a_span_in_the_wrong_unit_is_refused_before_any_flight(orbit):
    with pytest.raises(ModelError, match="3600 days.*limit is 2000 revolutions or 5 years.*time_unit"):
        astro.RelativeMotion(orbit, astro.RTN(), span=86400, time_unit="h")
    with pytest.raises(ModelError, match="limit is 2000 revolutions"):
        orbit.state(-1e12)
    assert orbit._track._arcs == {1: [], -1: []}


def test_libraries_are_imported_only_when_used():
    code = (
        "import sys; from ocpdsl import astro; astro.gateway().state(100); "
        "sys.exit(' '.join({'erfa', 'pymsis', 'ccsds_ndm'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_states_do_not_depend_on_earlier_calls_or_on_pickling():
    used = astro.gateway()
    used.state([-5, 3], "h")
    assert (pickle.loads(pickle.dumps(used)).state(30, "h") == astro.gateway().state(30, "h")).all()


def elements(*arguments, **keywords):
    return lambda: astro.Orbit.from_elements(*arguments, **keywords)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (elements(400), "not as altitudes"),
        (elements(7000, 1.2), "No conic"),
        (elements(7000, inclination=51.6), "radians"),
        (elements(-7000, 2, true_anomaly=3), "asymptote"),
        (elements(float("nan")), "semi_major_axis must be a finite number"),
        (elements(7000, center="venus"), "'venus' is not supported"),
        (elements(7000, forces="j2"), "astro.Forces"),
        (elements(7000, forces=astro.Forces(third_bodies="sun")), "Give the orbit an epoch"),
        (elements(7000, epoch="2030-01-01 TT", forces=astro.Forces(third_bodies="earth")), "is the centre"),
        (elements(7000, epoch="2030-01-01T00:00:00"), "names no time system"),
        (elements(7000, epoch="2030-01-01 UT1"), "'UT1' is not supported"),
        (elements(7000, epoch="2030-02-30 TT"), "not a date"),
        (elements(7000, epoch="2030-366 TT"), "does not exist"),
        (elements(7000, epoch="2018-12-31T23:59:60 UTC"), "does not exist"),
        (elements(7000, epoch="1969-07-20 UTC"), "before 1972"),
        (lambda: astro.Forces(third_bodies=["jupiter"]), "'jupiter' is not supported"),
        (lambda: astro.Forces(radiation=-1), "zero or more"),
        (lambda: astro.Orbit([7000, 0], [0, 7, 0], center="earth", epoch="2030-001 TT"), "3 entries"),
        (lambda: astro.Orbit([7000, 0, 0], [0, 8, 0], center="earth", epoch="2700-001 TT").state(1), "DE440"),
        (lambda: astro.Orbit.from_elements(7000, 0.5, true_anomaly=3).state(1, "h"), "below the surface"),
        (lambda: astro.gateway().period(), "no period"),
        (lambda: astro.gateway().state(1, "hours"), "time_unit 'hours'"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()
