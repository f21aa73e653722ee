"""Judge the conditions that hold along the path or its drifts."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.geometry.shapes import Obstacle, Shape
from ocpdsl.records import Check
from ocpdsl.verification import inner
from ocpdsl.verification.bounds import Judge, Worst
from ocpdsl.verification.cells import Cells, along_path
from ocpdsl.verification.drifts import Drifts, source
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.lookup_tables import Unboundable

_PATIENCE = 2  # batches of drifts, after which a certain violation ends the search for a worse one


@dataclass(frozen=True)
class Shortfall:
    """Where a condition was not shown to hold. `index` counts conditions, then boundary rows."""

    index: int
    excess: float  # the most that it may be violated by
    times: np.ndarray  # of failures on the path, or of the loss of control
    drift_times: np.ndarray


class Survey:
    """The worst cases of conditions on one flight: of all, or of one `nominal` one without its chance
    margin."""

    def __init__(self, flight: Flight, tolerances: np.ndarray, nominal: int | None = None) -> None:
        self.flight, self.tolerances, self.conditions = flight, tolerances, flight.compiled.conditions
        self.worst, self.binding = Worst(len(self.conditions), len(flight.pieces)), list[int]()
        self.opaque: list[tuple[str, str]] = []  # calls that cannot be bounded, and where they stand
        self.have_grown = False  # the errors of some drifts, by unstable dynamics
        self._is_nominal, self._waiting = nominal is not None, dict[tuple, list[tuple[int, Shape, Cells]]]()
        # Conditions share what they can: their path, and by rate and then by source, their drifts.
        paths: dict[tuple, Cells] = {}
        drifting: dict[tuple, dict[tuple, list[int]]] = {}
        for index in range(len(self.conditions)) if nominal is None else [nominal]:
            one, chance = self.conditions[index], self._quantile(index) > 0
            uses = one.uses[flight.layout.x].any(), one.uses[flight.layout.u].tobytes()
            key = (one.phase, one.window, one.tied, one.instant, one.drift is None, chance, uses)
            if key not in paths:
                paths[key] = along_path(flight, one, chance)
            if not len(paths[key]):
                continue
            self.binding.append(index)
            if one.drift is None:
                self._judge(index, paths[key])
            else:
                drifting.setdefault((id(one.drift.rate), chance), {}).setdefault(
                    (key, one.drift.horizon), []
                ).append(index)
        self._judge_waiting()
        for sharing in drifting.values():
            self._follow([(paths[key], indices) for (key, _), indices in sharing.items()])

    def checks(self) -> list[Check]:
        return [self._check(index) for index in self.binding]

    def shortfalls(self) -> list[Shortfall]:
        found = []
        for index in self.binding:
            if (bound := self.bound(index)) > self.tolerances[index]:
                failing = self.worst.violation[index] > 0.5 * self.tolerances[index]
                found.append(
                    Shortfall(index, bound, self._losses(index)[failing], self.worst.time[index, failing])
                )
        return found

    @property
    def is_blurred(self) -> bool:
        """Whether some condition fails with no violation seen, where errors have grown."""
        bounds, seen = self.worst.bound.max(1), self.worst.violation.max(1)
        return self.have_grown and bool(((bounds > self.tolerances) & (seen <= self.tolerances)).any())

    def bound(self, index: int) -> float:
        return float(max(self.worst.bound[index].max(), self.worst.violation[index].max()))

    def _quantile(self, index: int) -> float:
        return 0.0 if self._is_nominal else self.conditions[index].quantile

    def _follow(self, shared: list[tuple[Cells, list[int]]]) -> None:
        """Judge the drifts under one rate. Each path serves some conditions."""
        flight, worst, owners = self.flight, self.worst, [indices for *_, indices in shared]
        sources = [
            source(flight, path, [(self.conditions[n], self.tolerances[n]) for n in own])
            for path, own in shared
        ]
        drifts = Drifts(flight, self.conditions[owners[0][0]], sources)
        for batch, cells in enumerate(drifts, 1):
            for number in np.unique(cells.owner):
                own = cells[cells.owner == number]
                for index in owners[number]:
                    self._judge(index, own)
            self._judge_waiting()
            if batch >= _PATIENCE and all(
                worst.violation[n].max() > self.tolerances[n] for n in itertools.chain(*owners)
            ):
                break
        self.have_grown |= drifts.have_grown
        for index in itertools.chain(*owners) if drifts.flow.opaque else ():
            self._refuse(index, str(drifts.flow.opaque))
        for number, segment, loss, time in drifts.stuck:
            for index in owners[number]:
                worst.bound[index, segment] = np.inf
                if worst.violation[index].max() <= self.tolerances[index]:
                    worst.violation[index, segment] = np.inf
                    worst.latest_loss[index, segment], worst.time[index, segment] = loss, time

    def _judge(self, index: int, cells: Cells) -> None:
        """Affine forms wait, so that all of one shape, or all obstacles, go together."""
        flight, condition, quantile = self.flight, self.conditions[index], self._quantile(index)
        cells = replace(cells, owner=np.full(len(cells), index))
        for part, form in enumerate(condition.parts if quantile else (condition.stated,)):
            if inner.is_affine(flight.compiled, form):
                own = inner.projected(flight, form, cells, quantile)
                kind = part if isinstance(form.shape, Obstacle) else form.shape
                key = kind, own.points.shape[1:], own.spread.shape[1:]
                self._waiting.setdefault(key, []).append((index, form.shape, own))
                continue
            try:
                read = inner.Curved(flight, form, condition.phase, quantile, self.tolerances[index])
            except Unboundable as error:
                return self._refuse(index, str(error))
            Judge({index: form.shape}, read, self.tolerances, self.worst, flight.deadline).search(cells)
        return None

    def _judge_waiting(self) -> None:
        for waiting in self._waiting.values():
            shapes = {index: shape for index, shape, _ in waiting}
            judge = Judge(shapes, inner.read_projected, self.tolerances, self.worst, self.flight.deadline)
            judge.search(Cells.join([cells for *_, cells in waiting]))
        self._waiting.clear()

    def _refuse(self, index: int, call: str) -> None:
        self.worst.bound[index] = np.inf
        self.opaque.append((call, f"'{self.conditions[index].name}' ({self.conditions[index].where})"))

    def _losses(self, index: int) -> np.ndarray:
        """Any failure on a coast leads to the same drift, so name the latest that reaches it."""
        times = self.worst.time[index]
        return (
            times
            if self.conditions[index].drift is None
            else np.minimum(self.worst.latest_loss[index], times)
        )

    def _check(self, index: int) -> Check:
        flight, condition, tolerance = self.flight, self.conditions[index], float(self.tolerances[index])
        violations, bound, times = (
            self.worst.violation[index],
            self.bound(index),
            flight.plan.times[condition.phase],
        )
        at, ok = int(violations.argmax()), bound <= tolerance
        is_unseen = not ok and violations[at] <= tolerance
        time = min(max(float(self._losses(index)[at]), float(times[0])), float(times[-1]))  # but for rounding
        return Check(
            condition.name,
            flight.compiled.stages[condition.phase].name,
            -float(bound if is_unseen else violations[at]) + 0.0,
            tolerance,
            ok,
            None if np.isnan(time) else time,
            float(self.worst.time[index, at]) if condition.drift and not np.isnan(time) else None,
            condition.probability,
            condition.equality,
            unit=condition.unit,
            nominal_holds=not ok
            and condition.quantile > 0
            and np.isfinite(bound)
            and Survey(flight, self.tolerances, index).bound(index) <= tolerance,
            burn_cut_short=condition.drift is not None and self._is_within_burn(index, at),
        )

    def _is_within_burn(self, index: int, segment: int) -> bool:
        """Whether the drifts from a pulse or an impulse are worse than those from before and after it."""
        stretches, own = self.flight.stretches, self.flight.pieces.stretch
        stretch, holds = (
            stretches[own[segment]],
            self.flight.compiled.stages[self.conditions[index].phase].holds,
        )
        if not (stretch.first * np.isin(holds, (HoldKind.PULSE, HoldKind.IMPULSE))).any():
            return False
        if not stretch.impulse:
            return bool(
                abs((self._losses(index)[segment] - stretch.start) / (stretch.end - stretch.start) - 0.5)
                < 0.499
            )
        violations = self.worst.violation[index]
        blur = self.tolerances[index] + 2e-3 * abs(violations[segment])  # margins are known no better
        return bool(violations[segment] > violations[own != own[segment]].max(initial=-np.inf) + blur)
