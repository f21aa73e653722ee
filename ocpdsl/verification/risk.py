"""Sample a nonlinear chance condition, whose margin is only first order, under the linearised errors.

A margin from the slope at the nominal path says nothing where that slope vanishes.
"""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.compile.noise import square_root
from ocpdsl.geometry.shapes import violation
from ocpdsl.verification.cells import Cells, Columns
from ocpdsl.verification.flight import Flight

_SAMPLES = 4096
_MOST_INSTANTS = 200
_LEEWAY = 1.5  # the multiple of the allowed risk that sampling can tell from it


@dataclass(frozen=True)
class Excess:
    violation: float  # that is exceeded with just the allowed risk
    time: float


def sampled_excess(flight: Flight, condition: Condition, path: Cells, tolerance: float) -> Excess | None:
    """At the worst of the instants tried, if any has clearly more than the allowed risk."""
    assert condition.probability is not None
    layout, form, allowed = flight.layout, condition.stated, 1 - condition.probability
    used = np.flatnonzero(condition.uses[1 : layout.u.stop])
    if not len(used):  # nothing in it is uncertain
        return None
    nodes = path.values.reshape(-1, path.values.shape[-1])
    nodes = nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), _MOST_INSTANTS)).astype(int)]
    factors = square_root(_covariances(flight, nodes)[:, used][:, :, used])
    errors, weights = _widened_errors(len(used), condition.quantile)
    worst = None
    for node, factor in zip(nodes, factors, strict=True):
        points = np.repeat(flight.full(node[: layout.u.stop]), _SAMPLES, axis=0)
        points[:, 1 + used] += errors @ factor.T
        inner = flight.compiled.kernel(form.inner)(points)
        values = np.nan_to_num(violation(form.shape.plane(inner), inner, None), nan=np.inf, posinf=np.inf)
        if weights[values > tolerance].sum() > _LEEWAY * allowed:
            order = np.argsort(-values)
            excess = float(values[order][np.searchsorted(np.cumsum(weights[order]), allowed)])
            worst = Excess(excess, float(node[0])) if worst is None or excess > worst.violation else worst
    return worst


def _covariances(flight: Flight, nodes: np.ndarray) -> np.ndarray:
    """Of the states and controls."""
    columns, states = Columns(flight.layout), flight.layout.states
    spread = nodes[:, columns.spread].reshape(-1, columns.side, columns.side)
    covariances = spread @ spread.swapaxes(1, 2)
    if (diffusion := nodes[:, columns.diffusion]).size:
        covariances[:, :states, :states] += diffusion.reshape(-1, states, states)
    return covariances


def _widened_errors(dimensions: int, quantile: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal samples wide enough to reach the margin often, and their weights under the standard law."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    width = np.sqrt(1 + quantile**2 / dimensions)
    errors = width * ndtri(qmc.Sobol(dimensions, seed=0).random(_SAMPLES))
    weights = np.exp(-0.5 * (1 - width**-2) * np.sum(errors**2, axis=1))
    return errors, weights / weights.sum()
