"""The vector that a condition's shape judges: its values on cells, and how far it may stray between nodes."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, Form
from ocpdsl.compile.noise import square_root
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification import chebyshev
from ocpdsl.verification.cells import Cells
from ocpdsl.verification.enclosure import Enclosure
from ocpdsl.verification.flight import Flight


@dataclass(frozen=True)
class Reading:
    values: np.ndarray  # (cells, lines, nodes, components)
    spread: np.ndarray | None  # and its columns, times the quantile
    # For each axis, (cells, components): from the polygon through the nodes. None if they are polynomials.
    strays: list[np.ndarray] | None
    fixed: np.ndarray  # what the polynomials' own errors add, which no splitting removes
    box: tuple[np.ndarray, np.ndarray] | None = None  # the least and the most of each component


def is_affine(compiled: Compiled, form: Form) -> bool:
    def build() -> bool:
        point = ca.SX.sym("point", compiled.layout.size)
        return graph.is_affine(form.inner(point), point[: compiled.layout.u.stop])

    return compiled.derived(("affine on cells", id(form.inner)), build)


def projected(flight: Flight, form: Form, cells: Cells, quantile: float) -> Cells:
    """For an affine form: cells whose points are the time and then the vector, with that vector's spread."""
    compiled, width = flight.compiled, flight.layout.u.stop

    def build() -> Kernel:
        point = ca.SX.sym("point", compiled.layout.size)
        value = ca.vertcat(point[0], form.inner(point))
        return Kernel(graph.function("affine", point, ca.horzcat(value, ca.jacobian(value, point[:width]))))

    found = compiled.derived(("projection", id(form.inner)), build)(flight.full(np.zeros(width))).reshape(
        1 + width, -1
    )
    origin, slope = found[0], found[1:]
    spread, diffusion = _errors_through(quantile * slope[1:, 1:].T, cells)
    return replace(
        cells,
        points=origin + cells.points @ slope,
        spread=spread,
        diffusion=diffusion,
        error=cells.error @ np.abs(slope),
    )


def read_projected(cells: Cells) -> Reading:
    return Reading(cells.points[..., 1:], _joint(cells.spread, cells.diffusion), None, cells.error[:, 1:])


class Curved:
    """Reads a form that is not affine. An enclosure covers whatever it does between the nodes."""

    def __init__(self, flight: Flight, form: Form, phase: int, quantile: float, tolerance: float) -> None:
        compiled, self.width = flight.compiled, flight.layout.u.stop
        self.flight, self.quantile, self.tolerance, self.sizes = (
            flight,
            quantile,
            tolerance,
            flight.scales[phase],
        )
        self.kernel, self.smooth = compiled.kernel(form.inner), compiled.smooth(form.inner)

        def build() -> Enclosure:
            if not quantile:
                return Enclosure(form.inner, self.width)
            point, value = self.smooth.argument, self.smooth.result
            both = ca.vertcat(form.inner(point), ca.vec(ca.jacobian(value, point[1 : self.width]).T))
            return Enclosure(graph.function("inner", point, both), self.width)

        self.enclosure = compiled.derived(("enclosure", id(form.inner), quantile > 0), build)

    def __call__(self, cells: Cells) -> Reading:
        grid, count, rows = cells.points.shape[:3], self.kernel.outputs, self.flight.full(cells.points)
        values, spread = self.kernel(rows).reshape(*grid, -1), None
        slopes = self.smooth.jacobians(
            rows if self.quantile else rows[chebyshev.POINTS // 2 :: chebyshev.POINTS]
        )
        slopes = slopes[..., : self.width].reshape(*grid[:2], -1, count, self.width)
        bounds = self.enclosure(cells.points, self.flight.constants, 0.01 * self.tolerance)
        ranges, errors = (bounds.high - bounds.low)[:, :count], (bounds.across, bounds.along)
        strays = [sag + error[:, :count] for sag, error in zip(sags(values, None), errors, strict=True)]
        fixed = np.nansum(np.abs(slopes).max(axis=(1, 2)) * cells.error[:, None], 2)
        # Near a kink or a step the range says more. Then the axis on which the point moves most is to blame.
        rough, shares = ~(strays[0] + strays[1] + fixed <= ranges), self._shares(cells)
        strays = [np.where(rough, ranges * share, stray) for stray, share in zip(strays, shares, strict=True)]
        if self.quantile:
            spread = _joint(*_errors_through(self.quantile * slopes[..., 1:], cells))
            hidden = (errors[0] + errors[1])[:, count:].reshape(len(cells), count, -1)
            hidden = self.quantile * np.nansum(hidden * self._sigmas(cells)[:, None], 2)
            strays = [
                stray + sag + hidden * share
                for stray, sag, share in zip(strays, sags(0 * values, spread), shares, strict=True)
            ]
        doubtful = bounds.doubtful[:, :count]
        strays = [
            np.where(doubtful, 1e300 * share, stray) for stray, share in zip(strays, shares, strict=True)
        ]
        return Reading(
            values,
            spread,
            strays,
            np.where(rough, 0, fixed),
            (
                np.where(doubtful, -np.inf, bounds.low[:, :count]),
                np.where(doubtful, np.inf, bounds.high[:, :count]),
            ),
        )

    def _shares(self, cells: Cells) -> list[np.ndarray]:
        """Each axis's share in how far the point moves on a cell."""
        used = self.enclosure.used
        moves = [
            (np.ptp(cells.points[..., used], axis=axis).max(1) / self.sizes[used]).sum(1, keepdims=True)
            + 1e-300
            for axis in (1, 2)
        ]
        return [move / (moves[0] + moves[1]) for move in moves]

    def _sigmas(self, cells: Cells) -> np.ndarray:
        """The largest standard deviation on each cell of each state and control."""
        variances = np.zeros((*cells.points.shape[:3], self.width - 1))
        variances[..., : cells.spread.shape[3]] = np.sum(cells.spread**2, axis=-1)
        if cells.diffusion.size:
            variances[..., : cells.diffusion.shape[3]] += np.abs(np.einsum("...ii->...i", cells.diffusion))
        return np.sqrt(variances.max(axis=(1, 2)))


def _errors_through(slopes: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The spread and the diffusion of a vector with these slopes by the states and controls."""
    nothing = np.zeros((*cells.points.shape[:3], 0, 0))
    by_states = slopes[..., : cells.diffusion.shape[3]]
    return (
        slopes[..., : cells.spread.shape[3]] @ cells.spread if cells.spread.size else nothing,
        by_states @ cells.diffusion @ by_states.swapaxes(-1, -2) if cells.diffusion.size else nothing,
    )


def _joint(spread: np.ndarray, diffusion: np.ndarray) -> np.ndarray | None:
    if not spread.size:
        return None
    return np.concatenate([spread, square_root(diffusion)], axis=-1) if diffusion.size else spread


def sags(values: np.ndarray, spread: np.ndarray | None) -> list[np.ndarray]:
    """Between the lines, the sag along them may be larger than on any."""
    lines, found = values.shape[1], []
    for axis in (1, 2)[lines == 1 :]:
        sag = chebyshev.sag(values, axis).max(1)
        if spread is not None:
            sag = sag + np.sqrt(np.einsum("...j,...j->...", *[chebyshev.sag(spread, axis)] * 2).max(1))
        found.append(sag * (chebyshev.lebesgue(lines) if axis == 2 else 1))
    return found if lines > 1 else [np.zeros_like(found[0]), found[0]]
