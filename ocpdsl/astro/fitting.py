"""Sampled functions of time as short, smooth CasADi expressions.

A function that one polynomial can follow becomes that polynomial: plain arithmetic, which is the fastest to
evaluate and differentiate. The others share one table of polynomial pieces, joined with two continuous
derivatives, whose cost does not grow with the span.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.astro import chebyshev_fit
from ocpdsl.model.errors import ModelError

# From n times to the values of m functions, and the error allowed in each: both n by m.
Sampler = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_NODES = 129
_MOST_TERMS = 40
_PIECE_NODES = 21
_PIECE_TERMS = 12
_DEEPEST = 30
_BATCH = 20_000  # times sampled at once, which bounds the sampler's memory
_WHOLE = 2.0**200
_BINARY = {"lookup_mode": ["binary"]}


def fit(sample: Sampler, low: float, high: float, time: ca.SX) -> list[Any]:
    """One expression of `time` for each function, valid from `low` to `high`."""

    def scaled(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sample(low + (high - low) * share)

    share = (time - low) * (1 / (high - low))
    values, allowed = scaled((chebyshev_fit.nodes(_NODES) + 1) / 2)
    expressions = _polynomials(chebyshev_fit.analysis(_NODES) @ values, allowed.min(axis=0), share)
    rest = [index for index in range(values.shape[1]) if index not in expressions]
    if rest:
        expressions.update(zip(rest, _table(scaled, rest, share), strict=True))
    return [expressions[index] for index in range(values.shape[1])]


def _terms(coefficients: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """How many leading terms each column needs. No Chebyshev polynomial exceeds 1, so tails bound errors."""
    tails = np.cumsum(np.abs(coefficients[::-1]), axis=0)
    return (tails > allowed).sum(axis=0)


def _horner(powers: Sequence[Any], point: ca.SX) -> ca.SX:
    total = ca.SX(0)
    for coefficient in reversed(powers):
        total = total * point + coefficient
    return total


def _polynomials(series: np.ndarray, allowed: np.ndarray, share: ca.SX) -> dict[int, ca.SX]:
    """The functions that a single polynomial fits, each in plain or in stretched time."""
    plain = _terms(series, allowed)
    resolved = plain < 0.7 * _NODES

    # A periapsis just outside the span slows convergence. The logarithm of the time to it moves that
    # singularity away: it halves the degree for the Gateway. Keep the pole that saves most, if any pays.
    saving, best = 4, None
    for gap in 2.0 ** -np.arange(7):
        for pole in -gap, 1 + gap:
            stretch = np.log(1 - 1 / pole)
            shares = pole * -np.expm1(stretch * (chebyshev_fit.nodes(_NODES) + 1) / 2)
            other = chebyshev_fit.analysis(_NODES) @ (chebyshev_fit.basis(2 * shares - 1, _NODES) @ series)
            terms = _terms(other, allowed)
            gain = np.maximum(plain - terms, 0)[resolved & (terms <= _MOST_TERMS)].sum()
            if gain > saving:
                saving, best = gain, (pole, stretch, other, terms)
    options = [(2 * share - 1, series, plain)]
    if best is not None:
        pole, stretch, other, terms = best
        options.append((ca.log(1 - share * (1 / pole)) * (2 / stretch) - 1, other, terms))

    found = {}
    for index in np.flatnonzero(resolved).tolist():
        point, coefficients, counts = min(options, key=lambda option: option[2][index])
        count = counts[index]
        if count <= _MOST_TERMS:
            powers = chebyshev_fit.to_powers(_MOST_TERMS)[:count, :count] @ coefficients[:count, index]
            # Horner's rule needs a third fewer operations than Clenshaw's, but large powers would cancel.
            if np.abs(powers).sum() * np.finfo(float).eps < allowed[index] / 100:
                found[index] = _horner(powers.tolist(), point)
    return found


def _table(sample: Sampler, columns: list[int], share: ca.SX) -> list[ca.SX]:
    starts, widths, series, counts = _pieces(sample, columns)

    # Neighbours agree on the value and two derivatives at their joint: the mean of what each has there.
    orders = np.arange(3)
    per_share = ((2 / widths)[:, None] ** orders)[:, :, None]
    left, right = np.split(_end_derivatives(_PIECE_NODES) @ series, 2, axis=1)
    joints = (right[:-1] * per_share[:-1] + left[1:] * per_share[1:]) / 2
    right[:-1], left[1:] = joints / per_share[:-1], joints / per_share[1:]
    ends = np.concatenate([left, right], axis=1)

    blocks = [(starts + widths / 2)[:, None], (2 / widths)[:, None]]
    for index, count in enumerate(counts):
        # The least change to the truncated series that meets those six conditions.
        conditions, kept = _end_derivatives(count), series[:, :count, index]
        kept = kept + (ends[:, :, index] - kept @ conditions.T) @ np.linalg.pinv(conditions).T
        blocks.append(kept @ chebyshev_fit.to_powers(count).T)

    # CasADi carries a derivative through a table even when it is zero, which doubles the cost of a Jacobian.
    # `floor` stops it, and changes no entry once all are scaled up to whole numbers.
    row = iter(ca.vertsplit(ca.floor(_lookup(starts, widths, np.hstack(blocks) * _WHOLE, share))))
    point = (share - next(row) * (1 / _WHOLE)) * (next(row) * (1 / _WHOLE))
    return [_horner([next(row) for _ in range(count)], point) * (1 / _WHOLE) for count in counts]


def _pieces(sample: Sampler, columns: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int]]:
    """Halve [0, 1] until each piece is easy: starts, widths, series, and the terms each function needs."""
    offsets = (chebyshev_fit.nodes(_PIECE_NODES) + 1) / 2
    pending, pieces = np.zeros(1), []
    counts = np.full(len(columns), 6)
    for width in 0.5 ** np.arange(_DEEPEST):
        shares = pending[:, None] + width * offsets
        batches = [sample(batch) for batch in np.array_split(shares.ravel(), 1 + shares.size // _BATCH)]
        values, allowed = (
            np.vstack(part)[:, columns].reshape(*shares.shape, -1) for part in zip(*batches, strict=True)
        )
        series = chebyshev_fit.analysis(_PIECE_NODES) @ values
        # Matching derivatives at the joints multiplies the error of truncation by up to about 10.
        terms = _terms(series.swapaxes(0, 1), allowed.min(axis=1) / 10)
        easy = terms.max(axis=1) <= _PIECE_TERMS
        pieces += [(start, width, rows) for start, rows in zip(pending[easy], series[easy], strict=True)]
        counts = np.vstack([counts, terms[easy]]).max(axis=0)
        pending = np.concatenate([pending[~easy], pending[~easy] + width / 2])
        if not pending.size:
            starts, widths, series = map(np.array, zip(*sorted(pieces, key=lambda p: p[0]), strict=True))
            return starts, widths, series, counts.tolist()
        if pending.size > 2**14:
            break
    raise ModelError("The orbit varies too quickly to be fitted over this span. Shorten the span.")


def _end_derivatives(count: int) -> np.ndarray:
    """The value and two derivatives of each Chebyshev polynomial at -1, then at 1."""
    degree = np.arange(count)
    right = np.array([np.ones(count), degree**2, degree**2 * (degree**2 - 1) / 3])
    return np.vstack([right * (-1.0) ** (degree + np.arange(3)[:, None]), right])


def _lookup(starts: np.ndarray, widths: np.ndarray, rows: np.ndarray, share: ca.SX) -> ca.SX:
    """The row of the piece that holds `share`. The only switch is the floor that gives the piece's number."""
    count = len(starts)
    if np.ptp(widths) == 0:
        place = share * count
    else:
        knots = [*starts.tolist(), 1.0]
        place = ca.interpolant("orbit_piece", "linear", [knots], list(range(count + 1)), _BINARY)(share)
    padded = np.vstack([rows, rows[-1]])  # an interpolant needs two rows
    table = ca.interpolant(
        "orbit_table", "linear", [list(range(count + 1))], padded.ravel().tolist(), _BINARY
    )
    return table(ca.fmin(ca.fmax(ca.floor(place), 0), count - 1))
