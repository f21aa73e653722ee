"""Set aside a guess that the problem itself shows to be wild."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled, Quantity
from ocpdsl.scaling import inference, scales

_WILD = 1e3  # times the size that the problem implies


def without_wild_guesses(compiled: Compiled, parameters: np.ndarray) -> Compiled:
    """A guess is wild if it is far from meeting a given end value or an affine condition, and a control's
    also if it is far too large. Distance alone proves nothing: a guess may be all that places the flight."""
    layout, guessed = compiled.layout, [one for one in compiled.quantities if one.guess is not None]
    if not guessed:
        return compiled
    first, wild = guess.first(compiled, parameters), list[Quantity]()
    with np.errstate(all="ignore"):
        misses, _ = inference.from_conditions(compiled, first)
    ends = np.array([first.states[0][0], first.states[-1][-1]]) - compiled.boundary_values(parameters)
    misses[layout.x] = np.fmax(misses[layout.x], np.fmax.reduce(np.abs(ends)))
    misses[layout.u] = np.abs(np.vstack(first.controls) - centres(compiled, parameters).point[layout.u]).max(
        0
    )
    # Controls are judged by what the other guesses ask of them.
    for roles in ("state", "variable"), ("control",):
        judged = [
            one for one in guessed if one.role in roles and misses[layout.group(one.role)][one.part].any()
        ]
        if judged:
            trusted = [one for one in guessed if one.role != "control" and one not in wild + judged]
            is_wild = misses > _WILD * scales.implied(
                compiled, guess.following(compiled, parameters, trusted)
            )
            wild += [one for one in judged if is_wild[layout.group(one.role)][one.part].any()]
    if not wild:
        return compiled
    quantities = tuple(
        replace(one, guess=None, sampled=False) if one in wild else one for one in compiled.quantities
    )
    key = ("without guesses", *(one.name for one in wild))
    return compiled.derived(key, lambda: replace(compiled, quantities=quantities, _derived={}))
