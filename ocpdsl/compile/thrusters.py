"""The forms of `off_or_at_least`."""

import casadi as ca

# The values of a hidden control that makes the choice for one interval. Zero leaves it open. They are far
# from zero, so that shaking a plan cannot make a choice.
OFF, ON = -100.0, 100.0


def shortfall(vector: ca.SX, size: ca.SX) -> ca.SX:
    """How far the norm is from being either zero or at least `size`."""
    return ca.fmin(ca.norm_2(vector), size - ca.norm_2(vector))


def branches(vector: ca.SX, size: ca.SX, choice: ca.SX | None) -> ca.SX:
    """Smooth rows that must not be positive, for the branch that `choice` names, or else the nearer one."""
    if choice is None:
        is_off = ca.sumsqr(vector) < size**2 / 4
        is_on = ca.logic_not(is_off)
    else:
        is_off, is_on = choice < OFF / 2, choice > ON / 2
    return ca.vertcat(
        ca.if_else(is_off, ca.vertcat(vector, -vector), -size),
        ca.if_else(is_on, size - ca.norm_2(vector), -size),
    )
