"""The ways to start a solve. Each strategy yields attempts, and none where it does not apply."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Protocol

import numpy as np

from ocpdsl.compile import angles
from ocpdsl.records import Plan
from ocpdsl.solving import guesses, structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription import refine
from ocpdsl.transcription.transcription import DEEP


class Strategy(Protocol):
    def __call__(self, solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
        """Other attempts, given a guess and the attempt that it led to."""


def longer_flight(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """With too little time, the least violation can be a local minimum. So meet the conditions in a longer
    flight first, and only then let it shorten."""
    compiled, end = solver.compiled, guess.times[-1][-1]
    for factor in HEURISTICS.stretches:
        longer = guesses.stretched(compiled, guess, factor)
        if longer.times[-1][-1] <= end:
            return
        end = longer.times[-1][-1]
        nudged = guesses.scattered(compiled, longer, solver.expectation, [0], HEURISTICS.nudge)
        held = solver.demanding(keeps_time=True, rough=True).attempt(nudged)
        yield solver.attempt(angles.unwrapped(compiled, held.plan), warm=True) if held.converged else held


def finer_mesh(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """The mesh may have too few controls for the conditions, or too long a step for unstable dynamics."""
    if structure.is_refinable(solver.compiled):  # a mesh this near to one that fails is far from the last
        interim = solver.interim(HEURISTICS.interim_optimality)
        yield interim.attempt(solver.split(guess, refine.uniform(guess, 8)))


def other_guesses(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """The guess may be far from what the dynamics allow, or on a saddle: fly it, and vary it at random."""
    compiled, expectation = solver.compiled, solver.expectation
    if structure.is_convex(compiled):
        return
    finer = solver.split(guess, refine.uniform(guess, 2))
    if (flown := guesses.flown(compiled, finer, expectation)) is not None:
        yield solver.attempt(flown)
    for number, size in enumerate(HEURISTICS.scatters):
        yield solver.attempt(guesses.scattered(compiled, finer, expectation, [number], size))


def off_a_saddle(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """A control or a variable that the solve never moved may sit where nothing has a slope, as zero is for
    u**3. Push it each way, the second time only where the first did not make it leave."""
    compiled, count = solver.compiled, solver.compiled.layout.controls
    entries = slice(compiled.layout.u.start, compiled.layout.v.stop)
    sizes, start = lead.scales.overall[entries], _controls_and_variables(guess)[0]
    is_idle = (np.abs(_controls_and_variables(lead.plan) - start) <= 1e-6 * sizes).all(0)
    if not is_idle.any():
        return
    ignored = structure.sets(compiled) if lead.price_of_sets < 1e-6 * lead.cost_size else []
    if structure.is_convex(compiled, ignored) and structure.has_convex_objective(compiled):
        return
    reach = HEURISTICS.push * solver.expectation.max(0)[entries]
    for push in reach, -reach:
        now = _controls_and_variables(lead.plan)
        pushed = now + push * (is_idle & (np.abs(now - start) < reach / 3))
        pushed = np.clip(pushed, compiled.low[entries], compiled.high[entries])
        if (np.abs(pushed - now) > reach / 10).any():
            controls = np.split(pushed[:, :count], np.cumsum([len(one) for one in lead.plan.controls])[:-1])
            plan = replace(lead.plan, controls=tuple(controls), variables=pushed[0, count:])
            yield (attempt := solver.attempt(guesses.flown(compiled, plan, solver.expectation) or plan))
            lead = attempt if attempt.is_cheaper_than(lead) else lead


def _controls_and_variables(plan: Plan) -> np.ndarray:
    controls = np.vstack(plan.controls)
    return np.hstack([controls, np.tile(plan.variables, (len(controls), 1))])


def shaken(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """Descent keeps the side on which a set is passed, so move a plan's path at random, and let it settle."""
    for size in cycle(HEURISTICS.shakes):
        yield solver.attempt(solver.scattered(lead.plan, size))


def nearest_sides(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """Push a plan that ignores the sets out of them: as it is, and then shaken. This tends to pass by."""
    yield solver.attempt(lead.plan, lead)
    yield from shaken(solver, guess, lead)


def detours(solver: Solver, guess: Plan, lead: Attempt) -> Iterator[Attempt]:
    """Start from random paths without controls, whose drifts are clear. They tend to stop short of a set."""
    for size in cycle(HEURISTICS.detours):
        for _ in range(HEURISTICS.draws):
            plan = replace(guess, states=solver.scattered(guess, size).states)
            if solver.penetration(plan) < DEEP / 2:
                break
        yield solver.attempt(plan)


# Remedies follow a solve that failed, in order. Sides never end: they compete, from a plan without the sets.
REMEDIES: tuple[Strategy, ...] = (longer_flight, finer_mesh, other_guesses)
SIDES: tuple[Strategy, ...] = (nearest_sides, detours)
