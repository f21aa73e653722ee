"""The curves of one phase that the collocation must follow: its pieces, and what branches from them."""

from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.nlp.affine import affine_outputs
from ocpdsl.shooting.shot import Leg, Sites
from ocpdsl.shooting.stepper import Stepper, stepper_of


@dataclass(frozen=True)
class Tracks:
    """First the pieces, then the ways to instants that keep their time when the mesh moves, then drifts.

    Each runs from s = 0 to its length, and starts somewhere on its parent, or else at its interval's node.
    """

    leg: Leg
    sites: Sites  # of the ends, for a length of 1
    data: np.ndarray  # as in the frame's row
    lengths: np.ndarray
    parents: np.ndarray  # or -1
    departures: np.ndarray  # where on the parent
    kinds: np.ndarray  # indices into `steppers`, which have the rates
    steppers: list[Stepper]

    def __len__(self) -> int:
        return len(self.lengths)

    def are_linear(self) -> bool:
        """Whether the rates of the states are linear in the decisions."""
        compiled = self.leg.compiled
        return all(
            affine_outputs(compiled, one.rate)[: compiled.layout.states].all() for one in self.steppers
        )

    def rows(self, tracks: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The frame's row at these places, as the shot has it."""
        sites, frame = self.sites[tracks], self.leg.grid.frame
        drifts = sites.drift >= 0
        rows = self.leg.read(
            replace(
                sites,
                progress=np.where(drifts, 1, positions) * sites.progress,
                time=np.where(drifts, sites.time, np.nan),
                along=drifts * positions,
            )
        ).rows
        return np.column_stack([rows[:, : frame.size + frame.inputs], self.data[tracks], positions])


def tracks_to(leg: Leg, sites: Sites, rows: np.ndarray) -> tuple[Tracks, np.ndarray]:
    """The tracks that reach these sites, which have these rows, and the track that each site is on."""
    grid, compiled = leg.grid, leg.compiled
    data = slice(grid.frame.size + grid.frame.inputs, -1)
    pieces = np.arange(len(grid.slots))
    before = np.where(grid.slots > 0, pieces - 1, -1)
    on = sites.piece.copy()

    pinned = np.flatnonzero(~np.isnan(sites.time))
    first, which = _distinct(sites.piece[pinned], sites.time[pinned])
    instants = replace(sites[pinned[first]], drift=np.full(len(first), -1))
    instant_data = leg.read(instants).rows[:, data] if len(first) else grid.data[:0]
    on[pinned] = len(pieces) + which

    drifting = np.flatnonzero(sites.drift >= 0)
    first, which = _distinct(*(one[drifting] for one in (on, sites.progress, sites.drift, sites.until)))
    drifts, origins, lengths = sites[drifting[first]], on[drifting[first]], np.full(len(first), 1e-6)
    np.maximum.at(lengths, which, sites.along[drifting])
    on[drifting] = len(pieces) + len(instants) + which

    steppers, kinds = list(grid.steppers), np.zeros(len(drifts), dtype=int)
    for index in np.unique(drifts.drift).tolist():
        drift = compiled.conditions[index].drift
        assert drift is not None
        kinds[drifts.drift == index] = len(steppers)
        steppers.append(stepper_of(compiled, grid.stage, "drift", drift.rate))
    distinct = list(dict.fromkeys(steppers))
    kinds = np.concatenate([grid.slots, grid.slots[instants.piece], kinds])
    whole = np.ones(len(pieces) + len(instants))
    tracks = Tracks(
        leg,
        Sites.join([Sites.at(pieces, 1.0), instants, drifts]),
        np.vstack([grid.data, instant_data, rows[drifting[first], data]]),
        np.append(whole, lengths),
        np.concatenate([before, before[instants.piece], origins]),
        np.append(whole, np.where(np.isnan(drifts.time), drifts.progress, 1)),
        np.array([distinct.index(one) for one in steppers])[kinds],
        distinct,
    )
    return tracks, on


def _distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each combination of keys, and the combination of each."""
    if not len(keys[0]):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    _, first, which = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()
