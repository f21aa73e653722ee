"""The event that a chance condition limits: which flights it happens to, and when."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, Condition
from ocpdsl.kernels import graph
from ocpdsl.verification import excursions
from ocpdsl.verification.sampling import Flights

# Of a phase, at least. The risk at an instant is at most that of a violation anywhere in its bin.
_BINS = 96


@dataclass(frozen=True)
class Outcomes:
    """What became of some flights."""

    worst: np.ndarray  # (flights, conditions): the worst violation of each
    failed: np.ndarray  # (flights, bins): whether any is violated there
    pieces: np.ndarray  # of each bin
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class Event:
    """A violation of any of the conditions that share a budget, or a probability."""

    name: str
    indices: tuple[int, ...]
    conditions: tuple[Condition, ...]
    budget: float
    whole_flight: bool

    def outcomes(
        self, flights: Flights, tolerances: np.ndarray, *, fine: bool = False, sharp: bool = False
    ) -> Outcomes:
        """Bins are pieces, or shorter ones if `fine`. `sharp` gives exact worst values, but no bins."""
        itinerary, count = flights.sampler.itinerary, flights.count
        phases = np.array([one.phase for one in itinerary.pieces])
        split = int(np.clip(-(-_BINS // np.bincount(phases).min()), 2, 64)) if fine else 1
        worst = np.full((count, len(self.indices)), -np.inf)
        failed = np.zeros((len(phases) * count, split), dtype=bool)
        shares = np.tile((np.arange(split) + 0.5) / split, (len(phases), 1))
        for column, (index, condition) in enumerate(zip(self.indices, self.conditions, strict=True)):
            scope = itinerary.scope(condition).within()
            path, instants = excursions.origins(flights, condition, scope), scope.low == scope.high
            shares[scope.piece[instants]] = scope.low[instants, None]
            group, tolerance = path.owner % count if sharp else path.owner, tolerances[index]
            values = excursions.worst(flights, condition, path, group, tolerance, sharp)
            np.maximum.at(worst[:, column], np.arange(len(values)) % count, values)
            if sharp or not len(owner := np.flatnonzero(values > tolerance)):
                continue
            if split == 1 or instants.all():
                failed[owner] = True
                continue
            low = np.tile(np.arange(split), len(owner)) / split
            parts = flights.cut(owner.repeat(split), low, low + 1 / split)
            beyond = excursions.worst(flights, condition, parts, np.arange(len(parts)), tolerance) > tolerance
            beyond = beyond.reshape(-1, split)
            failed[owner] |= beyond | ~beyond.any(1, keepdims=True)
        times = itinerary.starts[:, None] + (itinerary.ends - itinerary.starts)[:, None] * shares
        by_flight = failed.reshape(len(phases), count, split).swapaxes(0, 1).reshape(count, -1)
        return Outcomes(worst, by_flight, np.arange(len(phases)).repeat(split), times.ravel())

    def is_gaussian(self, compiled: Compiled) -> bool:
        """Whether all that it depends on is affine in the noise, so that the covariance tells everything."""
        noise = compiled.stochastics
        assert noise is not None
        if noise.gates or noise.measured_covariance or noise.process_sigma or noise.sensors.sigma:
            return False
        functions = [one for stage in compiled.stages for one in (stage.rate, stage.jump) if one is not None]
        functions += [noise.sensors.reading, *(one.drift.rate for one in self.conditions if one.drift)]
        functions += [part.inner for one in self.conditions for part in one.parts]
        return all(_is_affine(compiled, function) for function in functions)


def events_of(compiled: Compiled) -> list[Event]:
    def gathered() -> list[Event]:
        groups: dict[str | int, list[int]] = {}
        for index, one in enumerate(compiled.conditions):
            if one.probability is not None:
                groups.setdefault(one.statement if one.risk is None else one.name, []).append(index)
        found = []
        for indices in groups.values():
            conditions = tuple(compiled.conditions[index] for index in indices)
            first = conditions[0]
            budget = first.risk or 1 - (first.probability or 0)
            found.append(Event(first.name, tuple(indices), conditions, budget, first.risk is not None))
        return found

    return compiled.derived("events", gathered)


def _is_affine(compiled: Compiled, function: ca.Function) -> bool:
    def find() -> bool:
        point = ca.SX.sym("point", compiled.layout.size)
        return graph.is_affine(function(point), point[1 : compiled.layout.u.stop])

    return compiled.derived(("affine in errors", id(function)), find)
