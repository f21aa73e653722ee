"""The collocation polynomials of one phase, and their equations."""

import numpy as np
from scipy.sparse.linalg import splu

from ocpdsl.kernels.triplets import Triplets
from ocpdsl.nlp import radau
from ocpdsl.nlp.affine import Affine, tangent
from ocpdsl.nlp.elements import Elements
from ocpdsl.nlp.network import Network
from ocpdsl.nlp.tracks import Tracks
from ocpdsl.shooting.saltation import Switches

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
        """The collocation equations, given the rates at the Radau points."""
        knots = self.knots
        return self._blend(knots.index[knots.element], knots.slopes, knots.factors) + rates * (
            -knots.factors * knots.widths
        )

    def _blend(self, knots: np.ndarray, weights: np.ndarray, factors: np.ndarray) -> Affine:
        """For each row of knots and each state, their weighted sum times a factor."""
        values = weights[:, None] * factors[:, :, None]
        place, state, knot = np.nonzero(values)
        matrix = Triplets(
            place * self.knots.states + state,
            self._firsts[knots[place, knot]] + state,
            values[place, state, knot],
        )
        return self._values.mapped(matrix, factors.size)


def collocated(network: Network, knots: Knots, local: Affine) -> tuple[Curves, list[Affine], Affine]:
    """The curves, their equations, and the states and integrals at the end of each interval.

    Linear equations are solved here and now, so that IPOPT has no variables for them.
    """
    tracks, states, size = knots.tracks, knots.states, len(knots.sizes)
    is_linear = tracks.are_linear()
    points = _solved(knots, local) if is_linear else knots.departing(network.variables(knots.factors.size))
    curves, nodes = Curves(knots, local, points), len(knots.grid.starts)
    places = np.arange(len(knots.rows) * size).reshape(-1, size)
    rates = Affine.constant(np.zeros(places.size))
    for kind, stepper in enumerate(tracks.steppers if size > states or not is_linear else ()):
        own = np.flatnonzero(tracks.kinds[knots.owners] == kind)
        rate, rows = stepper.rate, knots.rows[own]
        if stepper.switches and (saltations := _saltations(knots, kind, stepper.switches)) is not None:
            # Each point keeps its side of a switch. The saltation says what moving the switch does.
            rate, rows = stepper.switches.frozen, np.hstack([rows, stepper.switches.modes(rows)])
            crossing = np.flatnonzero(np.abs(saltations).sum((1, 2))[knots.element])
            rates += _jumps(curves, crossing, saltations).placed(places[crossing], places.size)
        outputs = network.apply(rate, curves.inputs(nodes + own, knots.owners[own]), rows)
        rates += outputs.placed(places[own], places.size)

    last = np.flatnonzero(np.diff(knots.grid.intervals, append=nodes))
    slots = np.arange(nodes * size).reshape(nodes, size)
    ends = curves.at(last, np.ones(nodes)).placed(slots[:, :states], slots.size)
    if size > states:
        on_path = np.flatnonzero(knots.owners < len(knots.grid.slots))
        weights = (knots.weights * knots.widths)[on_path].repeat(size - states)
        totals = slots[knots.intervals[knots.owners[on_path]], states:]
        ends += rates.mapped(Triplets(totals.ravel(), places[on_path, states:].ravel(), weights), slots.size)
    return curves, [] if is_linear else [curves.defects(rates[places[:, :states]])], ends


def _solved(knots: Knots, local: Affine) -> Affine:
    """The states at the Radau points. Intervals are independent, so their inputs can share columns."""
    tracks, states, varying, count = knots.tracks, knots.states, knots.grid.frame.varying, len(knots.rows)
    shared = Affine.of(np.arange(len(local)) % varying, 1.0, local.offset)
    curves = Curves(knots, shared, knots.departing(varying + np.arange(count * states)))
    places = np.arange(count * len(knots.sizes)).reshape(count, -1)
    rates, is_state = Affine.constant(np.zeros(places.size)), places[0] < states
    for kind, stepper in enumerate(tracks.steppers):
        own = np.flatnonzero(tracks.kinds[knots.owners] == kind)
        inputs = curves.inputs(len(knots.grid.starts) + own, knots.owners[own])
        rates += tangent(stepper.rate, inputs, knots.rows[own], is_state).placed(places[own], places.size)
    defects = curves.defects(rates[places[:, :states]])
    rows, columns, values = defects.terms.where(is_given := defects.terms.columns < varying)
    sides = np.bincount(columns * len(defects) + rows, values, varying * len(defects))
    rows, columns, values = defects.terms.where(~is_given)
    factors = splu(Triplets(rows, columns - varying, values).csc(len(defects), len(defects)), "NATURAL")
    steps = factors.solve(np.append(sides, defects.offset).reshape(varying + 1, -1).T)
    steps = -steps.reshape(count, states, -1) * knots.sizes[:states, None]
    moves = Affine(local.terms, np.zeros(len(local))).mapped_by_blocks(
        steps[..., :-1], knots.intervals[knots.owners]
    )
    return moves.shifted(knots.rows[:, :states] + steps[..., -1])


def _saltations(knots: Knots, kind: int, switches: Switches) -> np.ndarray | None:
    """Of each element, less the identity, if this rate jumps in any. Error control has made those short."""
    elements, size = knots.elements, len(knots.sizes)
    own = np.flatnonzero((knots.tracks.kinds[elements.tracks] == kind) & (elements.widths < _SHORT))
    if not len(own):
        return None
    identity = np.eye(size, knots.grid.frame.varying)
    jacobians = np.tile(identity, (len(own), 1, 1))
    switches.add_saltations(elements.rows[own, 0], elements.rows[own, elements.degrees[own]], jacobians)
    saltations = np.zeros((len(elements), *identity.shape))
    saltations[own] = jacobians - identity
    scales = np.append(knots.sizes, np.ones(identity.shape[1] - size))
    return saltations if (np.abs(saltations[own]) * scales / knots.sizes[:, None] > _JUMP).any() else None


def _jumps(curves: Curves, points: np.ndarray, saltations: np.ndarray) -> Affine:
    """A jump is spread over its element, as a rate at each of these points."""
    knots = curves.knots
    starts = curves.inputs(knots.index[knots.element[points], 0], knots.owners[points])
    rates = saltations[knots.element[points]] / knots.widths[points, :, None]
    return Affine(starts.terms, np.zeros(len(starts))).mapped_by_blocks(rates, np.arange(len(points)))
