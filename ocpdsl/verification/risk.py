"""The sampled part of the verdict: risks, probabilities and statistics, on the nonlinear closed loop."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import Scales
from ocpdsl.records import Check, Risk, Verification
from ocpdsl.verification import confidence, importance, totals
from ocpdsl.verification.estimation import Estimate, Estimator
from ocpdsl.verification.events import Event, events_of
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.linearity import Probes
from ocpdsl.verification.sampling import Flights, Sampler
from ocpdsl.verification.totals import Totals

_LOOKS = (256, 640, 1536, 3072, 6144, 12288, 32768)  # samples, after each of which the interval may decide
_COMMON, _FEW = 0.1, 11  # so large a risk is first tried on plain flights, enough to expect this many
_EFFORTS = (1, 4, 16)  # of the sampling of totals, as long as a limit is in doubt
VERIFICATION = 0  # the stream of random numbers that nothing else may use


@dataclass(frozen=True)
class Measures:
    """What sampling found. An event whose first-order margin stands has no estimate."""

    estimates: dict[Event, Estimate]
    risks: tuple[Risk, ...]
    totals: Totals | None
    excesses: dict[Event, float] = field(default_factory=dict)  # of those that fail


class Survey:
    """Samples one flight's closed loop. Each `stream` has random numbers of its own."""

    def __init__(self, flight: Flight, scales: Scales, stream: int) -> None:
        self.flight, self.compiled, self.scales, self.stream = flight, flight.compiled, scales, stream
        self._estimators: dict[Event, Estimator] = {}
        self._probes: dict[float, Probes] = {}
        self._plain: dict[int, Flights] = {}

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.flight)

    def estimator(self, event: Event, is_wary: bool = True) -> Estimator:
        if event not in self._estimators:
            random = np.random.default_rng([self.stream, 2 + event.indices[0]])
            self._estimators[event] = Estimator(event, self._stencil, self.scales.tolerances, random, is_wary)
        return self._estimators[event]

    def linearised(self, event: Event) -> importance.Linearised:
        return importance.Linearised(event, self._stencil)

    def totals(self, effort: int) -> Totals:
        return totals.measured(self.sampler, np.random.default_rng([self.stream, 0, effort]), effort)

    def decide(self, stopped: Callable[[], object] = bool, patience: int = _LOOKS[-1]) -> Measures:
        """Sample each event until its interval lies on one side of its budget, or `patience` runs out."""
        estimates, risks, excesses, found = {}, [], {}, None
        for event in events_of(self.compiled):
            if not event.whole_flight:
                if event.is_gaussian(self.compiled):
                    continue
                if (risk := self._by_plain_flights(event)) is not None:
                    risks.append(risk)
                    continue
                if self._is_linear(event) and not len(self.estimator(event).surprises):
                    continue
            for samples in _LOOKS[event.whole_flight :]:  # a budget's figure is wanted for itself too
                estimates[event] = self.estimator(event).extend(samples)
                if (risk := estimates[event].risk).ok or _is_hopeless(risk, patience) or stopped():
                    break
            risks.append(estimates[event].risk)
            if not risks[-1].ok:
                excesses[event] = self.estimator(event).excess(estimates[event])
        for effort in _EFFORTS if self.compiled.boundary.statistics else ():
            found, allowed = self.totals(effort), self.scales.row_tolerances
            if not ((found.rows <= allowed) & (found.high > allowed))[1:].any() or stopped():
                break
        return Measures(estimates, tuple(risks), found, excesses)

    @cached_property
    def _stencil(self) -> Flights:
        return importance.stencil(self.sampler, np.zeros(self.sampler.dimension))

    def _is_linear(self, event: Event) -> bool:
        if self.sampler.noise.measured_covariance:  # those margins are not from the true covariance
            return False
        reach = max(1.5, *(one.quantile for one in event.conditions))
        return self._probes.setdefault(reach, Probes(self.sampler, reach)).agree(
            event, self.scales.tolerances
        )

    def _by_plain_flights(self, event: Event) -> Risk | None:
        """Where the margin is generous, a few dozen flights show that the probability is met."""
        if event.budget < _COMMON:
            return None
        if (count := int(_FEW / event.budget)) not in self._plain:
            random = np.random.default_rng([self.stream, 1])
            self._plain[count] = self.sampler.fly(random.standard_normal((count, self.sampler.dimension)))
        failures = int(event.outcomes(self._plain[count], self.scales.tolerances).failed.sum(0).max())
        high = confidence.of_count(failures, count)[1]
        risk = Risk(event.name, event.budget, failures / count, 0.0, high, count, None, None, False, True)
        return risk if high <= event.budget else None


def is_worth_sampling(compiled: Compiled, verification: Verification) -> bool:
    """A plan that has failed already is sampled only for the figures that the user asked for."""
    events = events_of(compiled)
    return bool(compiled.boundary.statistics) or any(verification.ok or one.whole_flight for one in events)


def amended(verification: Verification, flight: Flight, scales: Scales) -> Verification:
    """The verdict, once the closed loop has been sampled."""
    if not is_worth_sampling(compiled := flight.compiled, verification):
        return verification
    measures = Survey(flight, scales, VERIFICATION).decide(lambda: not verification.ok)
    return with_measures(verification, compiled, scales, measures)


def with_measures(
    verification: Verification, compiled: Compiled, scales: Scales, found: Measures
) -> Verification:
    budgets = {one.name: one.risk for one in compiled.conditions if one.risk is not None}
    checks = [
        replace(one, probability=None, risk=budgets[one.name])
        if one.name in budgets and one.probability
        else one
        for one in verification.checks
    ]
    faults, cost, interval = [], verification.cost, None
    for event, estimate in found.estimates.items():
        if not (risk := estimate.risk).ok:
            own = [one for one in checks if one.name == risk.name and risk.phase in (None, one.phase)][:1]
            for one in own:
                margin = min(one.margin, -excess) if (excess := found.excesses[event]) else one.margin
                time = one.time if risk.time is None else risk.time
                checks[checks.index(one)] = replace(one, ok=False, margin=margin, time=time, drift_time=None)
            faults.append(described(compiled, risk))
    for number, row in enumerate(compiled.boundary.rows):
        if row.statistical and found.totals is not None:
            value, low, high = (float(one[number]) for one in vars(found.totals).values())
            if number == 0:
                cost, ends = compiled.sign * value, (compiled.sign * low, compiled.sign * high)
                interval = min(ends), max(ends)
                faults += ["some flights cannot be flown, so its objective has no value"] * np.isnan(
                    value
                ).item()
                continue
            tolerance, phase = float(scales.row_tolerances[number]), row.phase
            name = None if phase is None else compiled.stages[phase].name
            checks.append(
                Check(
                    row.name, name, -np.inf if np.isnan(high) else -high, tolerance, high <= tolerance, None
                )
            )
            faults += [f"over the flights, '{row.name}' may be exceeded by {high:.3g}"] * (not checks[-1].ok)
    message = verification.message
    if faults and verification.ok:
        message = f"Not verified: {faults[0]}."
    elif verification.ok and (found.risks or found.totals):
        message += " Sampled flights of the closed loop confirm it, with 99% confidence."
    ranked = tuple(sorted(checks, key=lambda one: one.ok))
    ok = verification.ok and not faults
    return replace(
        verification,
        ok=ok,
        checks=ranked,
        cost=cost,
        message=message,
        risks=found.risks,
        cost_interval=interval,
    )


def described(compiled: Compiled, risk: Risk) -> str:
    place = (
        ""
        if risk.time is None
        else f", mostly in phase '{risk.phase}' at time {compiled.time_text(risk.time)}"
    )
    flights = "of flights" if risk.whole_flight else "of flights at its worst instant"
    return (
        f"'{risk.name}' is violated in {_percent(risk.share)} {flights} ({_percent(risk.low)} to "
        f"{_percent(risk.high)}){place}, where {_percent(risk.budget)} is allowed"
    )


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _is_hopeless(risk: Risk, patience: int) -> bool:
    """Whether the top of the interval would stay above the budget, even after the last look."""
    if risk.low <= risk.share / 3:  # few flights have failed yet, and then the interval narrows much faster
        return risk.samples >= patience or risk.low + risk.high * risk.samples / patience > risk.budget
    shrunk = (risk.high - risk.share) * np.sqrt(risk.samples / patience)
    return bool(risk.samples >= patience or risk.share - (risk.share - risk.low) / 3 + shrunk > risk.budget)
