"""Estimate the risk of one event on the nonlinear closed loop."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.records import Risk
from ocpdsl.verification import confidence, importance
from ocpdsl.verification.events import Event, Outcomes
from ocpdsl.verification.importance import Linearised, Proposal
from ocpdsl.verification.sampling import Flights

_GENEROUS = 0.7  # standard deviations
_DOMINANT = 0.1  # one flight with this share of the estimate shows a way that the proposal misses


@dataclass(frozen=True)
class Estimate:
    risk: Risk
    anywhere: np.ndarray  # for each condition, the share of flights that violate it at any instant
    nearest: np.ndarray  # and its distance in standard deviations, to first order
    explained: float  # the share of the risk that first order foresees
    excess: float  # roughly, the violation that is passed with just the budget's risk


class Estimator:
    """Its samples add up from one call of `extend` to the next.

    Only a wary one looks for ways of failing that first order hides.
    """

    proposal: Proposal
    _count: int
    _hits: list[tuple[np.ndarray, ...]]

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
        self._adaptations = 2 if is_wary and not event.is_gaussian(self.sampler.compiled) else 0
        # The risk anywhere in a piece bounds that at an instant, and will do if the margin is generous.
        is_tight = self.linear.nearest.min() < importance.deviations(event.budget) + _GENEROUS
        self._is_fine = bool(is_tight and not event.whole_flight)
        scouts = importance.scouts(self.sampler, event.budget, random)
        self._propose(scouts[self._fails(scouts)] if self._adaptations else scouts[:0])

    def extend(self, samples: int) -> Estimate:
        """Sample until there are this many."""
        while (count := min(samples - self._count, self._batch)) > 0:
            draws = self.proposal.draw(self.random, count)
            outcomes, weights = self._outcomes(draws), self.proposal.weights(draws)
            hit = outcomes.failed.any(1)
            self._hits.append((draws[hit], weights[hit], outcomes.worst[hit], outcomes.failed[hit]))
            self._count, self._latest = self._count + count, outcomes
            # A flight that just failed would weigh about as much as the likeliest that were drawn.
            self._typical = float(np.median(weights))
        draws, weights, worst, failed = map(np.concatenate, zip(*self._hits, strict=True))
        total = max(weights.sum(), self.event.budget * self._count)
        if self._adaptations and (heavy := weights > _DOMINANT * total).any():
            self._adaptations -= 1
            if self._propose(draws[heavy]):
                return self.extend(samples)
        some = slice(None, None, 1 + len(draws) // 100)
        explained = weights[some] @ self.linear.explains(draws[some]) / (weights[some].sum() or 1)
        found = self._estimate(weights / self._count, worst, failed, explained)
        if found.risk.ok or self._is_fine or self.event.whole_flight:
            return found
        self._is_fine, self._count, self._hits = True, 0, []
        return self.extend(samples)

    def excesses(self, levels: np.ndarray, samples: int) -> np.ndarray:
        """For each condition, the value that its worst violation passes in this share of flights."""
        draws = self.proposal.draw(self.random, samples)
        worst = np.vstack([self._outcomes(part, sharp=True).worst for part in self._batches(draws)])
        weights = self.proposal.weights(draws) / samples
        return np.array([_passed(own, weights, level) for own, level in zip(worst.T, levels, strict=True)])

    @property
    def _batch(self) -> int:
        return self.sampler.batch // (4 if any(one.drift for one in self.event.conditions) else 1)

    def _batches(self, draws: np.ndarray) -> list[np.ndarray]:
        return np.array_split(draws, -(-len(draws) // self._batch))

    def _propose(self, failing: np.ndarray) -> bool:
        """Begin again, if these flights lead to new ways of failing. Those sampled before are dropped."""
        found = importance.hidden_ways(self.sampler, self.event, self.linear, failing, self._fails)
        if not len(found) and hasattr(self, "proposal"):
            return False
        self._hidden, self._count = np.vstack([self._hidden, found]), 0
        self._hits = []
        self.proposal = Proposal.of(self.linear, self._hidden, self.event.budget)
        return True

    def _outcomes(self, draws: np.ndarray, sharp: bool = False) -> Outcomes:
        flights = self.sampler.fly(draws, bridges=self.random if self.event.whole_flight else None)
        return self.event.outcomes(flights, self.tolerances, fine=self._is_fine, sharp=sharp)

    def _fails(self, draws: np.ndarray) -> np.ndarray:
        flights = (self.sampler.fly(part) for part in self._batches(draws))
        return np.concatenate([self.event.outcomes(one, self.tolerances).failed.any(1) for one in flights])

    def _estimate(
        self, weights: np.ndarray, worst: np.ndarray, failed: np.ndarray, explained: float
    ) -> Estimate:
        event, count, by_bin = self.event, self._count, weights @ failed
        counted = weights[:, None] * (failed.any(1, keepdims=True) if event.whole_flight else failed)
        share = counted.sum(0)
        unseen = min(self._typical, 10 * event.budget) / count
        heaviest = np.where(share > 0, counted.max(0, initial=0), unseen)
        low, high = confidence.of_weights(share, np.sum(counted**2, 0) - share**2 / count, heaviest)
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
        level = event.budget * weights.sum() / (share.max() or 1)
        excess = _passed(worst.max(1), weights, level) if weights.sum() > level else 0.0
        return Estimate(risk, anywhere, self.linear.nearest, explained, excess)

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


def _passed(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    order = np.argsort(-values)
    return float(values[order][min(int(np.searchsorted(np.cumsum(weights[order]), level)), len(order) - 1)])
