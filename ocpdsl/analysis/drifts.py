"""Fly the drifts from every instant of a path, and cover them with cells."""

from dataclasses import replace

import numpy as np

from ocpdsl.analysis import chebyshev, spikes
from ocpdsl.analysis.cells import Allowance, Cells
from ocpdsl.analysis.flight import Flight, value_scales
from ocpdsl.analysis.integrator import integrator_of
from ocpdsl.compile.compiled import Condition

_NARROWEST = 1e-5  # share of a drift that one cell covers
_HALVINGS = 6  # of a segment's failure times


def along_drifts(flight: Flight, condition: Condition, path: Cells, allowance: Allowance) -> list[Cells]:
    assert condition.drift is not None
    idle = np.array([not (one.stretch.on.any() or one.stretch.impulse) for one in flight.segments])
    still = np.ptp(path.values[:, 0, :, : flight.layout.x.stop], axis=1).max(1) <= 1e-14 * np.abs(
        path.values
    ).max(axis=(1, 2, 3))
    jolted = flight.disturbances is not None and flight.disturbances.is_jolted
    idle = idle[path.segment] | (
        ~path.values[..., flight.layout.u].any(axis=(1, 2, 3)) & (flight.disturbances is not None)
    )
    single = still | (idle & condition.drift.unforced & (not jolted))
    found = []
    if single.any():
        found += _fly(flight, condition, _coasts(flight, path[single]), allowance, False)[0]
    # Fewer failure nodes do for samples, which only need a yes or a no.
    pending, count = path[~single], 5 if flight.disturbances is None else 3
    for halvings in range(_HALVINGS + 1):
        if not len(pending):
            break
        starts = pending.with_values(chebyshev.weights(chebyshev.nodes(count)) @ pending.values)
        cells, rough = _fly(flight, condition, starts, allowance, halvings < _HALVINGS)
        found, pending = found + cells, pending[rough].halved(2)
    shapes = {one.values.shape[1] for one in found if len(one)}
    return [Cells.join([one for one in found if one.values.shape[1] == shape]) for shape in sorted(shapes)]


def unsound(flight: Flight, condition: Condition, cells: Cells) -> np.ndarray:
    """The segments whose drifts stepped over a spike in the rate."""
    assert condition.drift is not None
    paths = cells.values[:, cells.values.shape[1] // 2, :, : flight.layout.u.stop]
    allowed = 1e-6 * flight.scales[condition.phase, flight.layout.x] + 10 * cells.error[
        :, flight.layout.x
    ].max(0)
    return cells.segment[
        spikes.find(
            flight.compiled,
            condition.drift.rate,
            paths,
            paths[..., flight.layout.x],
            flight.constants,
            allowed,
        )[0]
    ]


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
    values[:, 0, 0, flight.layout.u.stop] = path.values[np.append(first[1:], len(path)) - 1, 0, -1, 0]
    return path[first].with_values(values)


def _fly(
    flight: Flight, condition: Condition, starts: Cells, allowance: Allowance, may_refuse: bool
) -> tuple[list[Cells], np.ndarray]:
    """The cells of the drifts from each row of starts, and the rows whose failure nodes are too far apart."""
    assert condition.drift is not None
    layout, origins = flight.layout, starts.values[:, 0]
    states, point, (count, failures, width) = layout.states, layout.u.stop, origins.shape
    chance = width > point + 1
    integrator = integrator_of(flight.compiled, condition.drift.rate, None, False, chance)
    # The columns of a cell that the integrator carries; the controls and their spread are zero.
    side = states + layout.controls
    carried = np.r_[
        1 : 1 + states, point + 1 : point + 1 + states * side * chance, point + 1 + side**2 : width
    ]
    scales = value_scales(integrator.edges, flight.scales[condition.phase, layout.x], np.zeros(0))
    controls, lost = np.zeros(layout.controls * (2 + side * chance)), origins[:, :, point]
    lengths, values = lost - origins[:, :, 0] + condition.drift.horizon, origins[:, :, carried].copy()
    stops = np.array([1.0]) if flight.disturbances is None else flight.disturbances.drift_stops()
    done, widths, rough = np.zeros(count), np.ones(count), np.zeros(count, dtype=bool)
    found, owners, accuracy = [], [], 1e-12 if flight.disturbances is None else 1e-7
    while len(active := np.flatnonzero((done < 1) & ~rough)):
        stop = stops[np.searchsorted(stops, done[active], side="right")]
        until = np.where(done[active] + 1.2 * widths[active] >= stop, stop, done[active] + widths[active])
        begins = origins[active, :, 0] + done[active, None] * lengths[active]
        spans = (until - done[active])[:, None] * lengths[active]
        times = np.column_stack([begins.ravel(), spans.ravel()])
        flown = integrator(
            values[active].reshape(len(times), -1), times, controls, flight.constants, scales, accuracy
        )
        grid = np.zeros((len(active), failures, chebyshev.POINTS, width))
        grid[..., carried] = flown.reshape(*grid.shape[:3], -1)
        grid[..., 0], grid[..., point] = (
            begins[..., None] + spans[..., None] * chebyshev.nodes(),
            lost[active, :, None],
        )
        across, along = (chebyshev.tail(grid, axis).max(1) for axis in (1, 2))
        allowed = allowance(grid)
        allowed[:, carried] = np.maximum(
            allowed[:, carried], 100 * accuracy * (scales + np.abs(grid[..., carried]).max(axis=(1, 2)))
        )
        misfit, crosswise = (np.nan_to_num(error / allowed).max(1) for error in (along, across))
        widths[active] = (until - done[active]) * np.clip(0.8 * np.maximum(misfit, 1e-6) ** -0.125, 0.2, 4)
        fits = (misfit <= 1) | (until - done[active] < _NARROWEST)
        rough[active] = fits & (crosswise > 1) & may_refuse
        kept = active[fits]
        found.append(
            replace(
                starts[kept], values=grid[fits], error=(across + along)[fits, :point] + starts.error[kept]
            )
        )
        owners.append(kept)
        values[kept], done[kept] = grid[fits][:, :, -1][:, :, carried], until[fits]
        if flight.disturbances is not None and len(stops) > 1:
            jolted = active[fits & (until == stop)]
            time = origins[jolted, 0, 0] + done[jolted] * lengths[jolted, 0]
            values[jolted] += flight.disturbances.drift_jolts(
                starts.sample[jolted], done[jolted], time, lengths[jolted, 0]
            )[:, None]
    return [cells[~rough[own]] for cells, own in zip(found, owners, strict=True)], rough
