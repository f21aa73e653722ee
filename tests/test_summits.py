"""The climb to the worst point of a patch of drifts, against dense sampling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocpdsl.geometry.shapes import Cone, Ellipsoid, Polytope
from ocpdsl.safety.search import Target
from ocpdsl.safety.summits import ACROSS, ALONG, climbed

PRECISION = 1e-6
SHAPES = {
    "ball": Ellipsoid(np.eye(3), 1.0),
    "ellipsoid": Ellipsoid(np.array([[1, 0.2, 0], [0, 0.5, 0.1], [0, 0, 2]]), 1.0),
    "box": Polytope(np.vstack([np.eye(3), -np.eye(3)]), np.array([1, 0.5, 1, 1, 0.5, 1])),
    "cone": Cone(np.array([0, 0, -1.0]), 0.3),  # which has no formula, so its climb runs in Python
}


def target(shape):
    return Target(0, None, shape, slice(0, 4), None, PRECISION, np.inf)


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32))
def test_it_finds_the_nearest_point_of_a_plane_of_drifts(name, sigma, seed):
    random, shape = np.random.default_rng(seed), SHAPES[name]
    # A plane above the set, whose drifts and burn may be fast, and far from square to each other.
    along, across = random.normal(size=(2, 3)) * [1, 1, 0] * 10 ** random.uniform(-0.5, 1.5, (2, 1))
    middle = random.uniform([-0.5, 0.5], [3.5, 4.5])

    def clouds(failure, time):
        y = [0, 0, 1.2] + (failure - middle[0])[..., None] * across + (time - middle[1])[..., None] * along
        cloud = np.zeros((*y.shape[:-1], 4, 4 if sigma else 1))
        cloud[..., 1:, 0], cloud[..., 1:, 1:] = y, sigma * np.eye(3)[:, : cloud.shape[-1] - 1]
        return cloud

    def violations(failure, time):
        return target(shape).violations(clouds(*np.broadcast_arrays(failure, time)))

    patch = clouds(*np.meshgrid(np.arange(ACROSS), np.arange(ALONG), indexing="ij"))
    failure, time, value = climbed(target(shape), patch[None], (2.5, 0.5), (1.5, 0, ACROSS - 1))
    sampled = violations(np.linspace(0, ACROSS - 1, 90)[:, None], np.linspace(0, ALONG - 1, 90)).max()
    allowed = 0.01 * abs(value[0]) + 10 * PRECISION
    assert value[0] == pytest.approx(violations(failure, time)[0], abs=allowed / 10)
    assert value[0] >= sampled - allowed


@pytest.mark.parametrize("speed", [0.3, 3, 300])
def test_a_graze_is_found_to_the_precision(speed):
    patch = np.zeros((1, 1, ALONG, 4, 1))
    patch[0, 0, :, 1, 0], patch[0, 0, :, 2, 0] = speed * (np.arange(ALONG) - 2.71), 1
    _, time, value = climbed(target(SHAPES["ball"]), patch, (2.5, 0.5))
    assert value[0] == pytest.approx(0, abs=PRECISION)
    assert (speed * (time[0] - 2.71)) ** 2 / 2 < PRECISION
