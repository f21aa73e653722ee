"""Norms as smooth functions, by |w| = the least of (t + |w|^2 / t) / 2 over t >= 0.

A cost likes the tip of its norms, as at a zero burn. There the quotient would swing about, so w = t p with
new variables p, and the norm is t (1 + |p|^2) / 2. The barrier on t rounds the tip as much as each iterate
needs. At a solution p is the multiplier of w, so Newton's steps are those of a primal-dual cone solver.
"""

from functools import cache

import casadi as ca
import numpy as np

from ocpdsl.kernels.kernel import MatrixKernel
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.nlp.affine import Affine
from ocpdsl.nlp.network import OUTPUTS, Network
from ocpdsl.transcription.lifting import Lifting


class Norms:
    """The lifting has a bound t in place of each norm. This adds (|w|^2 / t - t) / 2 to that.

    `bounds` are the columns of the t, in `units`. Where t is a constant radius, an affine w needs no p.
    """

    def __init__(
        self,
        network: Network,
        lifting: Lifting,
        rows: Affine,
        bounds: np.ndarray,
        units: np.ndarray,
        radii: np.ndarray,
    ) -> None:
        terms, sizes = lifting.program.terms, lifting.cone_sizes
        owners = np.repeat(np.flatnonzero(lifting.conic), sizes)  # the term of each argument
        # The lifting has its arguments negated.
        arguments = lifting.linear + np.arange(len(owners)) + np.repeat(np.arange(len(sizes)), sizes) + 1
        polar = self.is_polar = np.isnan(radii)[owners] | rows.uses(OUTPUTS)[arguments]
        self.owners = owners[polar]
        self.directions = slice(network.size, network.size + len(self.owners))
        self.rows, self.ties = rows, list[Affine]()  # the ties are w - t p
        if not len(owners):
            return
        # The place of each term's row. The cost is the program's first, and the lifting's last.
        places = np.append(len(rows) - 1, np.argsort(lifting.order))[terms.rows]
        halves = -0.5 * units[: len(places)]
        self.rows += Affine.of(bounds[: len(places)], halves * lifting.conic).placed(places, len(rows))
        if count := len(self.owners):
            pairs = np.column_stack([network.variables(count), bounds[self.owners]])
            inputs = Affine.of(pairs, np.column_stack([np.ones(count), units[self.owners]]))
            outputs = network.apply(_polar(), inputs, np.zeros((count, 2)))
            self.ties.append(
                (rows[arguments[polar]] + outputs[np.arange(0, 2 * count, 2)]) * (1 / units[self.owners])
            )
            self.rows += (outputs * np.tile([0, 0.5], count)).placed(places[self.owners].repeat(2), len(rows))
        if len(fixed := owners[~polar]):
            self.rows += (squares(network, rows[arguments[~polar]]) * (0.5 / radii[fixed])).placed(
                places[fixed], len(rows)
            )


def squares(network: Network, values: Affine) -> Affine:
    return network.apply(_square(), values, np.zeros((len(values), 1)))


@cache
def _polar() -> Smooth:
    """The mixed second derivatives cancel at a solution. Without them, the Hessian is convex everywhere."""
    pair, weights = ca.SX.sym("pair", 2), ca.SX.sym("weights", 2)
    p, t = ca.vertsplit(pair)
    polar = Smooth("polar", pair, ca.vertcat(t * p, t * p**2), 2)
    convex = ca.diagcat(2 * ca.fabs(weights[1]) * t, ca.SX(1, 1))
    polar.curvature = MatrixKernel("polar_hessian", ca.vertcat(pair, weights), convex)
    return polar


@cache
def _square() -> Smooth:
    value = ca.SX.sym("value")
    return Smooth("square", value, value**2, 1)
