"""Choose the intervals in which a thruster with a least size is off, by branch and bound."""

import heapq
import itertools
from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess, thrusters
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.transcription.backend import Status

_GAP = 1e-4  # of the cost: a branch that promises less is not opened
_SETTLED = 1e-4  # of the least size: a norm this near to a branch is on it
_SOLVES = 120  # besides those that lead to the first plan with every choice made
_PATIENCE = 60  # iterations for one branch


def chosen(solver: Solver, root: Attempt) -> tuple[Attempt, bool]:
    """The best attempt with every choice made, and whether the search was complete. `root` makes none.

    The search dives along the cheaper branch until it has a plan, and then starts from the best bound.
    """
    solver, order = replace(solver, patience=_PATIENCE), itertools.count()
    best, last, solves = None, root, 0
    waiting: list[tuple[float, int, Attempt]] = []
    node: Attempt | None = root
    while node is not None and solves < _SOLVES:
        last, children = node, []
        if (place := _most_open(solver.compiled, node.plan)) is None:
            best = node
        for choice in (thrusters.OFF, thrusters.ON) if place else ():
            assert place is not None
            child = solver.attempt(_with_choice(node.plan, place, choice), node)
            solves += best is not None or not child.converged
            if child.status is Status.LIMIT:
                return best or node, False
            children += [(child.point.cost, next(order), child)] * child.converged
        ceiling = np.inf if best is None else best.point.cost - _GAP * best.cost_size
        children = sorted(one for one in children if one[0] < ceiling)
        for one in children[1:]:
            heapq.heappush(waiting, one)
        if children:
            node = children[0][2]
        else:
            node = heapq.heappop(waiting)[2] if waiting and waiting[0][0] < ceiling else None
    return best or last, node is None


def _most_open(compiled: Compiled, plan: Plan) -> tuple[int, int, int] | None:
    """The phase, interval and hidden control of the burn that is furthest from both off and large enough."""
    worst, place, anchors = _SETTLED, None, guess.anchors(compiled, plan)
    for condition in compiled.conditions:
        if condition.switch is None:
            continue
        (control, share), phase = condition.switch, condition.phase
        times, (first, last) = plan.times[phase], compiled.window(condition, anchors, plan.parameters)
        shares = compiled.kernel(share)(guess.node_points(compiled, plan, phase))[:, 0]
        acts = (np.append(times[1:], np.inf) > first) & (times <= last)
        acts[-1] &= compiled.stages[phase].final_impulses[control] and times[-1] >= first
        shares[~acts | (np.abs(plan.controls[phase][:, control]) > thrusters.ON / 2)] = 0
        if shares.max() > worst:
            worst, place = shares.max(), (phase, int(shares.argmax()), control)
    return place


def _with_choice(plan: Plan, place: tuple[int, int, int], choice: float) -> Plan:
    phase, interval, control = place
    controls = tuple(rows.copy() for rows in plan.controls)
    controls[phase][interval, control] = choice
    return replace(plan, controls=controls)
