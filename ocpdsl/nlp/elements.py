"""Divide tracks into elements, and choose each one's degree, under an estimate of the local error.

The shot gives the true solution at an element's knots. It leaves a residual in the collocation equations,
and the Newton step that removes the residual is the element's error. That holds for stiff rates too.
"""

from dataclasses import dataclass, fields

import numpy as np

from ocpdsl.nlp import radau
from ocpdsl.nlp.tracks import Tracks

_USUAL = 3  # the least degree at which a cart under a first-order hold is exact
_AFTER_SPLIT = 4
_NARROWEST = 1e-10  # of a track: an element across a jump in the rate need be no shorter
_RESOLVED = 1e-4  # an error below which a smooth solution's falls with a high power of the width
_FEW = 400  # variables, which IPOPT solves for in less time than a graph takes to build
_MOST_KNOTS = 40_000  # of a phase; a larger program would take minutes


@dataclass(frozen=True)
class Limits:
    """On the errors of each track's elements, relative to the sizes of the states and the integrals."""

    sizes: np.ndarray
    at_end: np.ndarray
    inside: np.ndarray
    noise: np.ndarray  # of the shot, which no element can remove


@dataclass(frozen=True)
class Elements:
    """Arrays by knot are padded to the highest degree."""

    tracks: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    degrees: np.ndarray
    rows: np.ndarray  # by element and knot: the frame's row on the shot
    stiffness: np.ndarray  # by element, knot and state: the width times the rate's slope by its own state

    def __getitem__(self, which: np.ndarray) -> "Elements":
        return Elements(*(values[which] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.tracks)

    def locate(self, tracks: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The element of each place, and the weights of its knots there."""
        found = np.searchsorted(self.tracks + 1j * self.starts, tracks + 1j * positions, side="right") - 1
        shares = (positions - self.starts[found]) / self.widths[found]
        return found, radau.basis(self.degrees[found], shares)


def fitted(tracks: Tracks, limits: Limits) -> Elements:
    """Elements in order, with errors within the limits."""
    owners, starts, widths = np.arange(len(tracks)), np.zeros(len(tracks)), tracks.lengths
    is_kick = tracks.leg.grid.kicks[tracks.sites.piece] & (tracks.sites.drift < 0)
    degrees, done, knots = np.where(is_kick, 1, _USUAL), list[Elements](), 0
    parents, densities = owners, np.full(len(owners), np.inf)
    while len(owners):
        trial, errors = _tried(tracks, owners, starts, widths, degrees, limits.sizes)
        errors = np.stack([errors[np.arange(len(owners)), degrees], errors.max(1)])
        magnitudes = 1 + np.abs(trial.rows[:, 0, : len(limits.sizes)] / limits.sizes).max(1)
        tolerances = (
            np.stack([limits.at_end[owners], limits.inside[owners]]) + magnitudes * limits.noise[owners]
        )
        met = (errors <= tolerances).all(0) | (widths < _NARROWEST) | (knots + degrees.sum() > _MOST_KNOTS)
        # An error that is spread evenly over all the parts of a split is the shot's own.
        is_part, worst = np.bincount(parents)[parents] > 1, errors[0] / widths
        is_cured = (worst < 0.3 * densities) | (errors[0] > _RESOLVED)
        met |= is_part & (np.bincount(parents, is_cured)[parents] == 0)
        densities = np.where(is_part, worst, densities)
        done.append(trial[met])
        knots += degrees[met].sum()
        degrees, counts = _improved(degrees[~met], errors[:, ~met], tolerances[:, ~met])
        parents = np.repeat(np.flatnonzero(~met), counts)
        ranks = np.arange(len(parents)) - np.repeat(np.cumsum(counts) - counts, counts)
        owners, degrees, widths = (
            owners[parents],
            degrees.repeat(counts),
            widths[parents] / counts.repeat(counts),
        )
        starts, densities = starts[parents] + ranks * widths, densities[parents]
    joined = Elements(
        *(np.concatenate([getattr(one, field.name) for one in done]) for field in fields(Elements))
    )
    return joined[np.lexsort((joined.starts, joined.tracks))]


def with_a_spare_degree(tracks: Tracks, elements: Elements, sizes: np.ndarray) -> Elements:
    """A guess says little of what the solution will need. While the elements are few, a higher degree costs
    less than a second solve."""
    if elements.degrees.sum() * len(sizes) > _FEW:
        return elements
    degrees = np.minimum(elements.degrees + (elements.degrees > 1), radau.HIGHEST)
    return _tried(tracks, elements.tracks, elements.starts, elements.widths, degrees, sizes)[0]


def _improved(
    degrees: np.ndarray, errors: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A higher degree where that should do, or else a number of parts, if error = resolution ** order."""
    resolution = np.log(np.clip(errors, 1e-300, 0.5)) / np.stack([2 * degrees, degrees + 1])
    orders = np.log(np.minimum(tolerances, 1) / 3) / resolution
    wanted = np.maximum(np.ceil(np.maximum(orders[0] / 2, orders[1] - 1)), degrees + 1).astype(int)
    # An element that a high degree has not cured has a kink or a layer in it.
    raised = (wanted <= radau.HIGHEST) & (degrees < radau.HIGHEST - 1)
    highest = np.array([[2 * radau.HIGHEST - 2], [radau.HIGHEST]])
    parts = np.exp(resolution - np.log(tolerances) / highest).max(0)
    counts = np.clip(np.ceil(parts), 2, 4).astype(int)
    return np.where(raised, wanted, _AFTER_SPLIT), np.where(raised, 1, counts)


def _tried(
    tracks: Tracks,
    owners: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    degrees: np.ndarray,
    sizes: np.ndarray,
) -> tuple[Elements, np.ndarray]:
    """The elements, and the error at each knot."""
    frame, size = tracks.leg.grid.frame, len(sizes)
    element, knot = np.nonzero(np.arange(radau.HIGHEST + 1) <= degrees[:, None])
    positions = np.minimum(starts[element] + widths[element] * radau.KNOTS[degrees[element], knot], 1)
    sampled = tracks.rows(owners[element], positions)
    rows = np.zeros((len(owners), radau.HIGHEST + 1, sampled.shape[1]))
    rows[element, knot] = sampled
    errors, stiffness = np.zeros(rows.shape[:2]), np.zeros((*rows.shape[:2], frame.layout.states))
    for kind, degree in set(zip(tracks.kinds[owners].tolist(), degrees.tolist(), strict=True)):
        own = np.flatnonzero((tracks.kinds[owners] == kind) & (degrees == degree))
        rate, points = tracks.steppers[kind].rate, rows[own, 1 : degree + 1].reshape(-1, rows.shape[2])
        rates = rate.values(points).reshape(len(own), degree, size)
        jacobians = rate.jacobians(points)[:, :, :size].reshape(len(own), degree, size, size)
        jacobians = np.where(np.isfinite(jacobians), jacobians, 0) * sizes / sizes[:, None]
        jacobians *= widths[own, None, None, None]
        slopes = radau.SLOPES[degree, 1 : degree + 1, 1 : degree + 1]
        changes = rows[own, 1 : degree + 1, :size] - rows[own, :1, :size]
        residuals = (slopes @ changes - widths[own, None, None] * rates) / sizes
        steps = _newton_steps(slopes, jacobians, residuals)
        errors[own, 1 : degree + 1] = np.abs(steps[..., : frame.layout.states]).max(2)
        errors[own, degree] = np.abs(steps[:, -1]).max(1)  # integrals are only read at the end
        stiffness[own, 1 : degree + 1] = np.abs(np.einsum("ekii->eki", jacobians))[..., : frame.layout.states]
    return Elements(owners, starts, widths, degrees, rows, stiffness), np.nan_to_num(errors, nan=1.0)


def _newton_steps(slopes: np.ndarray, jacobians: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Where an element is short beside the rate's own time scales, the Jacobian hardly matters."""
    count, degree, size = residuals.shape
    steps = np.linalg.inv(slopes) @ residuals
    fast = np.flatnonzero(np.abs(jacobians).sum(3).max((1, 2)) > 1)
    if len(fast):
        matrices = np.tile(np.kron(slopes, np.eye(size)), (len(fast), 1, 1))
        for knot in range(degree):
            own = slice(knot * size, (knot + 1) * size)
            matrices[:, own, own] -= jacobians[fast, knot]
        solved = np.linalg.solve(matrices, residuals[fast].reshape(len(fast), -1, 1))
        steps[fast] = solved.reshape(len(fast), degree, size)
    return steps
