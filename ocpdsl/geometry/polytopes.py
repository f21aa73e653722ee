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


def by_enumeration(H: np.ndarray, h: np.ndarray, cloud: np.ndarray) -> np.ndarray:
    """As `by_active_set`, for clouds. Each row is a padded normal, the constant, and the violation."""
    count, width, columns = cloud.shape
    rows = np.empty((count, width * columns + len(h)))
    rows[:, : -len(h)], rows[:, -len(h) :] = cloud.reshape(count, width * columns), h
    return projector(H.tobytes(), width - 1, columns)(rows)


def metric_of(spread: ca.SX) -> ca.SX:
    """The shape of the covariance spread spread', made invertible."""
    identity = ca.SX.eye(spread.size1())
    if not spread.size2():
        return identity
    covariance = ca.triu2symm(ca.triu(spread @ spread.T))
    size = ca.trace(covariance)
    return ca.if_else(size > 0, covariance * (1 / size), 0) + FLATTEST * identity


@functools.lru_cache(maxsize=64)
def projector(normals: bytes, dimension: int, columns: int) -> Kernel:
    """The offsets are inputs, so that boxes of all sizes share one graph."""
    H = np.frombuffer(normals).reshape(-1, dimension)
    h, cloud = ca.SX.sym("h", len(H)), ca.SX.sym("cloud", columns, 1 + dimension)
    y, spread = cloud[0, :].T, cloud[1:, :] if columns > 1 else ca.SX(0, 1 + dimension)
    faces = ca.sparsify(ca.DM(H))
    excess, metric = faces @ y[1:] - h, metric_of(spread.T[1:, :])

    # Opposite faces share their algebra, up to sign.
    leading = H[np.arange(len(H)), (H != 0).argmax(1)]
    signs = np.sign(leading)
    axes, axis = np.unique(H * signs[:, None] + 0.0, axis=0, return_inverse=True)
    gram = ca.triu2symm(ca.triu(ca.sparsify(ca.DM(axes)) @ metric @ ca.sparsify(ca.DM(axes.T))))
    subsets = [
        sorted(one, key=axis.__getitem__)
        for size in range(dimension)
        for one in itertools.combinations(range(len(H)), size + 1)
        if np.linalg.matrix_rank(H[list(one)], tol=1e-7) == len(one)
    ]
    trials = [
        _combination(excess[one], gram[axis[one].tolist(), axis[one].tolist()], signs[one]) for one in subsets
    ]
    best = ca.mmax(ca.vertcat(*(square for square, _ in trials)))
    # The first of the best is picked by arithmetic, since branches would cost more than all the rest.
    weights, unpicked = ca.SX.zeros(len(H)), ca.SX(1)
    for subset, (square, own) in zip(subsets, trials, strict=True):
        picked = unpicked * (square >= best)
        weights[subset] += picked * own
        unpicked -= picked
    outward = faces.T @ weights
    shrink = 1 / ca.norm_2(outward)
    normal, constant = ca.vertcat(1, -shrink * outward), shrink * ca.dot(h, weights)
    violation = ca.dot(normal, y) + constant + ca.norm_2(spread @ normal)
    argument = ca.vertcat(ca.vec(cloud), h)
    return Kernel(graph.function("projector", argument, ca.vertcat(normal, constant, violation)))


def _combination(excess: ca.SX, gram: ca.SX, signs: np.ndarray) -> tuple[ca.SX, ca.SX]:
    """The signed square of the distance that some faces prove together, and their weights.

    `gram` is that of the faces times their signs. Weights matter only up to a factor, so a small
    system needs no division.
    """
    if len(signs) == 1:
        return excess * ca.fabs(excess) * (1 / gram), ca.SX(1)
    signed = signs * excess
    solved = _adjugate(gram) @ signed if len(signs) < 4 else ca.ldl_solve(signed, *ca.ldl(gram, False))
    weights = signs * solved + ca.fabs(solved)
    gap = ca.dot(weights, excess)
    # With no weight at all this is NaN, which loses every comparison.
    return gap * ca.fabs(gap) / ca.dot(signs * weights, gram @ (signs * weights)), weights


def _adjugate(matrix: ca.SX) -> ca.SX:
    """Of a symmetric matrix of size two or three."""
    if matrix.size1() == 2:
        return ca.blockcat([[matrix[1, 1], -matrix[0, 1]], [-matrix[0, 1], matrix[0, 0]]])
    columns = ca.horzsplit(ca.densify(matrix))
    return ca.horzcat(*(ca.cross(columns[n - 2], columns[n - 1]) for n in range(3)))
