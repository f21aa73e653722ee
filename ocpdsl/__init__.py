from ocpdsl.model.conditions import inside, outside, passively_safe
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import integral
from ocpdsl.model.sets import Ball, Box, Cone, Ellipsoid, Polytope
from ocpdsl.model.timing import FirstOrderHold, Free, Impulse, Pulse, ZeroOrderHold
from ocpdsl.model.uncertainty import LQR, FixedTimeOfArrival, Gates, Gaussian
from ocpdsl.model.statement import Statement as Problem
