"""Name the brief features of the dynamics, so that a solver's integrator need not stumble on them."""

import numpy as np

from ocpdsl.verification.legs import Steps

Event = tuple[float, float]

_MOST = 256
_CORE = 4  # times the shortest step of an event: the longest that is part of it
_APPROACH = 8  # a step within so many of its own lengths of an event only leads up to it


def steps_of(steps: Steps) -> np.ndarray:
    """The start and end of each, and whether a switch ends it."""
    times = steps.points[steps.brief, steps.points.shape[1] // 2, :, 0]
    return np.column_stack([times[:, 0], times[:, -1], steps.switched[steps.brief]])


def events(brief: list[np.ndarray]) -> tuple[Event, ...]:
    """Steps shrink towards a feature, so its core is a run of the shortest."""
    start, end, switched = np.concatenate([np.zeros((0, 3)), *brief]).T
    length, found = end - start, list[Event]()
    unnamed = length > 0
    while unnamed.any() and len(found) < _MOST:
        shortest = np.where(unnamed, length, np.inf).argmin()
        low, high, alike = start[shortest], end[shortest], unnamed & (length <= _CORE * length[shortest])
        while (joining := alike & (start <= high + length) & (end >= low - length)).any():
            low, high, alike = min(low, start[joining].min()), max(high, end[joining].max()), alike & ~joining
            unnamed &= ~joining
        found.append((float(low), float(high)))
        unnamed &= (np.maximum(low - end, start - high) > _APPROACH * length) | (switched > 0)
    return tuple(sorted(found))
