"""Orbits, axes and relative motion, as CasADi expressions for a problem's dynamics."""

from ocpdsl.astro.axes import LVLH, RTN, Inertial, SunLVLH
from ocpdsl.astro.forces import Forces
from ocpdsl.astro.orbit import Orbit, gateway
from ocpdsl.astro.relative import RelativeMotion

__all__ = ["LVLH", "RTN", "Forces", "Inertial", "Orbit", "RelativeMotion", "SunLVLH", "gateway"]
