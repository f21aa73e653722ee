"""The geometry that draws a zone's set: its extent, its shadow on a plane, and its faces in space.

Any set but a box or a ball may be unbounded, so each is cut to the `window` in view: rows of low and high.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ocpdsl.records import Zone

_TURN = np.linspace(0, 2 * np.pi, 181)


def center(zone: Zone) -> np.ndarray:
    dimension = zone.path.shape[1]
    return np.zeros(dimension) if zone.moving else np.broadcast_to(np.ravel(zone.center), dimension)


def extent(zone: Zone) -> np.ndarray:
    """The least and greatest value of each component over the set, infinite where there is none."""
    dimension = zone.path.shape[1]
    if zone.shape == "box":
        reach = _half_edges(zone)
        return center(zone) + np.array([-reach, reach])
    if zone.shape in ("ball", "ellipsoid"):
        reach = np.sqrt(np.diag(_spread(zone)))
        return center(zone) + np.array([-reach, reach])
    found = np.array([np.full(dimension, -np.inf), np.full(dimension, np.inf)])
    if zone.shape == "polytope":
        for side, sign in enumerate((-1, 1)):
            for axis, direction in enumerate(sign * np.eye(dimension)):
                point = _farthest(*_half_spaces(zone), direction, [(None, None)] * dimension)
                if point is not None:
                    found[side, axis] = point[axis]
    elif dimension == 1:
        found[0 if zone.geometry["axis"].item() > 0 else 1] = center(zone)
    return found


def shadow(zone: Zone, pair: Sequence[int], window: np.ndarray) -> np.ndarray | None:
    """The corners of the set's projection on two components. None if it has no edge to show."""
    pair = list(pair)
    middle = center(zone)[pair]
    if zone.shape == "box":
        reach = np.minimum(_half_edges(zone)[pair], _far(zone, window))
        return middle + reach * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    if zone.shape in ("ball", "ellipsoid"):
        return middle + _arc(_TURN) @ _root(_spread(zone)[np.ix_(pair, pair)], 10 * _far(zone, window))
    if zone.shape == "polytope":
        return _polytope_shadow(zone, pair, window)
    axis, angle = _cone(zone)
    if len(axis) > 2:
        length = float(np.linalg.norm(axis[pair]))
        if angle >= np.pi / 2 or np.sin(angle) >= length:
            return None  # Seen from within its opening, a cone covers the plane.
        angle = np.arcsin(np.sin(angle) / length)
    bearing = np.arctan2(axis[pair[1]], axis[pair[0]])
    return np.vstack([middle, middle + _far(zone, window) * _arc(bearing + np.linspace(-angle, angle, 25))])


def faces(zone: Zone, window: np.ndarray) -> list[np.ndarray]:
    """The polygons that bound a three-dimensional set, cut to the window."""
    middle = center(zone)
    if zone.shape in ("box", "polytope"):
        normals, offsets = _half_spaces(zone)
        polygons = [
            _clip(_square(normal, offset, window), np.delete(normals, index, 0), np.delete(offsets, index))
            for index, (normal, offset) in enumerate(zip(normals, offsets, strict=True))
            if np.isfinite(offset)
        ]
    elif zone.shape == "cone":
        axis, angle = _cone(zone)
        # The cone reaches as far along its axis as the path does, so that the path is seen to be inside.
        around = np.cos(angle) * axis + np.sin(angle) * _arc(_TURN[::3]) @ _across(axis)
        length = _far(zone, window)
        heights = (cut_curves(zone.path[None], window).reshape(-1, 3) - middle) @ axis
        if zone.rule == "inside" and angle < np.pi / 2 and np.any(heights > 0):
            length = min(length, heights.max() / np.cos(angle))
        rim = middle + length * around
        polygons = [np.array([middle, *edge]) for edge in zip(rim[:-1], rim[1:], strict=True)]
    else:
        vertices, quadrilaterals = _globe(zone, window, 13, 21)
        polygons = list(vertices[quadrilaterals])
    walls = np.vstack([-np.eye(3), np.eye(3)]), np.append(-window[0], window[1])
    return [cut for polygon in polygons if len(cut := _clip(polygon, *walls)) > 2]


def mesh(zone: Zone, window: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices, triangles and edges of a three-dimensional set. An unbounded one outruns the window."""
    if zone.shape in ("ball", "ellipsoid"):
        vertices, corners = _globe(zone, window, 19, 37)
        return vertices, np.vstack([corners[:, :3], corners[:, [0, 2, 3]]]), corners[9 * 36 : 10 * 36, ::3]
    if zone.shape == "cone":
        return _cone_mesh(zone, window)
    if np.isfinite(whole := extent(zone)).all():
        window = whole + np.outer([-1, 1], np.ptp(whole, axis=0))
    polygons, triangles, edges, first = faces(zone, window), [], list[tuple[int, int]](), 0
    for polygon in polygons:
        own = range(first, first := first + len(polygon))
        triangles += [(own[0], index, index + 1) for index in own[1:-1]]
        edges += zip(own, [*own[1:], own[0]], strict=True)
    return (
        np.vstack([np.zeros((0, 3)), *polygons]),
        np.reshape(triangles, (-1, 3)),
        np.reshape(edges, (-1, 2)),
    )


def clearest_view(
    bundles: list[np.ndarray], middle: np.ndarray, window: np.ndarray, path: np.ndarray
) -> tuple[float, float]:
    """The elevation and azimuth from which bundles of curves seem to pass farthest from a point.

    From a careless angle, a drift that passes behind a set looks like a collision, and a drift or a
    path that is seen from its end looks like a dot.
    """
    segments = np.concatenate([cut_curves(bundle, window) for bundle in bundles])
    segments = (segments - middle) / np.ptp(window, axis=0)
    legs = np.diff(cut_curves(path[None], window), axis=1)[:, 0] / np.ptp(window, axis=0)

    def clearance(view: tuple[float, float]) -> float:
        (rise, side), (level, ahead) = np.sin(np.radians(view)), np.cos(np.radians(view))
        screen = np.array([[-side, ahead, 0], [-rise * ahead, -rise * side, level]]).T
        flat = segments @ screen
        starts, steps = flat[:, 0], flat[:, 1] - flat[:, 0]
        shares = -np.sum(starts * steps, axis=1) / np.maximum(np.sum(steps**2, axis=1), 1e-30)
        gap = np.linalg.norm(starts + np.clip(shares, 0, 1)[:, None] * steps, axis=1).min(initial=1)
        return gap * np.linalg.norm(steps, axis=1).sum() * np.linalg.norm(legs @ screen, axis=1).sum() ** 2

    # Each of these shows all three axes.
    return max(product((14, 24), (-60, -30, -75, -15, 15, 30, 60, 75)), key=clearance)


def cut_curves(curves: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The parts of (curves, points, dimension) inside the window, as segments. 3-D axes do not clip."""
    starts = curves[:, :-1].reshape(-1, curves.shape[2])
    steps = curves[:, 1:].reshape(starts.shape) - starts
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (window[:, None] - starts) / steps
    enter = np.maximum(crossings.min(axis=0).max(axis=1), 0)
    leave = np.minimum(crossings.max(axis=0).min(axis=1), 1)
    kept = enter < leave
    shares = np.column_stack([enter, leave])[kept]
    return starts[kept, None] + shares[:, :, None] * steps[kept, None]


def _globe(zone: Zone, window: np.ndarray, rings: int, meridians: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of an ellipsoid, and the four corners of each patch."""
    (height, radius), around = (
        _arc(np.linspace(0, np.pi, rings)).T,
        _arc(np.linspace(0, 2 * np.pi, meridians)),
    )
    sphere = np.column_stack([np.kron(radius[:, None], around), np.repeat(height, meridians)])
    at = np.arange(len(sphere)).reshape(rings, meridians)
    corners = np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], axis=2).reshape(-1, 4)
    return center(zone) + sphere @ _root(_spread(zone), 10 * _far(zone, window)), corners


def _cone_mesh(zone: Zone, window: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its edges are rings and rays, which show its shape however the window cuts it."""
    (axis, angle), count = _cone(zone), 48
    around = np.cos(angle) * axis + np.sin(angle) * _arc(np.arange(count) * 2 * np.pi / count) @ _across(axis)
    lengths = _far(zone, window) * np.array([3, 1 / 4, 1 / 8, 1 / 16, 1 / 32])
    vertices = center(zone) + np.vstack([np.kron(lengths[:, None], around), np.zeros(3)])
    rings, apex = np.arange(len(vertices) - 1).reshape(-1, count), np.full(count, len(vertices) - 1)
    arcs = np.stack([rings, np.roll(rings, 1, axis=1)], axis=2)
    rays = np.column_stack([apex, rings[0]])[::4]
    return vertices, np.column_stack([apex, arcs[0]]), np.vstack([*arcs[1:], rays])


def _far(zone: Zone, window: np.ndarray) -> float:
    """A distance from the set's centre that is beyond all of the window."""
    return 2 * float(np.linalg.norm(np.abs(window - center(zone)).max(axis=0)))


def _arc(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _half_edges(zone: Zone) -> np.ndarray:
    return np.broadcast_to(np.ravel(zone.geometry["half_edge"]), zone.path.shape[1]).astype(float)


def _cone(zone: Zone) -> tuple[np.ndarray, float]:
    axis = np.ravel(zone.geometry["axis"])
    return axis / np.linalg.norm(axis), np.asarray(zone.geometry["half_angle"]).item()


def _spread(zone: Zone) -> np.ndarray:
    """The matrix whose eigenvalues are the squared semi-axes. A cylinder's axis is merely very long."""
    dimension = zone.path.shape[1]
    if zone.shape == "ball":
        return np.asarray(zone.geometry["radius"]).item() ** 2 * np.eye(dimension)
    matrix = np.atleast_2d(zone.geometry["matrix"])
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors / np.maximum(values, 1e-12 * values.max()) @ vectors.T


def _root(spread: np.ndarray, longest: float) -> np.ndarray:
    """Rows that are the semi-axes."""
    values, vectors = np.linalg.eigh(spread)
    lengths = np.sqrt(np.maximum(values, 0))
    return (vectors * np.minimum(lengths, max(longest, lengths.min()))).T


def _half_spaces(zone: Zone) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals and offsets, for `normals @ point <= offsets`."""
    if zone.shape == "box":
        identity = np.eye(zone.path.shape[1])
        normals, offsets = np.vstack([identity, -identity]), np.tile(_half_edges(zone), 2)
    else:
        normals, offsets = np.atleast_2d(zone.geometry["H"]), np.ravel(zone.geometry["h"])
    lengths = np.linalg.norm(normals, axis=1)
    real = (lengths > 0) & np.isfinite(offsets)
    normals = normals[real] / lengths[real, None]
    return normals, offsets[real] / lengths[real] + normals @ center(zone)


def _farthest(
    normals: np.ndarray, offsets: np.ndarray, direction: np.ndarray, bounds: list
) -> np.ndarray | None:
    from scipy.optimize import linprog  # Slow to import, and only polytopes need it.

    found = linprog(-direction, A_ub=normals, b_ub=offsets, bounds=bounds)
    return found.x if found.status == 0 else None


def _polytope_shadow(zone: Zone, pair: list[int], window: np.ndarray) -> np.ndarray | None:
    """Push each edge of a polygon outwards with a linear program, until none moves."""
    normals, offsets = _half_spaces(zone)
    # In units of the window, so that the solver's tolerances mean the same in any problem.
    middle, scale = window.mean(axis=0), window[1] - window[0]
    normals, offsets = normals * scale, offsets - normals @ middle
    lengths = np.linalg.norm(normals, axis=1)
    normals, offsets = normals / lengths[:, None], offsets / lengths
    bounds = [(-1, 1) if axis in pair else (None, None) for axis in range(len(middle))]

    def corner(direction: np.ndarray) -> np.ndarray | None:
        point = _farthest(normals, offsets, direction @ np.eye(len(middle))[pair], bounds)
        return None if point is None else point[pair]

    corners = [point for direction in _arc(_TURN[10::60]) if (point := corner(direction)) is not None]
    index = 0
    while index < len(corners) < 200:
        edge = corners[(index + 1) % len(corners)] - corners[index]
        outward = np.array([edge[1], -edge[0]])
        point = corner(outward)
        if point is not None and outward @ (point - corners[index]) > 1e-9:
            corners.insert(index + 1, point)
        else:
            index += 1
    if not corners:
        return None
    x, y = np.transpose(corners)
    covers_all = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 > 4 - 1e-6
    return None if covers_all and len(middle) > 2 else middle[pair] + scale[pair] * np.array(corners)


def _across(direction: np.ndarray) -> np.ndarray:
    """Two rows that are orthonormal to a direction in space."""
    return np.linalg.svd(direction[None])[2][1:]


def _square(normal: np.ndarray, offset: float, window: np.ndarray) -> np.ndarray:
    """A piece of a plane that spans the window."""
    middle = window.mean(axis=0)
    corners = np.linalg.norm(window[1] - window[0]) * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    return middle + (offset - normal @ middle) * normal + corners @ _across(normal)


def _clip(polygon: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Sutherland and Hodgman's cut of a convex polygon by half-spaces."""
    for normal, offset in zip(normals, offsets, strict=True):
        heights = polygon @ normal - offset
        if np.all(heights <= 0):
            continue
        kept = []
        for index in range(len(polygon)):
            before, now = heights[index - 1], heights[index]
            if (before > 0) != (now > 0):
                kept.append(
                    polygon[index - 1] + before / (before - now) * (polygon[index] - polygon[index - 1])
                )
            if now <= 0:
                kept.append(polygon[index])
        polygon = np.reshape(kept, (-1, 3))
    return polygon
