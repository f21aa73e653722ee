"""Signed distances and worst points, against a QP and against sampling."""

import clarabel
import numpy as np
import pytest
from scipy import sparse

from ocpdsl.geometry import polytopes, shapes
from ocpdsl.geometry.shapes import Kind, violation


def polytope(faces, dimension):
    random = np.random.default_rng(faces)
    normals = random.normal(size=(faces, dimension))
    return shapes.Polytope(
        normals / np.linalg.norm(normals, axis=1, keepdims=True), random.uniform(0.7, 1.2, faces)
    )


def box(*half_edges):
    return shapes.Polytope(
        np.vstack([np.eye(len(half_edges)), -np.eye(len(half_edges))]), np.tile(half_edges, 2)
    )


SMALL = {
    "square": box(1.0, 0.5),
    "box": box(1.0, 0.2, 2.0),
    "wedge": polytope(2, 3),
    "8 faces": polytope(8, 3),
}
LARGE = {
    "40 faces": polytope(40, 3),
    "polygon": polytope(30, 2),
    "box in 6-D": box(1.0, 0.5, 2.0, 1.0, 0.3, 1.0),
}
ROUND = {
    "ball": shapes.Ellipsoid(np.eye(3), 0.8),
    "ellipsoid": shapes.Ellipsoid(np.random.default_rng(0).normal(size=(3, 3)) * [[4], [1], [0.5]], 1.0),
}
OBSTACLES = SMALL | LARGE | ROUND | {"cone": shapes.Cone(np.array([0.6, 0, 0.8]), 0.5)}


def as_cone(shape):
    """Rows A, sides b and a cone that holds b - A z exactly for the points z of the set."""
    if isinstance(shape, shapes.Polytope):
        return shape.H, shape.h, clarabel.NonnegativeConeT(len(shape.h))
    if isinstance(shape, shapes.Ellipsoid):
        return (
            np.vstack([np.zeros(3), shape.matrix]),
            np.append(shape.radius, np.zeros(3)),
            clarabel.SecondOrderConeT(4),
        )
    return (
        -np.vstack([shape.axis / np.cos(shape.half_angle), np.eye(3)]),
        np.zeros(4),
        clarabel.SecondOrderConeT(4),
    )


def minimise(quadratic, linear, rows, sides, cone):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(quadratic), linear, sparse.csc_matrix(rows), sides, [cone], settings
    ).solve()
    assert str(found.status) == "Solved"
    return np.array(found.x)


def nearest_step(shape, point, spread):
    """The shortest w with point + spread @ w in the set."""
    rows, sides, cone = as_cone(shape)
    return minimise(np.eye(len(point)), np.zeros(len(point)), rows @ spread, sides - rows @ point, cone)


def contains(shape, points):
    rows, sides, _ = as_cone(shape)
    slack = sides - points @ rows.T
    return (
        slack.min(1) >= 0
        if isinstance(shape, shapes.Polytope)
        else slack[:, 0] >= np.linalg.norm(slack[:, 1:], axis=1)
    )


def scattered(shape, count, inside):
    random = np.random.default_rng(1)
    points = random.normal(size=(400 * count, as_cone(shape)[0].shape[1])) * 10 ** random.uniform(
        -1, 1, (400 * count, 1)
    )
    return points[contains(shape, points) == inside][:count]


def padded(points):
    return np.pad(points, [(0, 0), (1, 0)] + [(0, 0)] * (points.ndim - 2))


def distances(shape, points):
    plane = shape.plane(padded(points))
    return -violation(plane, padded(points), None), -plane[0][:, 1:]


def test_the_cases_cover_both_ways_to_project_onto_a_polytope():
    assert all(polytopes.is_small(one.H) for one in SMALL.values())
    assert not any(polytopes.is_small(one.H) for one in LARGE.values())


@pytest.mark.parametrize("shape", OBSTACLES.values(), ids=OBSTACLES)
def test_the_distance_and_its_gradient_outside_agree_with_a_qp(shape):
    points = scattered(shape, 60, inside=False)
    steps = np.array([nearest_step(shape, point, np.eye(len(point))) for point in points])
    distance, gradient = distances(shape, points)
    assert distance**2 == pytest.approx(np.sum(steps**2, 1), rel=1e-6, abs=1e-7)
    # A QP's solution has about half the digits of its value.
    assert -distance[:, None] * gradient == pytest.approx(steps, abs=1e-3)


@pytest.mark.parametrize("name", [*SMALL, *LARGE, "ball", "cone"])
@pytest.mark.parametrize("inside", [False, True])
def test_the_gradient_agrees_with_finite_differences(name, inside):
    shape = OBSTACLES[name]
    points = scattered(shape, 40, inside)
    moves = 1e-6 * np.eye(points.shape[1])
    slopes = [
        (distances(shape, points + move)[0] - distances(shape, points - move)[0]) / 2e-6 for move in moves
    ]
    assert distances(shape, points)[1] == pytest.approx(np.transpose(slopes), abs=1e-5)


@pytest.mark.parametrize("name", [*SMALL, *LARGE, "ball", "cone"])
def test_the_distance_inside_is_minus_the_radius_of_the_largest_ball_there(name):
    shape = OBSTACLES[name]
    points = scattered(shape, 40, inside=True)
    distance, gradient = distances(shape, points)
    assert (distance < 0).all()
    assert not contains(shape, points - 1.000001 * distance[:, None] * gradient).any()
    for direction in np.random.default_rng(2).normal(size=(100, points.shape[1])):
        assert contains(
            shape, points + 0.999999 * distance[:, None] * direction / np.linalg.norm(direction)
        ).all()


@pytest.mark.parametrize("shape", OBSTACLES.values(), ids=OBSTACLES)
@pytest.mark.parametrize("rank", [None, 0, 1, 6])
def test_every_plane_has_the_whole_set_on_one_side(shape, rank):
    """At the centre too, and under a covariance that is singular or zero."""
    members = scattered(shape, 300, inside=True)
    points = np.vstack([0 * members[0], members[:20], scattered(shape, 40, inside=False)])
    spread = (
        None
        if rank is None
        else padded(np.random.default_rng(3).normal(size=(*points.shape, 6)) * (np.arange(6) < rank))
    )
    normal, constant = shape.plane(padded(points), spread)
    assert np.linalg.norm(normal[:, 1:], axis=1) == pytest.approx(1)
    assert (padded(members) @ normal.T + constant).min() >= -1e-9


@pytest.mark.parametrize("name", [*SMALL, *LARGE, *ROUND])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_plane_under_a_covariance_proves_the_mahalanobis_distance(name, unit):
    shape, random = OBSTACLES[name], np.random.default_rng(4)
    points = scattered(shape, 40, inside=False)
    axes = np.linalg.qr(random.normal(size=(*points.shape, points.shape[1])))[0]
    spreads = axes * 10 ** random.uniform(-1, 1, (len(points), 1, points.shape[1]))
    expected = [np.sum(nearest_step(shape, *pair) ** 2) for pair in zip(points, spreads, strict=True)]
    plane = shape.plane(padded(points), padded(unit * spreads))
    clearance = -violation(plane, padded(points), None)
    sigma = violation(plane, padded(points), padded(spreads)) + clearance
    assert (clearance / sigma) ** 2 == pytest.approx(expected, rel=1e-5, abs=1e-7)


SUMS = {
    "norm": (((Kind.NORM, 3),), lambda y: y[0] + np.linalg.norm(y[1:], axis=0)),
    "maximum": (((Kind.MAX, 3),), lambda y: y[0] + y[1:].max(0)),
    "two norms": (((Kind.NORM, 2), (Kind.NORM, 1)), lambda y: y[0] + np.hypot(y[1], y[2]) + np.abs(y[3])),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("size", [0.05, 0.3, 1, 10])
def test_the_worst_point_of_an_ellipsoid_agrees_with_sampling(name, size):
    (terms, function), random = SUMS[name], np.random.default_rng(5)
    centers = random.normal(size=(150, 4))
    centers[0] = 0
    spreads = size * random.normal(size=(150, 4, 3)) * 10 ** random.uniform(-1, 0, (150, 4, 1))
    surface = random.normal(size=(3, 20_000))
    surface /= np.linalg.norm(surface, axis=0)
    sampled = np.array(
        [
            function(center[:, None] + spread @ surface).max()
            for center, spread in zip(centers, spreads, strict=True)
        ]
    )
    worst = violation(shapes.Sum(terms).plane(centers, spreads), centers, spreads)
    # Far from zero, where the verdict is clear, the ascent may stop a thousandth short.
    assert (worst >= sampled - 1e-3 * np.abs(sampled)).all()
    assert (worst <= sampled + 5e-3 * size).all()
