"""Project many points onto a polytope H z <= h, each in its own metric."""

import functools
import itertools
import math

import casadi as ca
import numpy as np

from ocpdsl.compile import graph
from ocpdsl.compile.kernel import Kernel


def by_active_set(
    H: np.ndarray, h: np.ndarray, point: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the unit outward normal and the offset of the plane through its projection."""
    count, dimension = point.shape
    excess = point @ H.T - h
    sigma = np.sqrt(np.sum((H @ metric) * H, axis=2))
    faces = np.repeat((excess / sigma).argmax(1)[:, None], dimension, axis=1)
    weights = np.zeros((count, dimension))
    weights[:, 0] = 1
    distance = (excess / sigma).max(1)
    # Dual active-set method: add the face that the current projection violates most.
    pending = np.flatnonzero(distance > 0)
    for _ in range(4 * dimension + len(h)):
        normal = np.einsum("pk,pki->pi", weights[pending], H[faces[pending]])
        push = np.einsum("pij,pj->pi", metric[pending], normal)
        push *= (distance[pending] / np.sqrt(np.sum(push * normal, 1)))[:, None]
        left = (excess[pending] - push @ H.T) / sigma[pending]
        violated = left.max(1) > 1e-9 * distance[pending]
        pending, added = pending[violated], left.argmax(1)[violated]
        if not len(pending):
            break
        tried = np.column_stack([faces[pending], added])
        better, kept, shares = _best_subset(H, tried, excess[pending], metric[pending])
        improved = better > distance[pending] * (1 + 1e-13)
        pending = pending[improved]
        distance[pending] = better[improved]
        faces[pending], weights[pending] = kept[improved], shares[improved]
    normal = np.einsum("pk,pki->pi", weights, H[faces])
    length = np.sqrt(np.einsum("pi,pi->p", normal, normal))
    return normal / length[:, None], np.sum(weights * h[faces], 1) / length


def _best_subset(
    H: np.ndarray, tried: np.ndarray, excess: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distance, faces and weights of the best combination that includes the last face."""
    size = tried.shape[1] - 1
    subsets = [(size, *rest) for n in range(size) for rest in itertools.combinations(range(size), n)]
    used = np.array([np.arange(size) < len(subset) for subset in subsets])
    faces = tried[:, [subset + (size,) * (size - len(subset)) for subset in subsets]]
    rows = np.arange(len(tried))
    normals, gaps = H[faces] * used[..., None], excess[rows[:, None, None], faces] * used
    gram = normals @ metric[:, None] @ normals.swapaxes(2, 3)
    ridge = (~used + 1e-13 * np.einsum("psii->psi", gram))[..., None] * np.eye(size)
    weights = np.maximum(np.linalg.solve(gram + ridge, gaps[..., None])[..., 0], 0)
    variance = np.einsum("psi,psij,psj->ps", weights, gram, weights)
    # Weights on opposite faces cancel, and leave only rounding error.
    sound = variance > 1e-11 * np.einsum("psi,psii->ps", weights**2, gram)
    distance = np.where(sound, np.sum(weights * gaps, 2) / np.sqrt(np.where(sound, variance, 1)), 0)
    best = distance.argmax(1)
    return distance[rows, best], faces[rows, best], weights[rows, best]


@functools.lru_cache(maxsize=64)
def enumerating_projector(normals: bytes, offsets: bytes) -> Kernel | None:
    """For a polytope of few faces, a graph that tries every independent set of them: much faster."""
    h = np.frombuffer(offsets)
    H = np.frombuffer(normals).reshape(len(h), -1)
    dimension = H.shape[1]
    if sum(math.comb(len(h), size) for size in range(1, dimension + 1)) > 200:
        return None
    row = ca.SX.sym("row", dimension + dimension**2)
    faces = ca.sparsify(ca.DM(H))
    excess = faces @ row[:dimension] - h
    gram = faces @ ca.reshape(row[dimension:], dimension, dimension) @ faces.T
    best, plane = ca.SX(-math.inf), ca.SX.zeros(dimension + 1)
    for subset in (
        list(one) for size in range(dimension) for one in itertools.combinations(range(len(h)), size + 1)
    ):
        if np.linalg.matrix_rank(H[subset], tol=1e-7) == len(subset):
            own = gram[subset, subset]
            weights = (
                ca.SX(1)
                if len(subset) == 1
                else ca.fmax(ca.ldl_solve(excess[subset], *ca.ldl(own, False)), 0)
            )
            distance = ca.dot(weights, excess[subset]) / ca.sqrt(ca.bilin(own, weights, weights))
            combined = ca.sparsify(ca.DM(np.column_stack([H[subset], h[subset]]).T)) @ weights
            plane, best = ca.if_else(distance > best, combined, plane), ca.fmax(best, distance)
    return Kernel(graph.function("projector", row, plane / ca.norm_2(plane[:dimension])))
