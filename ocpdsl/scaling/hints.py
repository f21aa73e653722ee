"""Set aside a guess that the problem itself shows to be wild."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled, Quantity
from ocpdsl.records import Plan
from ocpdsl.scaling import inference, scales

_ORDER = "state", "variable", "control"
_WILD = 1e3  # times the size that the problem implies


def without_wild_guesses(compiled: Compiled, parameters: np.ndarray) -> Compiled:
    """A guess is wild if it is far from meeting a given end value or an affine condition, and a control's
    also if it is far too large. Distance alone proves nothing: a guess may be all that places the flight."""
    guessed, wild = [one for one in compiled.quantities if one.guess is not None], list[Quantity]()
    # Each group is judged beside the guesses that have passed so far.
    for passed, role in enumerate(_ORDER):
        if not (judged := [one for one in guessed if one.role == role]):
            continue
        group, kept = compiled.layout.group(role), [one for one in guessed if one not in wild]
        misses = _misses(compiled, guess.following(compiled, parameters, kept), role)[group]
        if misses.any():
            trusted = [one for one in kept if one.role in _ORDER[:passed]]
            sizes = scales.implied(compiled, guess.following(compiled, parameters, trusted))[group]
            wild += [one for one in judged if (misses > _WILD * sizes)[one.part].any()]
    if not wild:
        return compiled
    quantities = tuple(
        replace(one, guess=None, sampled=False) if one in wild else one for one in compiled.quantities
    )
    key = ("without guesses", *(one.name for one in wild))
    return compiled.derived(key, lambda: replace(compiled, quantities=quantities, _derived={}))


def _misses(compiled: Compiled, plan: Plan, role: str) -> np.ndarray:
    layout, misses = compiled.layout, np.zeros(compiled.layout.size)
    if role == "control":
        misses[layout.u] = np.abs(
            np.vstack(plan.controls) - centres(compiled, plan.parameters).point[layout.u]
        ).max(0)
        return misses
    with np.errstate(all="ignore"):
        misses, _ = inference.from_conditions(compiled, plan)
    ends = np.array([plan.states[0][0], plan.states[-1][-1]]) - compiled.boundary_values(plan.parameters)
    misses[layout.x] = np.fmax(misses[layout.x], np.fmax.reduce(np.abs(ends)))
    return misses
