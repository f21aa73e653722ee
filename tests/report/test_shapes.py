import made_up
import numpy as np
import pytest
from matplotlib.path import Path

from ocpdsl.report import outlines

WINDOW = np.array([[-4.0] * 3, [4.0] * 3])
TILTED = np.array([1, 0.5, 2]) / np.linalg.norm([1, 0.5, 2])
MATRIX = np.array([[1, 0.5, 0], [0, 2, 0.4], [0.3, 0, 0.7]])
OCTAHEDRON = [[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]
CENTER = np.array([0.5, -0.25, 0.3])
# Each set with a function of the offset from its centre that is zero on its boundary and negative inside.
SETS = {
    "box": ({"half_edge": [1, 2, 0.5]}, lambda y: (np.abs(y) / [1, 2, 0.5]).max(axis=-1) - 1),
    "ball": ({"radius": 1.5}, lambda y: np.linalg.norm(y, axis=-1) - 1.5),
    "ellipsoid": ({"matrix": MATRIX}, lambda y: np.linalg.norm(y @ MATRIX.T, axis=-1) - 1),
    "polytope": ({"H": OCTAHEDRON, "h": [2] * 8}, lambda y: np.abs(y).sum(axis=-1) - 2),
    "cone": (
        {"axis": 3 * TILTED, "half_angle": 0.5},
        lambda y: np.cos(0.5) * np.linalg.norm(y, axis=-1) - y @ TILTED,
    ),
}


@pytest.mark.parametrize("shape", SETS)
def test_a_shadow_is_where_a_line_of_sight_meets_the_set(shape):
    geometry, level = SETS[shape]
    outline = Path(outlines.shadow(made_up.zone(shape, center=CENTER, **geometry), (0, 2), WINDOW))
    points = np.random.default_rng(0).uniform(-3, 3, (400, 2))
    lines = np.insert(np.repeat(points[:, None], 401, axis=1), 1, np.linspace(-5, 5, 401), axis=2)
    least = level(lines - CENTER).min(axis=1)
    clear = np.abs(least) > 0.03
    assert (least[clear] < 0).any()
    np.testing.assert_array_equal(outline.contains_points(points)[clear], least[clear] < 0)


@pytest.mark.parametrize("shape", SETS)
def test_faces_lie_on_the_boundary(shape):
    geometry, level = SETS[shape]
    corners = np.vstack(outlines.faces(made_up.zone(shape, center=CENTER, **geometry), WINDOW))
    # The window cuts a cone between the edges of its flat facets.
    np.testing.assert_allclose(level(corners - CENTER), 0, atol=2e-3 if shape == "cone" else 1e-9)


def test_an_unbounded_polytope_is_cut_to_the_window():
    floor = made_up.zone("polytope", H=[[0, 0, 2]], h=[-2])
    np.testing.assert_array_equal(outlines.extent(floor), [[-np.inf] * 3, [np.inf, np.inf, -1]])
    (face,) = outlines.faces(floor, WINDOW)
    np.testing.assert_allclose(np.abs(face), [[4, 4, 1]] * 4)
    outline = Path(outlines.shadow(floor, (0, 2), WINDOW))
    assert outline.contains_points([[3.9, -1.1], [-3.9, -3.9], [0, -0.9]]).tolist() == [True, True, False]


def test_a_shadow_that_covers_the_plane_is_left_out():
    assert outlines.shadow(made_up.zone("polytope", H=[[0, 0, 1]], h=[0]), (0, 1), WINDOW) is None
    assert outlines.shadow(made_up.zone("cone", axis=[0, 0, 1], half_angle=0.3), (0, 1), WINDOW) is None


def test_a_curve_that_only_crosses_the_window_is_kept():
    curves = np.array([[[-10, 1, 0], [10, 1, 0], [10, 9, 0], [np.nan, 0, 0]]])
    np.testing.assert_allclose(outlines.cut_curves(curves, WINDOW), [[[-4, 1, 0], [4, 1, 0]]])
