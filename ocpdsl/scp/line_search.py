"""Shorten and correct an SCP step until it delivers some of its predicted decrease."""

import numpy as np

from ocpdsl.scp.newton import Corrector
from ocpdsl.scp.subproblem import Move, Step
from ocpdsl.scp.tuning import TUNING, Weights
from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.transcription.program import Point


def search(point: Point, step: Step, metric: np.ndarray, weights: Weights) -> Move:
    program, prices = point.program, _prices(point, step, weights)

    def merit(rows: np.ndarray) -> float:
        return float(rows[0] + prices @ program.by_bundle(program.violations(rows)))

    start, corrector, length = merit(point.rows), None, _reach(point, step.direction)
    integration_noise = 0.02 * program.accuracy.tolerance * prices[program.bundles[program.equalities]].sum()
    noise = 1e-12 * (1 + abs(start)) + integration_noise
    shortest = TUNING.shortest_share * length
    while length > shortest:
        promised = point.entries + length * (step.entries - point.entries)
        linear = start - merit(program.row_values(promised))
        predicted = max(linear - length**2 * step.curvature / 2, linear / 4, 0) + noise
        trial, best = tried(point, point.decisions, length * step.direction), Move(point, length, -np.inf)
        for corrections in range(TUNING.corrections + 1):
            ratio = -np.inf if trial is None else (start - merit(trial.rows) + 2 * noise) / predicted
            if trial is None or ratio <= best.ratio:
                break
            is_linear = step.is_straight and not corrections and abs(ratio - 1) < TUNING.linearity
            hopeless, best = ratio - best.ratio < 0.3 * (0.1 - ratio), Move(trial, length, ratio, is_linear)
            if ratio > 0.75 or hopeless or corrections == TUNING.corrections:
                break
            # A second-order correction removes the violation that the constraints' curvature adds.
            corrector = corrector or Corrector(point, step, metric)
            correction = corrector(trial, promised)
            trial = (
                tried(point, trial.decisions, correction) if np.abs(correction).max(initial=0) < 1 else None
            )
        if best.ratio > 0.01:
            return best
        length *= 0.4 if best.ratio > -3 else 0.2
    return Move(point, 0.0, 0.0)


def tried(point: Point, decisions: np.ndarray, step: np.ndarray) -> Point | None:
    """None where the dynamics or a condition cannot be evaluated, so that a shorter step is tried."""
    try:
        trial = point.program.evaluate(point.program.moved(decisions, step), 600 + 10 * point.steps)
    except IntegrationFailure:
        return None
    return trial if np.isfinite(trial.rows).all() else None


def _reach(point: Point, direction: np.ndarray) -> float:
    """The longest share of a step that a linearisation can describe, however well the merit may fall.

    Angles turn by a quarter at most. The flight keeps a part of its duration, which multiplies every rate.
    """
    mesh, change = point.program.mesh, np.zeros(point.program.mesh.size)
    change[mesh.free] = direction * point.program.decision_scales
    duration, gained = (np.diff(one[mesh.anchors[[0, -1]]]).item() for one in (point.decisions, change))
    return 1 / max(1.0, 4 * np.abs(change / mesh.turns).max(), -gained / (TUNING.most_shortening * duration))


def _prices(point: Point, step: Step, weights: Weights) -> np.ndarray:
    """For each bundle. Any price above its multipliers is an exact penalty; more only punishes curvature."""
    program = point.program
    sizes = np.bincount(program.bundles, np.abs(step.multipliers))
    weights.price = max(float(sizes[1:].max(initial=0)), 0.3 * weights.price)
    penalties = program.by_bundle(program.penalties(weights.penalty))
    return np.minimum(1.5 * sizes + 0.05 * weights.price + 1e-3, penalties)
