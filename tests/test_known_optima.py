"""Every bundled textbook problem reaches its known optimum, verified, on both backends."""

import math

import pytest
from scipy.optimize import minimize_scalar

from ocpdsl.specs import load_problem


def dubins_time():
    """The least time of the path that turns left, runs straight, turns right and runs straight.

    At full speed the turning radius is 2, so the right turn cannot follow the unit obstacle: it encloses
    the obstacle and touches it once. The bearing of that turn's centre is the only freedom. Points are
    complex numbers.
    """
    speed, radius = 10, 2
    left_center, obstacle, goal = -2 - 2j, 0.5, 2j

    def tangent(offset, clearance):
        length = math.sqrt(abs(offset) ** 2 - clearance**2)
        return length, math.atan2(offset.imag, offset.real) + math.atan2(clearance, length)

    def time(bearing):
        right_center = obstacle + (radius - 1) * complex(math.cos(bearing), math.sin(bearing))
        first, first_heading = tangent(right_center - left_center, 2 * radius)
        second, second_heading = tangent(goal - right_center, -radius)
        turned = (first_heading - math.pi / 2) + (first_heading - second_heading)
        return (first + second + radius * turned) / speed

    return minimize_scalar(time, bounds=(-0.05, 0.3), method="bounded", options={"xatol": 1e-10}).fun


# Spec name, settings, optimum. Each spec's docstring gives the source.
CASES = [
    ("bryson_denham", {}, 4.0),
    ("brachistochrone", {}, math.sqrt(math.pi / 32.174)),
    ("brachistochrone", {"wall": True}, 0.323331164),
    ("goddard", {}, 18550.87186),
    ("hypersensitive", {}, 3.362056905),
    ("van_der_pol", {}, 2.8672610),
    ("orbit_raising", {}, 1.5252777),
    ("shuttle", {}, 34.141185),
    ("shuttle", {"heating": True}, 30.625472),
    ("delta_iii", {}, 7529.712287),
    # The paper gives four digits. These are from collocation on 100 intervals, and up to 4e-5 too high.
    ("mars_descent", {"final_time": 72.0}, 387.917),
    ("mars_descent", {}, 387.909),
    ("mars_descent", {"ground": True, "final_time": 75.0}, 390.435),
    ("mars_descent", {"ground": True}, 390.3756),  # Mesh-converged, by examples/peers/references.py.
    ("two_impulse", {"case": "a"}, 0.5784545881),
    ("two_impulse", {"case": "b"}, 0.2452305225),
    ("hohmann", {}, 3.935224342),
    ("speed_limit", {"case": "a"}, 13.8743962),
    ("speed_limit", {"case": "b"}, 2.1195981),
    ("dubins", {}, dubins_time()),
    ("dubins", {"center_x": -2.01}, 0.4),
    ("drone", {}, 335.5787),
    ("two_stage", {}, 60 + 75 * (1 - math.exp(-(3000 - 2500 * math.log(2.5)) / 3000))),
]


def label(name, settings):
    return "-".join([name, *(f"{key}={value}" for key, value in settings.items())])


@pytest.mark.parametrize("method", ["scp", "nlp"])
@pytest.mark.parametrize(("name", "settings", "optimum"), CASES, ids=[label(*case[:2]) for case in CASES])
def test_reaches_the_known_optimum(name, settings, optimum, method):
    solution = load_problem(name, settings).solve(method=method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(optimum, rel=1e-4)
