"""A problem to first order about a plan, as the choice of gains sees it.

Everything in an interval responds to its inputs: the error e at its start, the correction c, the rise of c
over the interval, and the variables. The mean of the inputs is a step of the plan. The first three are
also random, with the joint covariance that the gains give them.
"""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.noise import Stochastics
from ocpdsl.dispersion.feedback import Transition
from ocpdsl.geometry.shapes import Kind, Shape


@dataclass(frozen=True)
class Response:
    """Vectors at some places."""

    interval: np.ndarray
    value: np.ndarray  # (places, entries)
    slopes: np.ndarray  # (places, entries, inputs)
    diffusion: np.ndarray  # (places, entries, entries), from process noise since the interval began

    def __getitem__(self, places: np.ndarray | slice) -> "Response":
        return Response(*(one[places] for one in vars(self).values()))

    def moved(self, means: np.ndarray) -> np.ndarray:
        return self.value + (self.slopes @ means[self.interval, :, None])[..., 0]

    def covariances(self, joints: np.ndarray) -> np.ndarray:
        slopes = self.slopes[..., : joints.shape[1]]
        return slopes @ joints[self.interval] @ slopes.swapaxes(1, 2) + self.diffusion


@dataclass(frozen=True)
class Limit:
    """One part of a condition."""

    condition: int  # or -1 for a final value or the bound of a variable
    shape: Shape
    response: Response
    piece: np.ndarray  # of each place; those of one piece and one group share a slack
    quantile: float
    backoff: float
    size: float
    equality: bool = False
    group: int | None = None  # limits that spend one budget, and so give way together


@dataclass(frozen=True)
class Term:
    kind: Kind
    response: Response
    is_mean: bool  # its spread adds to it


@dataclass(frozen=True)
class Total:
    """The objective, or a boundary row: constant + gradient . mean + mean' curvature mean / 2 + terms."""

    source: int
    constant: float
    gradient: np.ndarray  # (intervals, inputs)
    curvature: np.ndarray  # (intervals, inputs, inputs), as factors F with F'F the Hessian's convex part
    terms: list[Term]
    size: float
    equality: bool
    variance_weights: np.ndarray | None  # the inner product of these with the joints adds to a statistic
    deviations: float  # of the total itself that a quantile adds
    backoff: float
    measured: float | None  # what the row really is now, where sampling has shown it


@dataclass(frozen=True)
class LinearProblem:
    noise: Stochastics
    transitions: list[Transition]
    arrivals: Response  # of the next interval's error
    joined: np.ndarray  # (intervals, controls): the next interval's control begins where this one's ends
    sizes: np.ndarray  # (intervals, inputs)
    free: np.ndarray  # (intervals, inputs): whether the mean may move
    stiffness: float  # against a step of one size, as a share of the cost; it grows with the nonlinearity
    limits: list[Limit]
    totals: list[Total]  # the objective first
    caution: float = 0.0  # what doubling every variance of the states costs, as a share of the cost
