"""Fly the drifts from every instant of a path, and cover them with cells."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.verification import chebyshev, spikes
from ocpdsl.verification.cells import Allowance, Cells, Columns
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.integrator import integrator_of

_NARROWEST = 1e-5  # share of a drift that one cell covers
_HALVINGS = 6  # of a segment's failure times


def along_drifts(flight: Flight, condition: Condition, path: Cells, allowance: Allowance) -> list[Cells]:
    single = _on_one_drift(flight, condition, path)
    found = []
    if single.any():
        found += _fly(flight, condition, _coasts(flight, path[single]), allowance, may_refuse=False)[0]
    # Fewer failure nodes do for samples, which only need a yes or a no.
    pending, count = path[~single], 5 if flight.disturbances is None else 3
    for halvings in range(_HALVINGS + 1):
        if not len(pending):
            break
        starts = pending.with_values(chebyshev.weights(chebyshev.nodes(count)) @ pending.values)
        cells, rough = _fly(flight, condition, starts, allowance, may_refuse=halvings < _HALVINGS)
        found, pending = found + cells, pending[rough].halved(2)
    shapes = {one.values.shape[1] for one in found if len(one)}
    return [Cells.join([one for one in found if one.values.shape[1] == shape]) for shape in sorted(shapes)]


def unsound(flight: Flight, condition: Condition, cells: Cells) -> np.ndarray:
    """The segments whose drifts stepped over a spike in the rate."""
    assert condition.drift is not None
    paths = cells.values[:, cells.values.shape[1] // 2, :, : flight.layout.u.stop]
    states = flight.layout.x
    allowed = 1e-6 * flight.scales[condition.phase, states] + 10 * cells.error[:, states].max(0)
    spiked, _ = spikes.find(
        flight.compiled, condition.drift.rate, paths, paths[..., states], flight.constants, allowed
    )
    return cells.segment[spiked]


def _on_one_drift(flight: Flight, condition: Condition, path: Cells) -> np.ndarray:
    """The cells on which every failure leads to the same drift: instants, and coasts that no noise jolts."""
    assert condition.drift is not None
    movement = np.ptp(path.values[:, 0, :, : flight.layout.x.stop], axis=1).max(1)
    still = movement <= 1e-14 * np.abs(path.values).max(axis=(1, 2, 3))
    if not condition.drift.unforced or (flight.disturbances is not None and flight.disturbances.is_jolted):
        return still
    idle = np.array([not (one.stretch.on.any() or one.stretch.impulse) for one in flight.segments])
    coasting = idle[path.segment]
    if flight.disturbances is not None:
        coasting |= ~path.values[..., flight.layout.u].any(axis=(1, 2, 3))
    return still | coasting


def _coasts(flight: Flight, path: Cells) -> Cells:
    """One start for each coast: its first point, with the time of its last as the latest loss of control."""
    stretch = np.cumsum(
        [0] + [a.stretch is not b.stretch for a, b in zip(flight.segments, flight.segments[1:], strict=False)]
    )
    path = path[np.lexsort((path.values[:, 0, 0, 0], stretch[path.segment], path.sample))]
    key = np.column_stack([path.sample, stretch[path.segment], path.inside])
    # Points on a burn are not on one curve, so each keeps its own drift.
    burning = path.values[..., flight.layout.u].any(axis=(1, 2, 3))
    first = np.flatnonzero(np.append(True, np.diff(key, axis=0).any(1)) | burning)
    values = path.values[first, :, :1].copy()
    values[:, 0, 0, Columns(flight.layout).latest_loss] = path.values[
        np.append(first[1:], len(path)) - 1, 0, -1, 0
    ]
    return path[first].with_values(values)


def _fly(
    flight: Flight, condition: Condition, starts: Cells, allowance: Allowance, may_refuse: bool
) -> tuple[list[Cells], np.ndarray]:
    """The cells of the drifts from each row of starts, and the rows whose failure nodes are too far apart."""
    drifts = _Drifts(flight, condition, starts)
    count, point = len(starts), drifts.columns.point
    stops = np.array([1.0]) if flight.disturbances is None else flight.disturbances.drift_stops()
    widths, rough = np.ones(count), np.zeros(count, dtype=bool)
    found = []
    while len(active := np.flatnonzero((drifts.done < 1) & ~rough)):
        done = drifts.done[active]
        stop = stops[np.searchsorted(stops, done, side="right")]
        until = np.where(done + 1.2 * widths[active] >= stop, stop, done + widths[active])
        grid = drifts.attempt(active, until)
        across, along = (chebyshev.tail(grid, axis).max(1) for axis in (1, 2))
        allowed = drifts.attainable(allowance(grid), grid)
        misfit, crosswise = (np.nan_to_num(error / allowed).max(1) for error in (along, across))
        widths[active] = (until - done) * np.clip(0.8 * np.maximum(misfit, 1e-6) ** -0.125, 0.2, 4)
        fits = (misfit <= 1) | (until - done < _NARROWEST)
        if may_refuse:
            rough[active] = fits & (crosswise > 1)
        kept = active[fits]
        error = (across + along)[fits, point] + starts.error[kept]
        found.append((replace(starts[kept], values=grid[fits], error=error), kept))
        drifts.advance(kept, grid[fits, :, -1], until[fits])
        if len(stops) > 1:
            drifts.jolt(active[fits & (until == stop)])
    return [cells[~rough[rows]] for cells, rows in found], rough


class _Drifts:
    """Drifts under way, a row of failure nodes for each start. `done` is the share of each row flown."""

    def __init__(self, flight: Flight, condition: Condition, starts: Cells) -> None:
        assert condition.drift is not None
        layout, origins = flight.layout, starts.values[:, 0]
        self.flight, self.sample = flight, starts.sample
        self.columns = columns = Columns(layout)
        self.width = origins.shape[-1]
        chance = columns.has_spread(origins)
        self.integrator = integrator_of(flight.compiled, condition.drift.rate, None, False, chance)
        self.scales = self.integrator.value_scales(flight.scales[condition.phase, layout.x], np.zeros(0))
        self.accuracy = 1e-12 if flight.disturbances is None else 1e-7
        # The controls and their spread are zero, so the integrator carries only the other columns.
        every = np.arange(self.width)
        self.carried = np.concatenate(
            [every[layout.x], every[columns.state_spread], every[columns.diffusion]]
        )
        self.controls = np.zeros(layout.controls * (2 + columns.side if chance else 2))
        self.start_times, self.latest_loss = origins[:, :, 0], origins[:, :, columns.latest_loss]
        self.lengths = self.latest_loss - self.start_times + condition.drift.horizon
        self.values = origins[:, :, self.carried].copy()
        self.done = np.zeros(len(starts))

    def attempt(self, rows: np.ndarray, until: np.ndarray) -> np.ndarray:
        """The values of the cells that would take these rows on to the shares `until`."""
        begins = self.start_times[rows] + self.done[rows, None] * self.lengths[rows]
        spans = (until - self.done[rows])[:, None] * self.lengths[rows]
        times = np.column_stack([begins.ravel(), spans.ravel()])
        values = self.values[rows].reshape(len(times), -1)
        flown = self.integrator(
            values, times, self.controls, self.flight.constants, self.scales, self.accuracy
        )
        grid = np.zeros((*begins.shape, chebyshev.POINTS, self.width))
        grid[..., self.carried] = flown.reshape(*grid.shape[:3], -1)
        grid[..., 0] = begins[..., None] + spans[..., None] * chebyshev.nodes()
        grid[..., self.columns.latest_loss] = self.latest_loss[rows, :, None]
        return grid

    def attainable(self, allowed: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Raise allowed errors, in place, clear of the integrator's own."""
        noise = 100 * self.accuracy * (self.scales + np.abs(grid[..., self.carried]).max(axis=(1, 2)))
        allowed[:, self.carried] = np.maximum(allowed[:, self.carried], noise)
        return allowed

    def advance(self, rows: np.ndarray, ends: np.ndarray, until: np.ndarray) -> None:
        self.values[rows] = ends[:, :, self.carried]
        self.done[rows] = until

    def jolt(self, rows: np.ndarray) -> None:
        assert self.flight.disturbances is not None
        done, lengths = self.done[rows], self.lengths[rows, 0]
        times = self.start_times[rows, 0] + done * lengths
        self.values[rows] += self.flight.disturbances.drift_jolts(self.sample[rows], done, times, lengths)[
            :, None
        ]
