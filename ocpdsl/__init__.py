"""A language for safety-constrained optimal control, with plans that are verified at every instant."""

from ocpdsl.comparison import compare
from ocpdsl.model.conditions import inside, off_or_at_least, outside, passively_safe
from ocpdsl.model.errors import ModelError
from ocpdsl.model.prox_linear import ProxLinear
from ocpdsl.model.scope import Phase, integral
from ocpdsl.model.sets import Ball, Box, Cone, Ellipsoid, Polytope
from ocpdsl.model.statistics import mean, quantile
from ocpdsl.model.timing import FirstOrderHold, Free, Impulse, Pulse, ZeroOrderHold
from ocpdsl.model.uncertainty import LQR, FixedTimeOfArrival, Gates, Gaussian, Kalman, OptimalGains
from ocpdsl.problem import Problem, load
from ocpdsl.solution import Solution, SolveWarning
from ocpdsl.sweeps import sweep

__all__ = [
    "LQR",
    "Ball",
    "Box",
    "Cone",
    "Ellipsoid",
    "FirstOrderHold",
    "FixedTimeOfArrival",
    "Free",
    "Gates",
    "Gaussian",
    "Impulse",
    "Kalman",
    "OptimalGains",
    "mean",
    "quantile",
    "ModelError",
    "Phase",
    "Polytope",
    "Problem",
    "ProxLinear",
    "Pulse",
    "Solution",
    "SolveWarning",
    "ZeroOrderHold",
    "compare",
    "inside",
    "integral",
    "load",
    "off_or_at_least",
    "outside",
    "passively_safe",
    "sweep",
]
