"""Choose the origin to solve about: zero, but for entries that lie far from it compared with their motion."""

import numpy as np

from ocpdsl.compile import guess, shift
from ocpdsl.compile.centres import centres, has_true_zero
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.scaling import hints, scales

_FAR = 30  # sizes from the origin, beyond which a new one is worth building the functions again
_ASTRAY = 1e3  # the same once there is a plan, which must then be solved again


def centred(compiled: Compiled, parameters: np.ndarray) -> Compiled:
    """The problem about an origin near where its own numbers place the flight."""

    return compiled.latest(
        "centred", parameters.tobytes(), lambda: _centred(_tamed(compiled, parameters), parameters)
    )


def _tamed(compiled: Compiled, parameters: np.ndarray) -> Compiled:
    return compiled.latest(
        "tamed", parameters.tobytes(), lambda: hints.without_wild_guesses(compiled, parameters)
    )


def _centred(compiled: Compiled, parameters: np.ndarray) -> Compiled:
    layout, place = compiled.layout, centres(compiled, parameters).point.copy()
    for given in compiled.boundary_values(parameters)[::-1]:
        place[layout.x] = np.where(np.isnan(given), place[layout.x], given)
    if not place[: layout.v.stop].any():
        return compiled
    first = guess.first(compiled, parameters)
    sizes = scales.expected(compiled, first).max(0)
    sizes[0] = first.times[-1][-1] - first.times[0][0]
    return _about(compiled, place, sizes)


def recentred(compiled: Compiled, plan: Plan) -> Compiled:
    """As `centred`, unless a plan in the user's coordinates shows that the flight is somewhere else."""
    near, layout = centred(compiled, plan.parameters), compiled.layout
    own = shift.moved(compiled, plan, -near.origin)
    states = np.vstack(own.states)
    if not (np.abs(states[0]) > _ASTRAY * np.ptp(states, axis=0)).any():
        return near
    sizes = scales.measure(near, own, scales.expected(near, guess.first(near, plan.parameters))).overall
    if not (np.abs(states[0]) > _ASTRAY * sizes[layout.x]).any():
        return near
    place = near.origin.copy()
    place[layout.x] = plan.states[0][0]
    return _about(_tamed(compiled, plan.parameters), place, sizes)


def _about(compiled: Compiled, place: np.ndarray, sizes: np.ndarray) -> Compiled:
    layout = compiled.layout
    movable = np.arange(layout.size) < layout.v.stop
    movable[layout.u] = ~has_true_zero(compiled)
    movable[[layout.u.start + control for control in compiled.pinned]] = False
    for stage in compiled.stages:
        movable[layout.v][[] if stage.lengths is None else stage.lengths] = False
    reach = np.where(movable, _FAR * sizes, np.inf)
    origin = np.where(np.abs(place) > reach, place, 0.0)
    if not origin.any():
        return compiled
    # Parameters that move the flight only a little must not cost a new compilation.
    last: list[Compiled] = compiled.derived("shifted", list)
    for earlier in last:
        if (np.abs(place - earlier.origin) <= reach).all():
            return earlier
    last[:] = [shift.shifted(compiled, origin), *last[:1]]
    return last[0]
