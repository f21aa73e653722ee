"""Set aside a guess that the problem itself shows to be wild."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled, Quantity
from ocpdsl.scaling import scales

_WILD = 1e3  # times the size that the problem implies


def without_wild_guesses(compiled: Compiled, parameters: np.ndarray) -> Compiled:
    """A state's guess is wild if it is far from a given end value, and a control's if it is far too large.

    The guess of a free state or of a variable may be all that says where the flight is, so it stays.
    """
    layout, ends = compiled.layout, compiled.boundary_values(parameters)
    misses, wild = np.zeros(layout.size), list[Quantity]()
    for role in "state", "control":
        guessed = [one for one in compiled.having(role) if one.guess is not None]
        for one in guessed:
            assert one.guess is not None
            aim = (
                ends[:, one.part]
                if role == "state"
                else centres(compiled, parameters).point[layout.u][one.part]
            )
            rows = one.guess[[0, -1]] if role == "state" else one.guess
            misses[layout.group(role)][one.part] = np.nan_to_num(np.abs(rows - aim)).max(0)
        if misses[layout.group(role)].any():
            trusted = [
                one for one in compiled.quantities if one.role != "control" and one not in wild + guessed
            ]
            sizes = scales.implied(compiled, guess.following(compiled, parameters, trusted))
            is_wild = (misses > _WILD * sizes)[layout.group(role)]
            wild += [one for one in guessed if is_wild[one.part].any()]
    if not wild:
        return compiled
    quantities = tuple(
        replace(one, guess=None, sampled=False) if one in wild else one for one in compiled.quantities
    )
    key = ("without guesses", *(one.name for one in wild))
    return compiled.derived(key, lambda: replace(compiled, quantities=quantities, _derived={}))
