"""Where to sample a norm or a maximum under an integral, so that it stays a sum of convex terms."""

from enum import Enum, auto
from functools import partial
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.kernels import graph
from ocpdsl.shooting.mesh import Grid
from ocpdsl.shooting.shot import Sites

_LEAST_PANELS = 32  # of Simpson's rule, in a phase whose mesh cannot be refined

Rule = tuple[Sites, np.ndarray]  # and their weights
_RULES: WeakKeyDictionary[Grid, list[Rule]] = WeakKeyDictionary()


class _Behaviour(Enum):
    ZERO = auto()
    CONSTANT = auto()
    CHANGING = auto()


def rules_of(compiled: Compiled, grid: Grid) -> list[Rule]:
    """One for each of a phase's convex integrands."""
    if grid not in _RULES:
        _RULES[grid] = [_rule(compiled, grid, arguments) for _, _, arguments in grid.stage.convex_integrands]
    return _RULES[grid]


def _rule(compiled: Compiled, grid: Grid, arguments: ca.Function) -> Rule:
    panels = 1 if grid.stage.refinable else -(-_LEAST_PANELS // grid.count)
    patterns = {(tuple(on), kick) for on, kick in zip(grid.on.tolist(), grid.kicks.tolist(), strict=True)}
    sites, weights = [], []
    for on, kick in patterns:
        key = ("term", id(arguments), grid.stage.holds.tobytes(), on, kick)
        behaviour = compiled.derived(key, partial(_behaviour, compiled, grid, arguments, np.array(on), kick))
        if behaviour is _Behaviour.ZERO:
            continue
        pieces = np.flatnonzero((grid.on == on).all(1) & (grid.kicks == kick))
        shares = _simpson(panels) if behaviour is _Behaviour.CHANGING else np.ones(1)
        sites.append(Sites.at(pieces[:, None], np.linspace(0, 1, len(shares))))
        weights.append(np.tile(shares, len(pieces)))
    return Sites.join(sites), np.concatenate([np.zeros(0), *weights])


def _simpson(panels: int) -> np.ndarray:
    weights = np.ones(2 * panels + 1)
    weights[1:-1:2], weights[2:-1:2] = 4, 2
    return weights / (6 * panels)


def _behaviour(
    compiled: Compiled, grid: Grid, arguments: ca.Function, on: np.ndarray, kick: bool
) -> _Behaviour:
    """Of a term, along a piece in which these controls are on."""
    layout, point = compiled.layout, ca.SX.sym("point", compiled.layout.size)
    mask = np.ones(layout.size)
    mask[layout.u] = on
    values = arguments(point * mask)
    uses = graph.depends(values, point)
    if values.is_zero() or (kick and not uses[layout.u][grid.stage.holds == HoldKind.IMPULSE].any()):
        return _Behaviour.ZERO
    ramps = uses[0] or uses[layout.u][grid.frame.ramped].any()
    return _Behaviour.CHANGING if uses[layout.x].any() or (ramps and not kick) else _Behaviour.CONSTANT
