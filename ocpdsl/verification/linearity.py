"""A cheap test of whether the covariance describes the closed loop as far out as a margin reaches."""

from functools import cached_property

import numpy as np

from ocpdsl.verification import excursions, places
from ocpdsl.verification.events import Event
from ocpdsl.verification.sampling import Flights, Sampler

_DIRECTIONS = 24
_SMALL = 0.2  # the share of a probe's noise whose response stands for the linear one
_AGREEMENT = 0.01  # of the margin. The furthest probe is at twice the margin, so the risk is off by about 2%.
_SPARE = 0.7  # the share of any room beyond the margin that nonlinearity may take


class Probes:
    """Flights whose noise reaches `reach` standard deviations in a typical direction, both ways."""

    def __init__(self, sampler: Sampler, reach: float) -> None:
        self.sampler, self.reach = sampler, reach

    @cached_property
    def flights(self) -> Flights:
        draws = self.reach * np.random.default_rng(0).standard_normal((_DIRECTIONS, self.sampler.dimension))
        both = np.vstack([draws, -draws])
        return self.sampler.fly(np.vstack([0 * draws[:1], both, _SMALL * both]))

    def agree(self, event: Event, tolerances: np.ndarray) -> bool:
        flights, count = self.flights, 2 * _DIRECTIONS
        for index, condition in zip(event.indices, event.conditions, strict=True):
            if (found := places.of(flights, condition)) is None:
                continue
            foreseen = np.zeros(count)
            for form in condition.parts:
                y = found.inner(form)
                small = y[1 + count :] - np.roll(y[1 + count :], _DIRECTIONS, axis=0)
                stacks = y[0], y[1 : 1 + count], y[0] + small / (2 * _SMALL)
                planned, true, linear = (excursions.plain(form.shape, one) for one in stacks)
                room, used = np.maximum(-planned, 0), np.sqrt(np.mean((linear - planned) ** 2, axis=0))
                allowed = tolerances[index] + _AGREEMENT * room + _SPARE * np.maximum(room - 1.5 * used, 0)
                if not (true - linear <= allowed).all():
                    return False
                foreseen = np.maximum(foreseen, (linear + 2 * allowed).max(1))
            if not condition.affine:  # it may bend between the places
                path = excursions.origins(
                    flights, condition, flights.sampler.itinerary.scope(condition).within()
                )
                worst = excursions.worst(
                    flights, condition, path, path.owner % flights.count, tolerances[index]
                )
                if not (worst[1 : 1 + count] <= foreseen + tolerances[index]).all():
                    return False
        return True
