"""Estimate the risk of one event on the nonlinear closed loop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocpdsl.records import Risk
from ocpdsl.verification import confidence, importance, threads
from ocpdsl.verification.events import Event, Outcomes
from ocpdsl.verification.importance import Linearised, Proposal
from ocpdsl.verification.sampling import Flights

_GENEROUS = 0.7  # standard deviations
_DOMINANT = 0.1  # one flight with this share of the estimate shows a way that the proposal misses
_CANDIDATES = 8  # draws for each flight that has drifts, which cost a hundred times as much as a draw
_SCOUTS = 128  # flights with exaggerated noise, at least
_EXPECTED = 7  # plain flights in a region that holds the whole budget; all miss it once in a thousand
_SEARCH = 2e8  # operations that the plain flights of that search may take: about a tenth of a second
_HANDLING = 4000  # of them for each step, beside its rates; as many again for each curved condition
_SHARP_SAMPLES = 2048
_LEAST_BATCH = 96  # flights that repay a thread


@dataclass(frozen=True)
class Estimate:
    risk: Risk
    anywhere: np.ndarray  # for each condition, the share of flights that violate it at any instant
    nearest: np.ndarray  # and its distance in standard deviations, to first order
    explained: float  # the share of the risk that first order foresees
    overall: float  # the share of flights that violate any of them at any instant


class Estimator:
    """Its samples add up from one call of `extend` to the next.

    Only a wary one looks for ways of failing that first order hides.
    """

    proposal: Proposal

    def __init__(
        self,
        event: Event,
        stencil: Flights,
        tolerances: np.ndarray,
        random: np.random.Generator,
        is_wary: bool,
    ) -> None:
        self.event, self.sampler, self.tolerances, self.random = event, stencil.sampler, tolerances, random
        self.linear, self._hidden = Linearised(event, stencil), np.zeros((0, self.sampler.dimension))
        self._has_drifts, self._edge = any(one.drift for one in event.conditions), 0.0
        self._adaptations = 2 if is_wary and not event.is_gaussian(self.sampler.compiled) else 0
        # The risk anywhere in a piece bounds that at an instant, and will do if the margin is generous.
        is_tight = self.linear.nearest.min() < importance.deviations(event.budget) + _GENEROUS
        self._is_fine = bool(is_tight and not event.whole_flight)
        self._count, self._hits = 0, list[tuple[np.ndarray, ...]]()
        self._affordable = int(_SEARCH / _operations(event, stencil))

    @cached_property
    def surprises(self) -> np.ndarray:
        """Plain flights that violate though first order says not. They find a region of any shape."""
        count = min(int(_EXPECTED / self.event.budget), self._affordable) if self._adaptations else 0
        draws = self.random.standard_normal((count, self.sampler.dimension))
        failing = draws[self._fails(draws)][:_SCOUTS] if count else draws
        return failing[~self.linear.explains(failing)]

    def extend(self, samples: int) -> Estimate:
        """Sample until there are this many."""
        if not hasattr(self, "proposal"):
            self._propose(np.vstack([self.surprises, self._scouted()]))
        for draws, weights, outcomes in self._flown(samples - self._count):
            hit = outcomes.failed.any(1)
            self._hits.append((draws[hit], weights[hit], outcomes.worst[hit], outcomes.failed[hit]))
            self._count, self._latest = self._count + len(draws), outcomes
            # A flight that just failed would weigh about as much as the likeliest that were drawn.
            self._typical = float(np.median(weights))
        draws, weights, worst, failed = map(np.concatenate, zip(*self._hits, strict=True))
        total = max(weights.sum(), self.event.budget * self._count)
        if self._adaptations and (heavy := weights > _DOMINANT * total).any():
            self._adaptations -= 1
            if self._propose(draws[heavy]):
                return self.extend(samples)
        if self._candidates > 1 and len(draws):  # follow the failures if they begin before first order's
            self._edge = min(-_passed(-self.linear.scores(draws), weights, 0.1 * weights.sum()), 0)
        some = slice(None, None, 1 + len(draws) // 100)
        explained = weights[some] @ self.linear.explains(draws[some]) / (weights[some].sum() or 1)
        found = self._estimate(weights / self._count, worst, failed, explained)
        if found.risk.ok or self._is_fine or self.event.whole_flight:
            return found
        self._is_fine, self._count, self._hits = True, 0, []
        return self.extend(samples)

    def excesses(self, levels: np.ndarray) -> np.ndarray:
        """For each condition, the value that its worst violation passes in this share of flights."""
        weights, worst = self._worst(_SHARP_SAMPLES)
        return np.array([_passed(own, weights, level) for own, level in zip(worst.T, levels, strict=True)])

    def excess(self, found: Estimate) -> float:
        """The violation that is passed with just the budget's risk, if more than that is spent."""
        if found.risk.share <= self.event.budget:
            return 0.0
        weights, worst = self._worst(_SHARP_SAMPLES // self._candidates)
        return max(_passed(worst.max(1), weights, self.event.budget * found.overall / found.risk.share), 0.0)

    def _worst(self, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights of fresh flights, and their worst violations of each condition."""
        flown = [(weights / samples, one.worst) for _, weights, one in self._flown(samples, sharp=True)]
        weights, worst = map(np.concatenate, zip(*flown, strict=True))
        return weights, worst

    @property
    def _candidates(self) -> int:
        """How many draws each flight is picked from."""
        return _CANDIDATES if self._has_drifts and len(self.linear.normals) and not len(self._hidden) else 1

    def _batches(self, count: int) -> list[np.ndarray]:
        """The numbers of the flights in each. There are two or more unless that is not worth a thread."""
        most = self.sampler.batch(self._has_drifts)
        return np.array_split(np.arange(count), max(-(-count // most), 1 + (count >= 2 * _LEAST_BATCH)))

    def _flown(self, count: int, sharp: bool = False) -> list[tuple[np.ndarray, np.ndarray, Outcomes]]:
        """Batches of draws, with their weights and what became of them."""

        def fly(job: tuple[int, np.random.Generator]) -> tuple[np.ndarray, np.ndarray, Outcomes]:
            size, random = job
            draws = self.proposal.draw(random, size * self._candidates, even=sharp)
            weights = self.proposal.weights(draws)
            if len(draws) > size:
                kept, chances = importance.thinned(
                    weights, self.linear.scores(draws) - self._edge, size, random
                )
                draws, weights = draws[kept], weights[kept] / (chances * self._candidates)
            flights = self.sampler.fly(draws, bridges=random if self.event.whole_flight else None)
            return (
                draws,
                weights,
                self.event.outcomes(flights, self.tolerances, fine=self._is_fine, sharp=sharp),
            )

        sizes = [len(one) for one in self._batches(count)] if count > 0 else []
        return threads.each(fly, list(zip(sizes, self.random.spawn(len(sizes)), strict=True)))

    def _scouted(self) -> np.ndarray:
        """Flights with exaggerated noise that violate. There are more if plain ones could not be enough."""
        if not self._adaptations:
            return np.zeros((0, self.sampler.dimension))
        count = max(_SCOUTS, (self._affordable * self.event.budget < _EXPECTED) * self._affordable // 4)
        scouts = importance.scouts(self.sampler, self.event.budget, count, self.random)
        return scouts[self._fails(scouts)][:_SCOUTS]

    def _propose(self, failing: np.ndarray) -> bool:
        """Begin again, if these flights lead to new ways of failing. Those sampled before are dropped."""
        found = importance.hidden_ways(self.sampler, self.event, self.linear, failing, self._fails)
        if not len(found) and hasattr(self, "proposal"):
            return False
        self._hidden, self._count = np.vstack([self._hidden, found]), 0
        self._hits = []
        self.proposal = Proposal.of(self.linear, self._hidden, self.event.budget)
        return True

    def _fails(self, draws: np.ndarray) -> np.ndarray:
        def fails(own: np.ndarray) -> np.ndarray:
            return np.asarray(
                self.event.outcomes(self.sampler.fly(draws[own]), self.tolerances).failed.any(1)
            )

        return np.concatenate(threads.each(fails, self._batches(len(draws))))

    def _estimate(
        self, weights: np.ndarray, worst: np.ndarray, failed: np.ndarray, explained: float
    ) -> Estimate:
        event, count, by_bin = self.event, self._count, weights @ failed
        counted = weights[:, None] * (failed.any(1, keepdims=True) if event.whole_flight else failed)
        share = counted.sum(0)
        unseen = min(self._typical, 10 * event.budget) / count
        heaviest = np.where(share > 0, counted.max(0, initial=0), unseen)
        # Where failures are known to lie, the next could be one that no draw has met yet.
        suspects = np.vstack([self.proposal.suspects, self.surprises])
        thinning = importance.BLIND if self._candidates > 1 else 1
        heaviest = np.maximum(heaviest, self.proposal.weights(suspects).max(initial=0) / thinning / count)
        low, high = confidence.of_weights(
            share, np.sum(counted**2, 0) - share**2 / (count * self._candidates), heaviest
        )
        phase, time = None, None
        if share.any():
            phase, time = self._place(int(by_bin.argmax()))
        interval = float(min(low.max(), 1)), float(high.max())
        ok = interval[1] <= event.budget
        risk = Risk(
            event.name,
            event.budget,
            min(float(share.max()), 1.0),
            *interval,
            count,
            phase,
            time,
            event.whole_flight,
            ok,
        )
        anywhere = weights @ (worst > self.tolerances[list(event.indices)])
        return Estimate(risk, anywhere, self.linear.nearest, explained, float(weights.sum()))

    def _place(self, at: int) -> tuple[str, float]:
        """The phase and time of a bin. First order knows the time more finely than a long piece does."""
        itinerary, linear, piece = self.sampler.itinerary, self.linear, self._latest.pieces[at]
        time, slack = self._latest.times[at], itinerary.slack
        within = (itinerary.starts[piece] - slack <= linear.times) & (
            linear.times <= itinerary.ends[piece] + slack
        )
        if within.any() and self.event.whole_flight:
            time = linear.times[within.argmax()]
        return self.sampler.compiled.stages[itinerary.pieces[piece].phase].name, float(time)


def _operations(event: Event, flights: Flights) -> float:
    """Roughly, of one flight and its judgement."""
    compiled = flights.sampler.compiled
    step = 6 * max(one.rate.n_instructions() for one in compiled.stages) + _HANDLING
    step += _HANDLING * sum(not one.affine for one in event.conditions) / len(compiled.stages)
    # A fan of drifts stops at each step of any process noise.
    lines = 12 + 3 * len(flights.sampler.process) if any(one.drift for one in event.conditions) else 1
    return float(len(flights.path) / flights.count * lines * step)


def _passed(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    order = np.argsort(-values)
    return float(values[order][min(int(np.searchsorted(np.cumsum(weights[order]), level)), len(order) - 1)])
