"""Tell from a margin's gradient whether its condition limits one component, or one norm.

The gradient is taken at two points far apart, which no other margin passes alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, Form, Quantity
from ocpdsl.kernels.kernel import MatrixKernel
from ocpdsl.records import Limit
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.readings.track import Track

_ALIKE = 1e-9


@dataclass(frozen=True)
class Bounded:
    """The margin is `slope` times a component, or times the norm, plus what no state or control changes."""

    quantity: Quantity
    columns: np.ndarray  # of a point
    component: int | None
    slope: float

    def limit(self, name: str, track: Track, margins: np.ndarray) -> Limit:
        values = track.points[:, self.columns] + track.compiled.origin[self.columns]
        size = np.linalg.norm(values, axis=1) if self.component is None else values[:, 0]
        times, limits = track.points[:, 0].copy(), size - margins / self.slope
        if len(times) > 2 and np.ptp(limits) <= _ALIKE * max(np.abs(limits).max(), np.abs(size).max()):
            times, limits = times[[0, -1]], limits[[0, 0]]
        return Limit(name, self.quantity.name, self.component, self.slope < 0, times, limits)


def probes(points: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The first and the last point, with each scaled entry moved by its own irrational amount, both ways."""
    moves = scales * (2 + np.sin(np.arange(len(scales)) ** 2))
    return points[[0, -1]] + np.pad(moves, (0, points.shape[1] - len(moves))) * [[1], [-1.7]]


def of_form(form: Form, probed: Track) -> Bounded | None:
    compiled = probed.compiled
    normals = form.shape.plane(np.nan_to_num(probed.values(form.inner)))[0]
    gradients = -(normals[:, None] @ probed.slopes(form.inner))[:, 0]
    width = compiled.layout.u.stop
    return _bounded(compiled, gradients[:, None, :width], probed.points[:, None, :width])


def of_rows(flight: Flight) -> Iterator[tuple[Bounded | None, int]]:
    """For each condition on ends and integrals, what it limits and the last end that it uses."""
    compiled, width = flight.compiled, flight.layout.u.stop
    scales = np.repeat(flight.scales[:, :width], 2, axis=0)
    probed = probes(np.hstack([flight.ends, flight.integrals]), scales.ravel())

    def build() -> MatrixKernel:
        row = ca.SX.sym("row", probed.shape[1])
        return MatrixKernel("row_slopes", row, ca.jacobian(compiled.boundary.stated(row)[1:, 0], row))

    for gradients in -compiled.derived("row slopes", build)(probed).swapaxes(0, 1):
        by_end, points = (one[:, : scales.size].reshape(2, -1, width) for one in (gradients, probed))
        has_integrals = gradients[:, flight.ends.shape[1] :].any()
        end = int(np.flatnonzero(by_end.any(axis=(0, 2))).max(initial=0))
        yield None if has_integrals else _bounded(compiled, by_end, points), end


def _bounded(compiled: Compiled, gradients: np.ndarray, points: np.ndarray) -> Bounded | None:
    """Both are (2 probes, instants, time + states + controls)."""
    first = {"state": 1, "control": compiled.layout.u.start}
    used = [
        (one, instant, columns)
        for one in compiled.quantities
        if one.role in first
        for columns in [first[one.role] + np.arange(one.part.start, one.part.stop)]
        for instant in np.flatnonzero(gradients[:, :, columns].any(axis=(0, 2)))
    ]
    if len(used) != 1 or not np.isfinite(gradients).all():
        return None
    quantity, instant, columns = used[0]
    slope = gradients[:, instant, columns]
    if len(entries := np.flatnonzero(slope.any(axis=0))) == 1 and _alike(*slope):
        return Bounded(quantity, columns[entries], int(entries[0]), float(slope[0].sum()))
    values = points[:, instant, columns] + compiled.origin[columns]
    directions = values / np.linalg.norm(values, axis=1, keepdims=True)
    along = float(slope[0] @ directions[0])
    is_norm = len(columns) > 1 and _alike(slope, along * directions)
    return Bounded(quantity, columns, None, along) if is_norm else None


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _ALIKE * np.abs(first).max())
