"""Differences of gravity between two nearby points, arranged so that nothing large is subtracted."""

from typing import Any

import casadi as ca


def difference(offset: ca.SX, sources: list[tuple[float, ca.SX]], oblateness: float, pole: ca.SX) -> ca.SX:
    """Gravity at the chaser minus gravity at the target, for a chaser `offset` from it.

    Each source is a GM and the vector from that body to the target. The first is the centre, to which
    `oblateness` (3/2 J2 GM R^2) and `pole` belong.
    """
    half_square = ca.sumsqr(offset) / 2
    total, on_offset = ca.SX.zeros(3), ca.SX(0)
    for index, (gm, target) in enumerate(sources):
        # With s the ratio of the chaser's distance to the target's, q = s^2 - 1 comes without cancellation,
        # and so does s^3 - 1 = q (s + 1 / (1 + s)).
        inverse = 1 / ca.sumsqr(target)
        inverse_cube = inverse * ca.sqrt(inverse)
        excess = (half_square + ca.dot(target, offset)) * (2 * inverse)
        square = 1 + excess
        ratio = ca.sqrt(square)
        cube_excess = excess * (ratio + 1 / (1 + ratio))
        cube = square * ratio

        pull = gm * inverse_cube / cube
        on_target = pull * cube_excess
        on_offset -= pull
        if index == 0 and oblateness:
            terms = _oblate(
                ca.dot(pole, target), ca.dot(pole, offset), inverse, excess, square, cube_excess / cube
            )
            strength = oblateness * inverse * inverse_cube
            on_offset -= strength * terms[0]
            on_target += strength * terms[1]
            total += (2 * strength * terms[2]) * pole
        total += on_target * target
    return total + on_offset * offset


def _oblate(
    height: Any, rise: Any, inverse: Any, excess: Any, square: Any, loss3: Any
) -> tuple[Any, Any, Any]:
    """The factors of -offset, target and 2 pole in the difference of J2, over its strength at the target.

    J2 gives -(1 - 5 z^2 / d^2) x / d^5 - 2 z pole / d^5 at x, with d = |x| and z its height above the
    equator. Each loss is 1 - s^-n, built from smaller ones.
    """
    loss5 = (loss3 + excess) / square
    loss7 = (loss5 + excess) / square
    chaser = height + rise
    chaser_square, latitude = chaser * chaser, 5 * inverse
    # The change in (1 - 5 z^2 / d^2) / d^5, with its sign reversed.
    drop = loss5 + latitude * (rise * (height + chaser) - chaser_square * loss7)
    return 1 - latitude * height * height - drop, drop, chaser * loss5 - rise
