"""Frames and centres of CCSDS files, against published conversions."""

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ocpdsl import astro
from ocpdsl.astro import bodies
from ocpdsl.astro.epoch import Epoch

# One state in each frame: Vallado, Fundamentals of Astrodynamics and Applications, example 3-15.
DATE = "2004-04-06T07:51:28.386009"
GCRF = [5102.5089579, 6123.0114007, 6378.1369282, -4.743220157, 0.790536497, 5.533755727]
VALLADO = {
    "MOD": [5094.0290167, 6127.8709363, 6380.2478885, -4.746262495, 0.786014149, 5.531791025],
    "TOD": [5094.5147804, 6127.3664612, 6380.3445328, -4.746088567, 0.786077222, 5.531931288],
    "TEME": [5094.1801621, 6127.6446595, 6380.3445327, -4.746131487, 0.785818041, 5.531931288],
    "ITRF": [-1033.479383, 7901.2952754, 6380.3565958, -3.22563652, -2.87245145, 5.531924446],
}
# The same without the day's polar motion, and the date at which UTC reads what UT1 did.
PSEUDO_FIXED = [-1033.4750313, 7901.3055856, 6380.3445328, -3.225632747, -2.872442511, 5.531931288]
UT1 = "2004-04-06T07:51:27.9460471"
HEADER = "CCSDS_OEM_VERS = 3.0\nCREATION_DATE = 2027-01-01T00:00:00\nORIGINATOR = Tests\n"


def segment(frame, dates, states, center="EARTH", system="UTC"):
    rows = "".join(f"{date} {' '.join(map(str, state))}\n" for date, state in zip(dates, states, strict=True))
    return (
        f"META_START\nOBJECT_NAME = A\nOBJECT_ID = 1\nCENTER_NAME = {center}\nREF_FRAME = {frame}\n"
        f"TIME_SYSTEM = {system}\nSTART_TIME = {dates[0]}\nSTOP_TIME = {dates[-1]}\nMETA_STOP\n{rows}"
    )


@pytest.fixture
def read(tmp_path):
    def load(*segments):
        (tmp_path / "target.oem").write_text(HEADER + "".join(segments))
        return astro.Orbit.from_ccsds(tmp_path / "target.oem")

    return load


def misses(state):
    """In m and mm/s."""
    return np.linalg.norm((state - GCRF).reshape(2, 3), axis=1) * [1e3, 1e6]


@pytest.mark.parametrize(("frame", "metres"), [("MOD", 0.5), ("TOD", 0.5), ("TEME", 0.1)])
def test_frames_of_date(read, frame, metres):
    assert (misses(read(segment(frame, [DATE], [VALLADO[frame]])).state()) < metres).all()


@pytest.mark.parametrize("name", ["ITRF", "ITRF-93", "ITRF97", "ITRF2000", "itrf2020", "ITRF_2014"])
def test_the_itrf_misses_only_by_the_earth_orientation_that_is_not_known(read, name):
    assert (misses(read(segment(name, [UT1], [PSEUDO_FIXED])).state()) < 0.05).all()
    # UT1 - UTC was -0.44 s, which turns this state by 256 m.
    assert misses(read(segment(name, [DATE], [VALLADO["ITRF"]])).state())[0] == pytest.approx(256, abs=15)


def test_a_frame_of_date_may_be_frozen(read):
    frozen = segment(f"TOD\nREF_FRAME_EPOCH = {DATE}", ["2030-01-01T00:00:00"], [VALLADO["TOD"]])
    assert (misses(read(frozen).state()) < 0.5).all()


def test_segments_may_differ_in_frame(read):
    later = segment("GCRF", ["2004-04-06T08:51:28.386009"], [GCRF])
    orbit = read(segment("EME2000", [DATE], [GCRF]), later)
    # The frame bias of the IERS Conventions, as a small rotation: -eta, xi and d alpha, in milliarcseconds.
    bias = np.radians([6.8192, -16.617, -14.6]) / 3.6e6
    assert_allclose(orbit.state()[:3] - GCRF[:3], np.cross(bias, GCRF[:3]), rtol=1e-3)
    assert orbit.state(3600).tolist() == GCRF


def test_a_fixed_satellite_turns_evenly_through_a_leap_second(read):
    dates = ["2016-12-31T23:59:00", "2016-12-31T23:59:60", "2017-01-01T00:00:59"]
    states = read(segment("ITRF2014", dates, [[42164.17, 0, 0, 0, 0, 0]] * 3)).state([0, 60, 120])
    assert_allclose(np.linalg.norm(np.diff(states[:, :3], axis=0), axis=1), 60 * 3.07466, rtol=1e-5)


def test_mars_as_a_centre(read):
    """The Mars Reconnaissance Orbiter, whose height above the equator is also from JPL Horizons."""
    state = [1786.125452441, -1191.541086864, 3003.639539248, 0.305793423, -3.068219329, -1.397389382]
    orbit = read(segment("ICRF", ["2020-01-10T11:30:00"], [state], "MARS BARYCENTER", "TDB"))
    assert "about Mars" in repr(orbit)
    assert orbit.period("min") == pytest.approx(112, abs=1)
    assert orbit._field.pole @ state[:3] == pytest.approx(3676.074343, abs=1e-3)


def test_mars_is_where_an_analytic_theory_puts_it():
    epoch = Epoch.parse("2031-05-06 TDB")
    expected = -erfa.plan94(*epoch.julian_date(), 4)["p"] * erfa.DAU / 1000
    assert_allclose(bodies.position("sun", "mars", epoch, np.zeros(1))[0], expected, rtol=0, atol=3e4)


def test_mars_j2_keeps_the_reconnaissance_orbiter_with_the_sun():
    """Its published orbit is 255 by 320 km at 92.66 degrees."""
    forces = astro.Forces(j2=True)
    orbit = astro.Orbit.from_elements(
        3660, 0.009, inclination=np.radians(92.66), center="mars", forces=forces
    )
    momentum = np.cross(*orbit.state(2, "d").reshape(2, 3))
    assert np.degrees(np.arctan2(momentum[0], -momentum[1])) / 2 == pytest.approx(360 / 686.98, rel=0.05)
