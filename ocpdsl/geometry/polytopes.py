"""Project many points onto a polytope H z <= h, each in its own metric."""

import functools
import itertools
import math

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel

FLATTEST = 1e-10  # the least variance of a metric in any direction, as a share of the sum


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


def is_small(H: np.ndarray) -> bool:
    """Whether it has so few faces that trying every set of them is the fastest way."""
    return sum(math.comb(len(H), size) for size in range(1, H.shape[1] + 1)) <= 200


def by_enumeration(
    H: np.ndarray, h: np.ndarray, point: np.ndarray, spread: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `by_active_set`, in the metric of spread spread'."""
    (count, dimension), columns = point.shape, 0 if spread is None else spread.shape[2]
    rows = np.empty((count, len(h) + dimension * (1 + columns)))
    rows[:, : len(h)], rows[:, len(h) : len(h) + dimension] = h, point
    if spread is not None:
        rows[:, len(h) + dimension :] = spread.reshape(count, dimension * columns)
    plane = _projector(H.tobytes(), dimension, columns)(rows)
    return plane[:, :-1], plane[:, -1]


@functools.lru_cache(maxsize=64)
def _projector(normals: bytes, dimension: int, columns: int) -> Kernel:
    """The offsets are inputs, so that boxes of all sizes share one graph."""
    H = np.frombuffer(normals).reshape(-1, dimension)
    h, point, spread = ca.SX.sym("h", len(H)), ca.SX.sym("z", dimension), ca.SX.sym("L", columns, dimension)
    metric = ca.SX.eye(dimension)
    if columns:
        covariance = spread.T @ spread
        size = ca.trace(covariance)
        metric = ca.if_else(size > 0, covariance * (1 / size), 0) + FLATTEST * metric
    faces = ca.sparsify(ca.DM(H))
    excess, gram = faces @ point - h, faces @ metric @ faces.T
    subsets = [
        list(one)
        for size in range(dimension)
        for one in itertools.combinations(range(len(H)), size + 1)
        if np.linalg.matrix_rank(H[list(one)], tol=1e-7) == len(one)
    ]
    trials = [_combination(excess[subset], gram[subset, subset]) for subset in subsets]
    best = ca.mmax(ca.vertcat(*(distance for distance, _ in trials)))
    # The first of the best is picked by arithmetic, since branches would cost more than all the rest.
    weights, unpicked = ca.SX.zeros(len(H)), ca.SX(1)
    for subset, (distance, own) in zip(subsets, trials, strict=True):
        picked = unpicked * (distance >= best)
        weights[subset] += picked * own
        unpicked -= picked
    normal = faces.T @ weights
    plane = ca.vertcat(normal, ca.dot(h, weights)) / ca.norm_2(normal)
    return Kernel(graph.function("projector", ca.vertcat(h, point, ca.vec(spread)), plane))


def _combination(excess: ca.SX, gram: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The distance that some faces prove together, and their weights."""
    weights = ca.SX(1) if excess.numel() == 1 else ca.ldl_solve(excess, *ca.ldl(gram, False))
    weights = (weights + ca.fabs(weights)) / 2
    return ca.dot(weights, excess) / ca.sqrt(ca.bilin(gram, weights, weights)), weights
