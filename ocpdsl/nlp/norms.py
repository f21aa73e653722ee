"""Norms as smooth functions, by |w| = the least of (t + |w|^2 / t) / 2 over t >= 0.

A cost likes the tip of its norms, as at a zero burn. There the quotient would swing about, so w = t p with
new variables p, and the norm is t (1 + |p|^2) / 2. The barrier on t rounds the tip as much as each iterate
needs. At a solution p is the multiplier of w, so Newton's steps are those of a primal-dual cone solver.
"""

from functools import cache

import casadi as ca
import numpy as np
from scipy import sparse

from ocpdsl.kernels.kernel import MatrixKernel
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.nlp.network import Affine, Network
from ocpdsl.transcription.lifting import Lifting


class Norms:
    """The lifting has a bound t in place of each norm. This adds (|w|^2 / t - t) / 2 to that."""

    def __init__(
        self,
        network: Network,
        lifting: Lifting,
        rows: Affine,
        bounds: Affine,
        units: np.ndarray,
        radii: np.ndarray,
    ) -> None:
        terms, sizes = lifting.program.terms, lifting.cone_sizes
        owners = np.repeat(np.flatnonzero(lifting.conic), sizes)  # the term of each argument
        self.is_polar = np.isnan(radii)[owners]
        self.owners = owners[self.is_polar]
        self.directions = slice(network.size, network.size + len(self.owners))
        self.rows, self.ties = rows, list[Affine]()  # the ties are w - t p
        if not len(owners):
            return
        arguments = lifting.linear + np.arange(len(owners)) + np.repeat(np.arange(len(sizes)), sizes) + 1
        squares, polar = np.zeros(len(owners), dtype=int), self.is_polar
        if polar.any():
            directions = Affine.of(network.variables(len(self.owners)))
            products, squares[polar] = _applied(network, _polar(), directions, bounds[self.owners]).T
            ties = rows[arguments[polar]] + Affine.of(products)  # the lifting has its arguments negated
            self.ties.append(ties.mapped(sparse.diags_array(1 / units[self.owners], format="csr")))
        if not polar.all():
            squares[~polar] = _applied(network, _quotient(), rows[arguments[~polar]], bounds[owners[~polar]])[
                :, 0
            ]
        places = np.append(len(rows) - 1, np.argsort(lifting.order))  # of the program's rows, the cost first
        weights = np.append(np.full(len(owners), 0.5), -0.5 / sizes.repeat(sizes))
        entries = weights, (np.tile(places[terms.rows[owners]], 2), np.arange(len(weights)))
        gather = sparse.csr_array(entries, shape=(len(rows), len(weights)))
        self.rows += Affine.stack([Affine.of(squares), bounds[owners]]).mapped(gather)


def _applied(network: Network, smooth: Smooth, first: Affine, second: Affine) -> np.ndarray:
    pairs = np.arange(2 * len(first)).reshape(2, -1).T
    return network.apply(smooth, Affine.stack([first, second])[pairs], np.zeros(pairs.shape))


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
def _quotient() -> Smooth:
    pair = ca.SX.sym("pair", 2)
    return Smooth("quotient", pair, pair[0] ** 2 / pair[1], 2)
