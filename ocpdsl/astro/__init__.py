"""Orbits, axes and relative motion, as CasADi expressions for a problem's dynamics."""

from ocpdsl.astro.axes import LVLH, RTN, Inertial, SunLVLH
from ocpdsl.astro.forces import Forces
from ocpdsl.astro.linear import ClohessyWiltshire
from ocpdsl.astro.orbit import Orbit, gateway
from ocpdsl.astro.plans import write_oem, write_opm
from ocpdsl.astro.relative import RelativeMotion
from ocpdsl.astro.three_body import Synodic, ThreeBody, halo

__all__ = [
    "LVLH",
    "RTN",
    "ClohessyWiltshire",
    "Forces",
    "Inertial",
    "Orbit",
    "RelativeMotion",
    "SunLVLH",
    "Synodic",
    "ThreeBody",
    "gateway",
    "halo",
    "write_oem",
    "write_opm",
]
