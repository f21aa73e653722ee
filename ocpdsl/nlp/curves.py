"""The collocation polynomials of one phase, and their equations."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocpdsl.nlp import radau
from ocpdsl.nlp.elements import Elements
from ocpdsl.nlp.network import Affine, Network
from ocpdsl.nlp.tracks import Tracks

_SHORT = 2e-3  # of a track: across a longer element, a switch such as a table's next piece is no jump
_JUMP = 1e-4  # the least saltation, in scaled terms, that tells a jump in the rate from a kink


class Knots:
    """Numbers the nodes, then the Radau points, then the start of each drift."""

    def __init__(self, tracks: Tracks, elements: Elements, sizes: np.ndarray) -> None:
        self.tracks, self.elements, self.sizes, self.grid = tracks, elements, sizes, tracks.leg.grid
        self.states, nodes = self.grid.frame.layout.states, len(self.grid.starts)
        self.intervals = self.grid.intervals[tracks.sites.piece]  # of each track
        self.drifts = np.flatnonzero(tracks.sites.drift >= 0)

        # For each Radau point:
        element, knot = np.nonzero(np.arange(1, radau.HIGHEST + 1) <= elements.degrees[:, None])
        knot, degrees = knot + 1, elements.degrees[element]
        self.element, self.owners, self.rows = element, elements.tracks[element], elements.rows[element, knot]
        self.weights, self.widths = radau.WEIGHTS[degrees, knot][:, None], elements.widths[element, None]
        self.slopes = radau.SLOPES[degrees, knot]
        # Each equation is weighed as in the quadrature, so that the defects add up to the error at the end.
        self.factors = (
            self.weights / sizes[: self.states] / (1 + self.weights * elements.stiffness[element, knot])
        )

        self.index = np.zeros(elements.rows.shape[:2], dtype=int)  # by element and knot
        self.index[element, knot] = nodes + np.arange(len(element))
        ends = self.index[np.arange(len(elements)), elements.degrees]
        firsts = np.flatnonzero(np.diff(elements.tracks, prepend=-1))
        lasts = np.append(firsts[1:], len(elements)) - 1
        self.index[1:, 0] = ends[:-1]
        self.index[firsts, 0] = np.where(tracks.parents < 0, self.intervals, ends[lasts[tracks.parents]])
        self.index[firsts[self.drifts], 0] = nodes + len(element) + np.arange(len(self.drifts))

    def departing(self, columns: np.ndarray) -> Affine:
        """The states at the Radau points, given the columns of their scaled departures from the shot."""
        return Affine.of(
            columns.reshape(-1, self.states), self.sizes[: self.states], self.rows[:, : self.states]
        )


class Curves:
    """The polynomials, given each interval's decisions and the states at the Radau points."""

    def __init__(self, knots: Knots, local: Affine, points: Affine) -> None:
        self.knots, self._varying = knots, knots.grid.frame.varying
        places = np.arange(len(local)).reshape(-1, self._varying)
        self._others = places[:, knots.states :]
        # The row of `_values` at which each knot's states begin.
        count = len(points) // knots.states + len(knots.drifts)
        self._firsts = np.append(places[:, 0], len(local) + knots.states * np.arange(count))
        self._values = Affine.stack([local, points])
        if len(drifts := knots.drifts):
            starts = self.at(knots.tracks.parents[drifts], knots.tracks.departures[drifts])
            self._values = Affine.stack([self._values, starts])

    def at(self, tracks: np.ndarray, positions: np.ndarray) -> Affine:
        """The states at some places."""
        found, weights = self.knots.elements.locate(tracks, positions)
        return self._blend(self.knots.index[found], weights, np.ones((len(found), self.knots.states)))

    def inputs_at(self, tracks: np.ndarray, positions: np.ndarray) -> Affine:
        """The varying part of the frame's row at some places."""
        states = self.at(tracks, positions)
        own = len(self._values) + np.arange(len(states)).reshape(len(tracks), -1)
        return Affine.stack([self._values, states])[
            np.hstack([own, self._others[self.knots.intervals[tracks]]])
        ]

    def inputs(self, knots: np.ndarray, tracks: np.ndarray) -> Affine:
        """And at knots."""
        own = self._firsts[knots, None] + np.arange(self.knots.states)
        return self._values[np.hstack([own, self._others[self.knots.intervals[tracks]]])]

    def defects(self, rates: Affine) -> Affine:
        """The collocation equations, given the rates at the Radau points times `-factors * widths`."""
        knots = self.knots
        return self._blend(knots.index[knots.element], knots.slopes, knots.factors) + rates

    def _blend(self, knots: np.ndarray, weights: np.ndarray, factors: np.ndarray) -> Affine:
        """For each row of knots and each state, their weighted sum times a factor."""
        values = weights[:, None] * factors[:, :, None]
        columns = self._firsts[knots][:, None] + np.arange(self.knots.states)[:, None]
        used = values != 0
        parts = values[used], columns[used], np.append(0, np.cumsum(used.sum(2)))
        return self._values.mapped(sparse.csr_array(parts, shape=(factors.size, len(self._values))))


def collocated(network: Network, knots: Knots, local: Affine) -> tuple[Curves, list[Affine], Affine]:
    """The curves, their equations, and the states and integrals at the end of each interval.

    Linear equations are solved here and now, so that IPOPT has no variables for them.
    """
    tracks, states, size = knots.tracks, knots.states, len(knots.sizes)
    is_linear = tracks.are_linear()
    points = _solved(knots, local) if is_linear else knots.departing(network.variables(knots.factors.size))
    curves, rates = Curves(knots, local, points), np.full((len(knots.rows), size), -1)
    saltations = np.zeros((len(knots.elements), size, knots.grid.frame.varying))
    for kind, stepper in enumerate(tracks.steppers if size > states or not is_linear else ()):
        own = np.flatnonzero(tracks.kinds[knots.owners] == kind)
        rate, rows = stepper.rate, knots.rows[own]
        if stepper.switches is not None and _add_saltations(saltations, knots, kind):
            # Each point keeps its side of a switch. The saltation says what moving the switch does.
            rate, rows = stepper.switches.frozen, np.hstack([rows, stepper.switches.modes(rows)])
        rates[own] = network.apply(rate, curves.inputs(len(knots.grid.starts) + own, knots.owners[own]), rows)

    # What each point adds to the defects, and to the integrals.
    factors = np.hstack([-knots.factors, np.repeat(knots.weights, size - states, axis=1)])
    shares = Affine.of(rates, factors * knots.widths)
    if len(crossing := np.flatnonzero(np.abs(saltations).sum((1, 2))[knots.element])):
        shares += _jumps(curves, crossing, factors[crossing, :, None] * saltations[knots.element[crossing]])
    places = np.arange(rates.size).reshape(rates.shape)
    defects = [] if is_linear else [curves.defects(shares[places[:, :states]])]
    return curves, defects, _ends(curves, shares, places[:, states:])


def _ends(curves: Curves, shares: Affine, places: np.ndarray) -> Affine:
    knots, grid, count = curves.knots, curves.knots.grid, places.shape[1]
    last = np.flatnonzero(np.diff(grid.intervals, append=len(grid.starts)))
    states = curves.at(last, np.ones(len(last)))
    if not count:
        return states
    on_path = knots.owners < len(grid.slots)
    totals = (knots.intervals[knots.owners[on_path], None] * count + np.arange(count)).ravel()
    entries = np.ones(len(totals)), (totals, places[on_path].ravel())
    integrals = shares.mapped(sparse.csr_array(entries, shape=(len(last) * count, len(shares))))
    order = np.split(np.arange(len(states) + len(integrals)), [len(states)])
    return Affine.stack([states, integrals])[np.hstack([part.reshape(len(last), -1) for part in order])]


def _solved(knots: Knots, local: Affine) -> Affine:
    """The states at the Radau points. Intervals are independent, so their inputs can share columns."""
    tracks, states, varying, count = knots.tracks, knots.states, knots.grid.frame.varying, len(knots.rows)
    shared = Affine.of(np.arange(len(local)) % varying, 1.0, local.offset)
    curves = Curves(knots, shared, knots.departing(varying + np.arange(count * states)))
    values, slopes = np.empty((count, states)), np.empty((count, states, varying))
    for kind, stepper in enumerate(tracks.steppers):
        own = tracks.kinds[knots.owners] == kind
        values[own] = stepper.rate.values(knots.rows[own])[:, :states]
        slopes[own] = stepper.rate.jacobians(knots.rows[own])[:, :states]
    factors = -knots.factors * knots.widths
    inputs = curves.inputs(len(knots.grid.starts) + np.arange(count), knots.owners)
    rates = _blocks(factors[:, :, None] * slopes, np.arange(count), count) @ inputs.matrix
    defects = curves.defects(Affine(rates, (factors * values).ravel()))
    matrix = defects.widened(varying + count * states).tocsc()
    sides = np.column_stack([matrix[:, :varying].toarray(), defects.offset])
    steps = -splu(matrix[:, varying:], permc_spec="NATURAL").solve(sides).reshape(count, states, -1)
    steps *= knots.sizes[:states, None]
    moves = _blocks(steps[..., :-1], knots.intervals[knots.owners], len(knots.grid.starts))
    return Affine(moves @ local.matrix, (knots.rows[:, :states] + steps[..., -1]).ravel())


def _add_saltations(saltations: np.ndarray, knots: Knots, kind: int) -> bool:
    """For the elements of one rate, if it jumps in any. Error control has made those very short."""
    elements, switches, size = knots.elements, knots.tracks.steppers[kind].switches, len(knots.sizes)
    assert switches is not None
    own = np.flatnonzero((knots.tracks.kinds[elements.tracks] == kind) & (elements.widths < _SHORT))
    identity = np.eye(*saltations.shape[1:])
    jacobians = np.tile(identity, (len(own), 1, 1))
    if not len(own):
        return False
    switches.add_saltations(elements.rows[own, 0], elements.rows[own, elements.degrees[own]], jacobians)
    scales = np.append(knots.sizes, np.ones(saltations.shape[2] - size))
    if jumps := bool((np.abs(jacobians - identity) * scales / knots.sizes[:, None] > _JUMP).any()):
        saltations[own] = jacobians - identity
    return jumps


def _jumps(curves: Curves, points: np.ndarray, saltations: np.ndarray) -> Affine:
    """A jump is spread over its element, as a rate at each of these points."""
    knots = curves.knots
    starts = curves.inputs(knots.index[knots.element[points], 0], knots.owners[points])
    moves = _blocks(saltations, np.arange(len(points)), len(points)) @ starts.matrix
    places = np.full(len(knots.rows), -1)
    places[points] = np.arange(len(points))
    size = saltations.shape[1]
    spread = Affine.of(np.where(places[:, None] < 0, -1, places[:, None] * size + np.arange(size)))
    return Affine(moves, np.zeros(moves.shape[0])).mapped(spread.widened(moves.shape[0]))


def _blocks(matrices: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
    """The matrices one below another, each in its own of so many columns of blocks."""
    used, width = matrices != 0, matrices.shape[2]
    indices = np.broadcast_to(columns[:, None, None] * width + np.arange(width), matrices.shape)
    parts = matrices[used], indices[used], np.append(0, np.cumsum(used.sum(2)))
    return sparse.csr_array(parts, shape=(len(matrices) * matrices.shape[1], count * width))
