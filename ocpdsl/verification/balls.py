"""An arithmetic that bounds how far a function along a path can be from its interpolating polynomial.

On a cell, a quantity is an analytic part plus a rough part. The analytic part stays in a disc while the
cell's coordinate ranges over an ellipse in the complex plane, and that bounds its interpolation error
(Trefethen, Approximation Theory and Approximation Practice, theorem 8.2). Where an operation has a pole, a
kink or a step in reach, its result is all rough, and only its real range is known. NaN means that nothing
is known.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import casadi as ca

_HUGE = 1e300  # stands for infinity in a range, where it cannot breed NaN
_TAYLOR_TERMS = 9
_NEGLIGIBLE = 1e-9  # of an analytic part's radius counts as error, roughly


class Ball(NamedTuple):
    low: Any  # the real range
    high: Any
    center: Any  # of the disc; it lies in the real range
    radius: Any
    rough: Any  # the size of the rough part
    doubt: Any  # positive if it may be undefined somewhere


WIDTH = len(Ball._fields)
IF_ELSE = -1  # an operation of three operands, which CasADi writes as the sum of two gated terms


@cache
def rule(operation: int, steady: tuple[bool, ...]) -> ca.Function | None:
    """An operation on balls, each a vector. A steady operand is a plain number."""
    symbols = [ca.SX.sym("operand", 1 if one else WIDTH) for one in steady]
    operands = [_exact(one) if one.numel() == 1 else Ball(*one.nonzeros()) for one in symbols]
    if operation in (ca.OP_POW, ca.OP_CONSTPOW) and steady[1]:
        result = _power(operands[0], symbols[1])
    elif operation in _SMOOTH:
        result = _smooth(operation, *operands)
    elif operation in _RULES:
        result = _RULES[operation](*operands)
    else:
        return None
    return ca.Function("rule", symbols, [ca.densify(ca.vertcat(*result))], {"cse": True})


def polynomial(argument: ca.SX, powers: list[ca.SX]) -> ca.SX:
    """A polynomial of a ball, from its Taylor series about the centre. Horner's rule on balls would lose
    all that its terms cancel. The coefficients are steady, and the highest comes first."""
    a, degree = Ball(*argument.nonzeros()), len(powers) - 1
    order = min(degree, _TAYLOR_TERMS)
    series = ca.SX(order, 1)
    for power in powers:
        series = series * a.center + ca.vertcat(power, series[:-1])
    weights = [math.comb(degree - index, order) for index in range(degree - order + 1)]
    rest, rising = (
        ca.fabs(ca.vertcat(*powers[: len(weights)])) * weights,
        ca.fabs(series[1:]) * ca.DM(range(1, order)),
    )
    reach = ca.vertcat(a.radius + a.rough, ca.fmax(a.high - a.center, a.center - a.low))
    last = order * ca.polyval(rest, ca.fabs(a.center) + reach) * reach ** (order - 1)
    slope = ca.polyval(rising[::-1], reach) + last
    half = slope[1] * reach[1]
    return ca.vertcat(*_through(a, series[0], slope[0], series[0] - half, series[0] + half))


def _exact(value: Any) -> Ball:
    return Ball(value, value, value, 0, 0, 0)


def _ranged(low: Any, high: Any, doubt: Any) -> Ball:
    return Ball(low, high, (low + high) / 2, 0, (high - low) / 2, doubt)


def _either(condition: Any, a: Ball, b: Ball) -> Ball:
    return Ball(*(x if x is y else ca.if_else(condition, x, y) for x, y in zip(a, b, strict=True)))


def _tighter(a: Ball) -> Ball:
    """Give the disc up where the range says more."""
    low, high = ca.fmin(ca.fmax(a.low, -_HUGE), _HUGE), ca.fmax(ca.fmin(a.high, _HUGE), -_HUGE)
    ranged = _ranged(low, high, a.doubt)
    keeps = _NEGLIGIBLE * a.radius + a.rough < ranged.rough
    return _either(keeps, a._replace(low=low, high=high), ranged)


def _hull(*values: Any) -> tuple[Any, Any]:
    return reduce(ca.fmin, values), reduce(ca.fmax, values)


def _has_zero(a: Ball) -> Any:
    return ca.logic_not(ca.logic_or(a.low > 0, a.high < 0))


def _sizes(a: Ball) -> tuple[Any, Any]:
    return ca.fmax(ca.fmax(a.low, -a.high), 0), ca.fmax(-a.low, a.high)


def _gap(distance: Any) -> Any:
    return ca.fmax(distance, 0)


def _sum(a: Ball, b: Ball) -> Ball:
    return Ball(*(x + y for x, y in zip(a, b, strict=True)))


def _negative(a: Ball) -> Ball:
    return a._replace(low=-a.high, high=-a.low, center=-a.center)


def _difference(a: Ball, b: Ball) -> Ball:
    return _sum(a, _negative(b))


def _product(a: Ball, b: Ball) -> Ball:
    reach_a, reach_b = ca.fabs(a.center) + a.radius, ca.fabs(b.center) + b.radius
    corners = [x * y for x in a[:2] for y in b[:2]]
    if a.low is a.high or b.low is b.high:
        corners = corners[::3]
    return Ball(
        *_hull(*corners),
        a.center * b.center,
        reach_a * b.radius + ca.fabs(b.center) * a.radius,
        (reach_a + a.rough) * b.rough + reach_b * a.rough,
        a.doubt + b.doubt,
    )


def _square(a: Ball) -> Ball:
    least, most = _sizes(a)
    return _product(a, a)._replace(low=ca.fmin(least**2, _HUGE), high=most**2, doubt=a.doubt)


def _through(a: Ball, value: Any, slope: Any, low: Any, high: Any, undefined: Any = 0) -> Ball:
    """A function's image, from its value at the centre and the largest size of its slope on the disc."""
    return _tighter(Ball(low, high, value, slope * a.radius, slope * a.rough, a.doubt + undefined))


def _unless(wild: Any, low: Any, high: Any, limit: Any = ca.inf) -> tuple[Any, Any]:
    return ca.if_else(wild, -limit, low), ca.if_else(wild, limit, high)


def _inverse(a: Ball) -> Ball:
    slope = _gap(ca.fabs(a.center) - a.radius - a.rough) ** -2
    return _through(a, 1 / a.center, slope, *_unless(_has_zero(a), 1 / a.high, 1 / a.low), _has_zero(a))


def _quotient(a: Ball, b: Ball) -> Ball:
    return _product(a, _exact(1 / b.low) if b.low is b.high else _inverse(b))


def _tanh_slope(c: Any, r: Any) -> Any:
    """|cosh(x + iy)|^2 = sinh(x)^2 + cos(y)^2."""
    return 1 / (ca.sinh(_gap(ca.fabs(c) - r)) ** 2 + ca.if_else(r < 1.5, ca.cos(r) ** 2, 0))


def _from_ones(c: Any, r: Any) -> Any:
    """The least of |1 - z^2| on a disc."""
    return _gap(ca.fabs(c - 1) - r) * _gap(ca.fabs(c + 1) - r)


_ALL = (-math.inf, math.inf)
_ROOT_PI = math.sqrt(math.pi)
# Monotone functions: the domain, and the largest size of the slope within r of c.
_SMOOTH: dict[int, tuple[tuple[float, float], Callable[[Any, Any], Any]]] = {
    ca.OP_EXP: (_ALL, lambda c, r: ca.exp(c + r)),
    ca.OP_EXPM1: (_ALL, lambda c, r: ca.exp(c + r)),
    ca.OP_SINH: (_ALL, lambda c, r: ca.cosh(ca.fabs(c) + r)),
    ca.OP_TANH: (_ALL, _tanh_slope),
    ca.OP_ATAN: (_ALL, lambda c, r: _gap(ca.sqrt(1 + c**2) - r) ** -2),
    ca.OP_ASINH: (_ALL, lambda c, r: 1 / _gap(ca.sqrt(1 + c**2) - r)),
    ca.OP_ERF: (_ALL, lambda c, r: 2 / _ROOT_PI * ca.exp(r**2 - _gap(ca.fabs(c) - r) ** 2)),
    ca.OP_SQRT: ((0, math.inf), lambda c, r: 0.5 / ca.sqrt(_gap(c - r))),
    ca.OP_LOG: ((0, math.inf), lambda c, r: 1 / _gap(c - r)),
    ca.OP_LOG1P: ((-1, math.inf), lambda c, r: 1 / _gap(1 + c - r)),
    ca.OP_ACOSH: ((1, math.inf), lambda c, r: 1 / ca.sqrt(_from_ones(c, r))),
    ca.OP_ASIN: ((-1, 1), lambda c, r: 1 / ca.sqrt(_from_ones(c, r))),
    ca.OP_ATANH: ((-1, 1), lambda c, r: 1 / _from_ones(c, r)),
    ca.OP_ERFINV: ((-1, 1), lambda c, r: _ROOT_PI / 2 * ca.exp(ca.erfinv(ca.fmin(ca.fabs(c) + r, 1)) ** 2)),
}


def _smooth(operation: int, a: Ball) -> Ball:
    (least, most), slope = _SMOOTH[operation]
    low, high = ca.fmax(a.low, least), ca.fmin(a.high, most)
    undefined = 0 if least == -math.inf else ca.logic_or(low != a.low, high != a.high)
    value, low, high = (ca.SX.unary(operation, one) for one in (a.center, low, high))
    return _through(a, value, slope(a.center, a.radius + a.rough), low, high, undefined)


def _cosh(a: Ball) -> Ball:
    slope = ca.cosh(ca.fabs(a.center) + a.radius + a.rough)
    return _through(a, ca.cosh(a.center), slope, *map(ca.cosh, _sizes(a)))


def _wave(wave: Callable[[Any], Any], crest: float, a: Ball) -> Ball:
    def misses(phase: float) -> Any:
        return ca.ceil((a.low - phase) / math.tau) > (a.high - phase) / math.tau

    low, high = _hull(wave(a.low), wave(a.high))
    low, high = ca.if_else(misses(crest + math.pi), low, -1), ca.if_else(misses(crest), high, 1)
    return _through(a, wave(a.center), ca.cosh(a.radius + a.rough), low, high)


def _tangent(a: Ball) -> Ball:
    reach, low, high = a.radius + a.rough, ca.tan(a.low), ca.tan(a.high)
    pole = ca.logic_not(ca.logic_and(a.high - a.low < 3, low <= high))
    slope = _gap(ca.fabs(ca.cos(a.center)) - reach * ca.cosh(reach)) ** -2
    return _through(a, ca.tan(a.center), slope, *_unless(pole, low, high), pole)


def _power(a: Ball, exponent: Any) -> Ball:
    """Extremes lie at the ends, or where the base passes zero."""
    size, reach, whole = ca.fabs(a.center), a.radius + a.rough, exponent == ca.floor(exponent)
    slope = ca.fabs(exponent) * ca.fmax(
        (size + reach) ** (exponent - 1), _gap(size - reach) ** (exponent - 1)
    )
    slope = ca.if_else(ca.logic_or(reach < size, ca.logic_and(whole, exponent > 0)), slope, ca.inf)
    low, high = _hull(*(base**exponent for base in (a.low, a.high, ca.fmin(ca.fmax(a.low, 0), a.high))))
    pole = ca.logic_and(_has_zero(a), exponent < 0)
    undefined = pole + ca.logic_not(ca.logic_or(whole, a.low >= 0))
    return _through(a, a.center**exponent, slope, *_unless(pole, low, high), undefined)


def _angle(y: Ball, x: Ball) -> Ball:
    """It is the logarithm of (x + iy) / (x - iy), over 2i."""
    both = _sum(x, y)
    cut = ca.logic_and(_has_zero(y), ca.logic_not(x.low > 0))
    cut = ca.logic_and(cut, ca.logic_not(ca.logic_and(y.low >= 0, x.high < 0)))
    slope = ca.if_else(cut, ca.inf, 1 / _gap(ca.hypot(x.center, y.center) - both.radius - both.rough))
    low, high = _hull(*(ca.atan2(up, along) for up in y[:2] for along in x[:2]))
    return _through(both, ca.atan2(y.center, x.center), slope, *_unless(cut, low, high, math.pi))


def _larger(a: Ball, b: Ball) -> Ball:
    """The one with the larger centre, and as a rough part whatever the other may add."""

    def leading(own: Ball, other: Ball) -> Ball:
        return own._replace(rough=own.rough + _gap(other.high - own.low))

    chosen = _either(a.center >= b.center, leading(a, b), leading(b, a))
    low, high = ca.fmax(a.low, b.low), ca.fmax(a.high, b.high)
    return _tighter(chosen._replace(low=low, high=high, doubt=a.doubt + b.doubt))


def _size(a: Ball) -> Ball:
    return _tighter(_larger(a, _negative(a))._replace(low=_sizes(a)[0], doubt=a.doubt))


def _rounded(rounding: Callable[[Any], Any], a: Ball) -> Ball:
    return _ranged(rounding(a.low), rounding(a.high), a.doubt)


def _truncated(z: Any) -> Any:
    return ca.sign(z) * ca.floor(ca.fabs(z))


def _nearest(a: Ball) -> Ball:
    return _ranged(ca.ceil(a.low - 0.5), ca.floor(a.high + 0.5), a.doubt)


def _remainder(whole: Ball, a: Ball, b: Ball) -> Ball:
    left, limit = _difference(a, _product(whole, b)), _sizes(b)[1]
    return _tighter(left._replace(low=ca.fmax(left.low, -limit), high=ca.fmin(left.high, limit)))


def _truth(a: Ball) -> Ball:
    return _ranged(ca.logic_not(_has_zero(a)), ca.logic_or(a.low != 0, a.high != 0), a.doubt)


def _untruth(a: Ball) -> Ball:
    return _difference(_exact(1), _truth(a))


def _below(a: Ball, b: Ball) -> Ball:
    return _ranged(a.high < b.low, ca.logic_not(a.low >= b.high), a.doubt + b.doubt)


def _choice(gate: Ball, a: Ball, b: Ball) -> Ball:
    truth = _truth(gate)
    unsure = _ranged(ca.fmin(a.low, b.low), ca.fmax(a.high, b.high), a.doubt + b.doubt)
    result = _either(truth.low, a, b if gate.low is gate.high else _either(truth.high, unsure, b))
    return result._replace(doubt=result.doubt + gate.doubt)


_RULES: dict[int, Callable[..., Ball]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: _sum,
    ca.OP_SUB: _difference,
    ca.OP_NEG: _negative,
    ca.OP_TWICE: lambda a: _sum(a, a),
    ca.OP_MUL: _product,
    ca.OP_SQ: _square,
    ca.OP_DIV: _quotient,
    ca.OP_INV: _inverse,
    ca.OP_POW: lambda a, b: _smooth(ca.OP_EXP, _product(b, _smooth(ca.OP_LOG, a))),
    ca.OP_HYPOT: lambda a, b: _smooth(ca.OP_SQRT, _sum(_square(a), _square(b))),
    ca.OP_COSH: _cosh,
    ca.OP_SIN: lambda a: _wave(ca.sin, math.pi / 2, a),
    ca.OP_COS: lambda a: _wave(ca.cos, 0, a),
    ca.OP_TAN: _tangent,
    ca.OP_ACOS: lambda a: _difference(_exact(math.pi / 2), _smooth(ca.OP_ASIN, a)),
    ca.OP_ATAN2: _angle,
    ca.OP_FABS: _size,
    ca.OP_FMAX: _larger,
    ca.OP_FMIN: lambda a, b: _negative(_larger(_negative(a), _negative(b))),
    ca.OP_FLOOR: lambda a: _rounded(ca.floor, a),
    ca.OP_CEIL: lambda a: _rounded(ca.ceil, a),
    ca.OP_SIGN: lambda a: _rounded(ca.sign, a),
    ca.OP_FMOD: lambda a, b: _remainder(_rounded(_truncated, _quotient(a, b)), a, b),
    ca.OP_REMAINDER: lambda a, b: _remainder(_nearest(_quotient(a, b)), a, b),
    ca.OP_COPYSIGN: lambda a, b: _product(_size(a), _rounded(lambda z: 1 - 2 * (z < 0), b)),
    ca.OP_LT: _below,
    ca.OP_LE: lambda a, b: _untruth(_below(b, a)),
    ca.OP_NE: lambda a, b: _truth(_difference(a, b)),
    ca.OP_EQ: lambda a, b: _untruth(_difference(a, b)),
    ca.OP_NOT: _untruth,
    ca.OP_AND: lambda a, b: _truth(_product(_truth(a), _truth(b))),
    ca.OP_OR: lambda a, b: _truth(_sum(_truth(a), _truth(b))),
    ca.OP_IF_ELSE_ZERO: lambda gate, a: _choice(gate, a, _exact(0)),
    IF_ELSE: _choice,
}
_RULES[ca.OP_CONSTPOW] = _RULES[ca.OP_POW]
