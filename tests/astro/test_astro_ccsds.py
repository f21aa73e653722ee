"""Reading targets from CCSDS messages, and writing plans that another program can fly."""

import math
import re
from collections import namedtuple
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ocpdsl import astro
from ocpdsl.model.errors import ModelError

GM = 398600.435507
HEADER = "CREATION_DATE = 2027-01-01T00:00:00\nORIGINATOR = Tests\n"
METADATA = """\
OBJECT_NAME = Station
OBJECT_ID = 2020-001A
CENTER_NAME = EARTH
REF_FRAME = EME2000
TIME_SYSTEM = UTC
"""
OPM = f"""\
CCSDS_OPM_VERS = 2.0
{HEADER}{METADATA}EPOCH = 2027-02-03T04:00:00.000
X = 6778.0 [km]
Y = 10.5 [km]
Z = -2.0e1 [km]
X_DOT = 0.01 [km/s]
Y_DOT = 4.76 [km/s]
Z_DOT = 6.01 [km/s]
"""
MANOEUVRE = """\
MASS = 1000 [kg]
MAN_EPOCH_IGNITION = 2027-02-03T05:00:00
MAN_DURATION = 10 [s]
MAN_DELTA_MASS = -1 [kg]
MAN_REF_FRAME = RTN
MAN_DV_1 = 0.001 [km/s]
MAN_DV_2 = 0 [km/s]
MAN_DV_3 = 0 [km/s]
"""
STATE = [6778, 10.5, -20, 0.01, 4.76, 6.01]
# Its oblateness is not the reader's, as a real table's forces are not.
TRUTH = astro.Orbit(STATE[:3], STATE[3:], center="earth", forces=astro.Forces(j2=1.085e-3))


def oem_segment(minutes, extra=""):
    dates = [f"2027-02-03T{4 + minute // 60:02d}:{minute % 60:02d}:00" for minute in minutes]
    rows = [
        f"{date} {' '.join(map(str, row))}\n"
        for date, row in zip(dates, TRUTH.state(minutes, "min"), strict=True)
    ]
    span = f"START_TIME = {dates[0]}\n{extra}STOP_TIME = {dates[-1]}\n"
    return f"META_START\n{METADATA}{span}META_STOP\n{''.join(rows)}"


OEM_HEADER = f"CCSDS_OEM_VERS = 2.0\n{HEADER}"
OEM = OEM_HEADER + oem_segment(range(0, 121, 10))


@pytest.fixture
def read(tmp_path):
    def load(content, **options):
        path = tmp_path / "target.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return astro.Orbit.from_ccsds(path, **options)

    return load


SPELLINGS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.replace("CREATION", "COMMENT 51.6\xb0\nCREATION").encode("cp1252"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "lower case": str.lower,
    "day of year": lambda text: text.replace("2027-02-03", "2027-034"),
    "tabs and blank lines": lambda text: "\n" + text.replace(" ", "\t").replace("\n", " \n\n").rstrip(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("text", [OPM, OEM], ids=["opm", "oem"])
def test_spelling_does_not_matter(read, text, spelling):
    orbit = read(SPELLINGS[spelling](text))
    assert orbit.epoch == "2027-02-03T04:00:00.000 UTC"
    assert orbit.state().tolist() == STATE


def test_oem_is_followed_through_its_rows_and_between_them(read):
    orbit, minutes = read(OEM), np.arange(0, 121, 2.5)
    misses = np.linalg.norm((orbit.state(minutes, "min") - TRUTH.state(minutes, "min"))[:, :3], axis=1)
    assert misses[::4].max() < 1e-9
    assert misses.max() < 1e-3  # A cubic through the same rows misses by kilometres.


def test_epoch_may_be_chosen_in_any_system(read):
    orbit = read(OEM, epoch="2027-02-03T04:30:18 GPS")
    assert orbit.epoch == "2027-02-03T04:30:00.000 UTC"
    assert_allclose(orbit.state([-600, 0, 600]), TRUTH.state([1200, 1800, 2400]), rtol=0, atol=1e-9)
    assert_allclose(read(OPM, epoch="2027-02-03T03:50 UTC").state(600), STATE, rtol=0, atol=1e-8)


def test_opm_gives_radiation_pressure(read):
    orbit = read(OPM + "MASS = 100\nSOLAR_RAD_AREA = 20\nSOLAR_RAD_COEFF = 1.5\n")
    forces = astro.Forces(j2=True, third_bodies=["moon", "sun"], radiation=0.3)
    assert_allclose(orbit.state(3000), read(OPM, forces=forces).state(3000), rtol=1e-13)
    assert np.abs(orbit.state(3000) - read(OPM).state(3000)).max() > 1e-3


def test_opm_gives_drag(read):
    orbit = read(OPM + "MASS = 100\nDRAG_AREA = 2 [m**2]\nDRAG_COEFF = 2.5\n")
    forces = astro.Forces(j2=True, third_bodies=["moon", "sun"], drag=0.05)
    assert_allclose(orbit.state(3000), read(OPM, forces=forces).state(3000), rtol=1e-13)
    assert np.abs(orbit.state(3000) - read(OPM).state(3000)).max() > 1e-2
    with pytest.warns(UserWarning, match="DRAG_COEFF is not used, since there is no MASS"):
        read(OPM + "DRAG_AREA = 2\nDRAG_COEFF = 2.5\n")


def test_times_that_a_file_does_not_cover_are_refused(read):
    with pytest.raises(ModelError, match="covers only .* to 2027-02-03T06:00:00.000 UTC"):
        astro.RelativeMotion(read(OEM), astro.RTN(), span=2.1, time_unit="h")
    with pytest.raises(ModelError, match="cannot be used"):
        read(OEM, epoch="2027-02-04 UTC")
    with pytest.raises(ModelError, match="between two segments"):
        read(OEM_HEADER + oem_segment([0, 10]) + oem_segment([30, 40])).state(20, "min")
    late = read(OEM_HEADER + oem_segment([0, 10, 20], "USEABLE_START_TIME = 2027-02-03T04:10:00\n"))
    assert late.epoch == "2027-02-03T04:10:00.000 UTC"
    with pytest.raises(ModelError, match="covers only"):
        late.state(-1)


def test_a_targets_manoeuvre_is_never_ignored(read):
    assert_allclose(read(OPM + MANOEUVRE).state(3600), read(OPM).state(3600))
    with pytest.raises(ModelError, match="manoeuvre at 2027-02-03T05:00:00.000 UTC"):
        astro.RelativeMotion(read(OPM + MANOEUVRE), astro.RTN(), span=3700)


def test_forces_that_leave_the_table_give_a_warning(read):
    with pytest.warns(UserWarning, match="km from the path in its file"):
        astro.RelativeMotion(read(OEM, forces=astro.Forces()), astro.RTN(), span=7200)


ROW = OEM.splitlines()[-3]
FAULTS = [
    (OPM.replace("EME2000", "RTN"), "REF_FRAME 'RTN'"),
    (OEM.replace("EME2000", "TOD").replace("EARTH", "MOON"), "'TOD' is supported only about the Earth"),
    (OPM.replace("EARTH", "EARTH BARYCENTER"), "CENTER_NAME 'EARTH BARYCENTER'"),
    (OEM.replace("UTC", "UT1"), "TIME_SYSTEM 'UT1'"),
    (OEM + oem_segment([120, 130]).replace("EARTH", "MOON"), "differ in CENTER_NAME"),
    (OPM.replace("[km]", "[m]"), "'m'"),
    (OPM.replace("10.5", "10,5"), "Line 11 is not a state"),
    (OPM.replace("Z_DOT = 6.01 [km/s]\n", ""), "Z_DOT"),
    (OPM + MANOEUVRE.replace("MAN_DURATION", "MAN_LENGTH"), "MAN_"),
    (OPM + "COLOUR = RED\n" + MANOEUVRE, "COLOUR"),
    (OEM.replace(ROW, ROW.rsplit(" ", 1)[0]), "Line 23 is not a state"),
    (OEM.replace(ROW, "KIND = ROW\n" + ROW), "KIND"),
    (OEM.replace("T05:10", "T04:05"), "order|increasing"),
    (OPM + "X = 7000\n", "X is given twice, on line 10 and on line 16"),
    (OPM + "mass = 1\n\nMASS = 1\n", "MASS is given twice, on line 16 and on line 18"),
    (OPM + MANOEUVRE + "MAN_DURATION = 5\n", "MAN_DURATION is given twice, on line 18 and on line 24"),
    (OEM.replace("META_STOP", "REF_FRAME = TOD\nMETA_STOP"), "given twice, on line 8 and on line 12"),
    (OPM + "MASS = 100\nDRAG_AREA = -2\nDRAG_COEFF = 2\n", "DRAG_AREA on line 17 must be zero or more"),
    (OPM + "MAN_EPOCH_IGNITION = 2027-02-03T03:59:59\n", "MAN_DURATION is missing"),
    (OPM + "MAN_EPOCH_IGNITION = soon\n", "On line 16"),
    (OEM + OEM, "Line 26 does not belong"),
    (OEM.replace("META_STOP\n", ""), "Line 12 does not belong"),
    (OEM_HEADER, "no META_START"),
    (OPM.replace("OPM", "OMM"), "is a CCSDS OMM"),
    ("", "not a valid CCSDS"),
    ("time,x,y,z\n0,1,2,3\n", "not a valid CCSDS"),
    ("<opm><header>", "not a valid CCSDS"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_faulty_files_are_refused_by_name(read, text, message):
    with pytest.raises(ModelError, match=f"target.txt.*({message})"):
        read(text)


KEPLERIAN = """\
SEMI_MAJOR_AXIS = 6778 [km]
ECCENTRICITY = 0.001
INCLINATION = 51.6 [deg]
RA_OF_ASC_NODE = 360 [deg]
ARG_OF_PERICENTER = 360.0
TRUE_ANOMALY = 360.000
GM = 398600.4415
"""
COVARIANCE = "COVARIANCE_START\nEPOCH = 2027-02-03T04:00:00\n{}COVARIANCE_STOP\n"
TRIANGLE = "".join("0 " * row + "1e-4\n" for row in range(6))


def tags(text):
    pairs = (re.fullmatch(r"(\w+) = (.*?)(?: \[.*)?", line).groups() for line in text.splitlines())
    return "".join(f"<{key}>{value}</{key}>\n" for key, value in pairs)


XML = f"""\
<opm id="CCSDS_OPM_VERS" version="2.0">
<header>{tags(HEADER)}</header><body><segment><metadata>{tags(METADATA)}</metadata>
<data><stateVector>{tags(OPM[OPM.index("EPOCH") :])}</stateVector></data></segment></body></opm>
"""
LAYOUTS = {
    "blank line before COVARIANCE_STOP": OEM + COVARIANCE.format(TRIANGLE + "\n"),
    "wrapper with a comment": f"<?xml version='1.0'?><ndm><!-- a --><COMMENT>b</COMMENT>{XML}</ndm>",
    "namespace": re.sub("<(/?)", r"<\1ndm:", XML),
    "interpolation without a degree": OEM.replace("META_STOP", "INTERPOLATION = HERMITE\nMETA_STOP"),
    "angles of 360": OPM + KEPLERIAN,
    "Fortran exponent": OPM.replace("e1", "D+01"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_ordinary_layouts_are_read_without_a_word(read, layout):
    assert read(LAYOUTS[layout]).state().tolist() == STATE


UNUSED_FAULTS = {
    "short covariance": OEM + COVARIANCE.format(TRIANGLE[5:]),
    "word in a covariance": OEM + COVARIANCE.format(TRIANGLE.replace("1e-4", "tiny")),
    "unended covariance": OEM + COVARIANCE.format(TRIANGLE).removesuffix("COVARIANCE_STOP\n"),
    "degree": OEM.replace("META_STOP", "INTERPOLATION = HERMITE\nINTERPOLATION_DEGREE = seven\nMETA_STOP"),
    "creation date": OPM.replace("2027-01-01T00:00:00", "yesterday"),
    "no originator": OPM.replace("ORIGINATOR = Tests\n", ""),
    "negative eccentricity": OPM + KEPLERIAN.replace("0.001", "-1"),
    "decimal comma": OPM + KEPLERIAN.replace("0.001", "0,001"),
    "half of the elements": OPM + KEPLERIAN[: KEPLERIAN.index("INCL")],
    "half of a covariance": OPM + "CX_X = 1\n",
    "markers": OPM.replace(METADATA, f"META_START\n{METADATA}META_STOP\n"),
    "mass alone": OPM + "MASS = heavy\n",
    "mass gained": OPM + MANOEUVRE.replace("-1", "1"),
    "XML": XML.replace("</data>", "<covarianceMatrix><CX_X>?</CX_X></covarianceMatrix></data>"),
}


@pytest.mark.parametrize("fault", UNUSED_FAULTS)
def test_a_fault_in_an_unused_part_is_a_warning(read, fault):
    with pytest.warns(UserWarning, match="In target.txt: A fault was passed over"):
        assert read(UNUSED_FAULTS[fault]).state().tolist() == STATE


def test_a_file_that_is_cut_short_gives_a_warning(read):
    with pytest.warns(UserWarning, match="end at .*05:40:00.000 UTC, but STOP_TIME is .*06:00"):
        read(OEM[: OEM.index(ROW) + len(ROW) - 5])


def test_faulty_xml_is_refused_with_its_lines(read):
    for text, message in {
        "\n" + XML.replace("<Y>", "<X>1</X><Y>"): "X is given twice, on line 12 and on line 13",
        XML.replace("<X>", "<X units='m'>"): "Line 11 has the unit 'm'",
        f"<ndm>{XML}{XML}</ndm>": "holds 2 orbits",
        f"<!DOCTYPE opm [<!ENTITY a 'b'>]>{XML}": "declares entities",
    }.items():
        with pytest.raises(ModelError, match=message):
            read(text)


@pytest.mark.parametrize(
    ("start", "message"), [(OEM, "limit of a file is 256 MiB"), ("", "not a valid")], ids=["oem", "zeros"]
)
def test_a_huge_file_is_refused_unread(tmp_path, start, message):
    with (tmp_path / "huge.oem").open("w") as file:
        file.write(start)
        file.truncate(6 * 2**30)  # a hole, which takes no space
    with pytest.raises(ModelError, match=message):
        astro.Orbit.from_ccsds(tmp_path / "huge.oem")


def test_missing_file_is_named(tmp_path):
    with pytest.raises(ModelError, match="Cannot read .*absent.oem"):
        astro.Orbit.from_ccsds(tmp_path / "absent.oem")


Burn = namedtuple("Burn", "control time duration value total")


class Flight:
    """A stand-in for a solution: three burns in an hour, in m and s. Its expressions are slices."""

    times = np.array([0.0, 1500, 3600])

    def __init__(self, axes, duration, ok=True, gain=1.0, target=None):
        target = target or astro.Orbit.from_elements(
            6778, 0.01, inclination=0.9, epoch="2016-12-31T23:30 UTC"
        )
        self.motion, self.ok = astro.RelativeMotion(target, axes, span=3600, length_unit="m"), ok
        self.start = np.array([100.0, -2000, 50, 0.1, 0.2, -0.1])
        changes = {
            0: [0.5, -0.2, 0.1],
            700: [0, 0, 0],
            1500: [-0.3, 0.4, 0.2],
            3600 - duration: [0.1, 0.1, -0.6],
        }
        self.burns = tuple(
            Burn("u", time, duration, np.array(total) / (duration or 1), np.array(total))
            for time, total in changes.items()
        )
        self.arcs, state = [], self.start
        for burn, end in zip(self.burns, [*list(changes)[1:], 3600], strict=True):
            if duration:
                state = self.fly(state, burn.time, burn.time + duration, gain * burn.value)
            else:
                state = state + np.r_[0, 0, 0, gain * burn.total]
            state = self.fly(state, burn.time + duration, end, 0)
        self.final = state

    def fly(self, state, start, end, thrust):
        def rate(time, x):
            return np.r_[x[3:], self.motion.acceleration(time, x[:3], x[3:]) + thrust]

        arc = solve_ivp(rate, (start, end), state, "DOP853", rtol=1e-11, atol=1e-11, dense_output=True)
        self.arcs.append((start, arc.sol))
        return arc.y[:, -1]

    def value(self, part, times):
        return np.array(
            [[arc for start, arc in self.arcs if start <= time][-1](time)[part] for time in times]
        )

    def arguments(self):
        return self, self.motion, slice(3), slice(3, 6)

    def inertial(self, time, state):
        return self.motion.to_inertial(time, state[:3], state[3:])


@pytest.mark.parametrize(("duration", "suffix"), [(0, "oem"), (120, "xml")])
def test_oem_reads_back_as_the_flight(tmp_path, duration, suffix):
    flight, path = Flight(astro.LVLH(), duration), tmp_path / f"plan.{suffix}"
    astro.write_oem(path, *flight.arguments(), name="Tug <1> & co")
    orbit = astro.Orbit.from_ccsds(path, forces=astro.Forces())
    assert "Tug <1> & co" in repr(orbit)
    assert "NOT VERIFIED" not in path.read_text()
    # These straddle a burn, and the leap second 1800 s in.
    for time in 0, 31, 1499.5, 1500, 1500.5, 1620, 1800.5, 2500, 3600:
        expected = flight.inertial(time, flight.value(slice(6), [time])[0])
        assert (np.abs(orbit.state(time) - expected) < [1e-6] * 3 + [1e-7] * 3).all()


def test_every_segment_has_the_rows_that_its_interpolation_needs(tmp_path):
    flight, path = Flight(astro.LVLH(), 0), tmp_path / "plan.oem"
    astro.write_oem(path, *flight.arguments(), step=1000)
    segments = path.read_text().split("META_START")[1:]
    assert len(segments) == 3
    for segment in segments:
        rows = np.array(
            [line.split()[1:] for line in segment.split("META_STOP")[1].split("\n") if line], float
        )
        assert len(rows) > int(re.search(r"INTERPOLATION_DEGREE = (\d+)", segment)[1])
    # The last is the free flight after the final impulse, and does not lengthen the plan.
    assert_allclose(rows[0], flight.inertial(3600, flight.final), rtol=0, atol=1e-9)
    assert_allclose(np.diff(rows[:, :3], axis=0), (rows[1:, 3:] + rows[:-1, 3:]) / 2, rtol=0, atol=2e-6)
    with pytest.raises(ModelError, match="covers only"):
        astro.Orbit.from_ccsds(path).state(3601)


@pytest.mark.parametrize("frame", ["ITRF2014", "TEME", "TOD\nREF_FRAME_EPOCH = 2020-01-01T00:00:00.000"])
def test_plans_are_written_in_the_frame_of_the_targets_file(read, tmp_path, frame):
    target = read(OPM.replace("EME2000", frame) + "MASS = 100\nDRAG_AREA = 1\nDRAG_COEFF = 2\n")
    flight = Flight(astro.RTN(), 0, target=target)
    astro.write_oem(tmp_path / "plan.oem", *flight.arguments())
    astro.write_opm(tmp_path / "plan.opm", *flight.arguments(), mass=500, specific_impulse=220)
    for name, time, state in ("plan.oem", 3600, flight.final), ("plan.opm", 0, flight.start):
        assert f"REF_FRAME = {frame}\n" in (tmp_path / name).read_text()
        chaser = astro.Orbit.from_ccsds(tmp_path / name)
        assert_allclose(chaser.state(time), flight.inertial(time, state), rtol=0, atol=1e-8)
    assert chaser._field.drag == pytest.approx(0.02)
    written = re.findall(r"^[XYZ] = (\S+)", (tmp_path / "plan.opm").read_text(), re.MULTILINE)
    assert math.dist(map(float, written), STATE[:3]) == pytest.approx(np.linalg.norm(flight.start[:3]) / 1000)


@pytest.mark.parametrize("axes", [astro.LVLH(), astro.SunLVLH(at=100)])
@pytest.mark.parametrize("duration", [0, 120])
def test_flying_the_opm_arrives_where_the_plan_does(tmp_path, axes, duration):
    flight, path = Flight(axes, duration), tmp_path / "plan.xml"
    astro.write_opm(path, *flight.arguments(), mass=500, specific_impulse=220)
    state = astro.Orbit.from_ccsds(path).state()
    assert_allclose(state, flight.inertial(0, flight.start), rtol=0, atol=1e-10)

    def fly(state, seconds, thrust, frame):
        def rate(_, x):
            normal = np.cross(x[:3], x[3:])
            local = np.array([x[:3], np.cross(normal, x[:3]), normal])
            axes = local / np.linalg.norm(local, axis=1, keepdims=True) if frame == "RTN" else np.eye(3)
            return np.r_[x[3:], thrust @ axes - GM * x[:3] / np.linalg.norm(x[:3]) ** 3]

        return solve_ivp(rate, (0, seconds), state, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    now, mass, speed = 0, 500, 0
    burns = [
        {item.tag: item.text for item in burn} for burn in ElementTree.parse(path).iter("maneuverParameters")
    ]
    assert len(burns) == 3
    for burn in burns:
        day, hour, minute, second = map(float, re.split("[-T:]", burn["MAN_EPOCH_IGNITION"])[2:])
        ignition = 3600 * hour + 60 * minute + second + (1801 if day == 1 else -84600)
        change, length = (
            np.array([float(burn[f"MAN_DV_{axis}"]) for axis in "123"]),
            float(burn["MAN_DURATION"]),
        )
        state = fly(state, ignition - now, np.zeros(3), None)
        if length:
            state = fly(state, length, change / length, burn["MAN_REF_FRAME"])
        else:
            assert burn["MAN_REF_FRAME"] == "ICRF"
            state = state + np.r_[0, 0, 0, change]
        now, mass, speed = (
            ignition + length,
            mass + float(burn["MAN_DELTA_MASS"]),
            speed + np.linalg.norm(change),
        )
    assert now == 3600
    assert (np.abs(state - flight.inertial(3600, flight.final)) < [1e-5] * 3 + [1e-8] * 3).all()
    assert 220 * 9.80665e-3 * np.log(500 / mass) == pytest.approx(speed)


@pytest.mark.parametrize("suffix", ["txt", "xml"])
def test_a_failed_plan_is_marked(tmp_path, suffix):
    flight, path = Flight(astro.RTN(), 0, ok=False), tmp_path / f"plan.{suffix}"
    for write, options in (astro.write_oem, {}), (astro.write_opm, {"mass": 1, "specific_impulse": 60}):
        with pytest.warns(UserWarning, match="not verified"):
            write(path, *flight.arguments(), **options)
        assert re.search("COMMENT.NOT VERIFIED.*MESSAGE_ID.{1,3}NOT VERIFIED", path.read_text(), re.DOTALL)


@pytest.mark.parametrize("duration", [0, 120])
def test_a_force_is_not_written_as_an_acceleration(tmp_path, duration):
    flight = Flight(astro.RTN(), duration, gain=1 / 500)
    with pytest.raises(ModelError, match="but changes the velocity"):
        astro.write_opm(tmp_path / "plan.opm", *flight.arguments(), mass=500, specific_impulse=220)


def test_bad_requests_write_nothing(tmp_path):
    flight, path = Flight(astro.RTN(), 0), tmp_path / "plan.txt"
    _, motion, position, velocity = flight.arguments()
    undated = astro.ClohessyWiltshire(astro.Orbit.from_elements(6778), astro.RTN())
    engine = {"mass": 1, "specific_impulse": 60}
    for message, write in {
        "has no epoch": lambda: astro.write_oem(path, flight, undated, position, velocity),
        "solution must be": lambda: astro.write_oem(path, motion, flight, position, velocity),
        "velocity must have 3": lambda: astro.write_oem(path, flight, motion, position, slice(6)),
        "printable ASCII": lambda: astro.write_oem(path, *flight.arguments(), name="a\nX = 1"),
        "rows": lambda: astro.write_oem(path, *flight.arguments(), step=1e-6),
        "Cannot write": lambda: astro.write_oem(path / "below", *flight.arguments()),
        "not 'w'": lambda: astro.write_opm(path, *flight.arguments(), control="w", **engine),
    }.items():
        with pytest.raises(ModelError, match=message):
            write()
    flight.burns = ()
    with pytest.raises(ModelError, match="has none"):
        astro.write_opm(path, *flight.arguments(), **engine)
    assert not path.exists()
