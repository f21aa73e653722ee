"""Enclosures, held switches and tables agree with plain evaluation on a fine grid."""

import casadi as ca
import numpy as np
import pytest

from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification import chebyshev
from ocpdsl.verification.enclosure import Enclosure
from ocpdsl.verification.switches import Switches

UNARY = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
BINARY = "plus minus times rdivide power constpow atan2 hypot fmin fmax fmod remainder copysign"
SWITCHES = "lt le eq ne logic_and logic_or"
OPERATIONS = {
    **{
        name: lambda a, b, name=name: getattr(ca, name)(a)
        for name in f"{UNARY} floor ceil sign fabs logic_not".split()
    },
    **{name: getattr(ca, name) for name in f"{BINARY} {SWITCHES}".split()},
    **{f"power {n}": lambda a, b, n=n: ca.constpow(a, n) for n in (-3, -2, -0.5, 0.3, 2.5, 3, 101)},
    "erfinv": lambda a, b: ca.erfinv(0.6 * ca.sin(a)),  # CasADi's has a step of 2e-6 at 0.7
    "negative": lambda a, b: -a,
    "twice": lambda a, b: 2 * a,
    "square": lambda a, b: a**2,
    "inverse": lambda a, b: 1 / a,
    "if_else": lambda a, b: ca.if_else(a < 0.3, b, -a),
    "gate": lambda a, b: ca.if_else(a, b, 0),
    "nested": lambda a, b: ca.sin(a / b) * ca.exp(-ca.fabs(a)) + ca.fmod(a * b, 0.7),
}
KNOTS = [-6, -2, -0.7, 0, 0.1, 0.15, 1, 3, 7]


def table(kind, axes, **options):
    heights = np.random.default_rng(1).normal(size=len(KNOTS) ** axes)
    call = ca.interpolant("heights", kind, [KNOTS] * axes, heights, options)
    return lambda a, b: call(ca.vertcat(a, b)[:axes])


TABLES = {f"{kind} table in {axes}": table(kind, axes) for kind in ("linear", "bspline") for axes in (1, 2)}
OPERATIONS |= {
    **TABLES,
    **{f"slope of {name}": lambda a, b, one=one: ca.jacobian(one(a, b), a) for name, one in TABLES.items()},
    "smoothed table": table("bspline", 1, algorithm="smooth_linear"),
    "table of a table": lambda a, b: TABLES["linear table in 2"](TABLES["bspline table in 1"](a, b), b),
    "polynomial": lambda a, b: ca.polyval(ca.SX(np.polynomial.chebyshev.cheb2poly(np.ones(15))[::-1]), a / 9),
    "rough and smooth": lambda a, b: ca.exp(a + 1e-4 * ca.sign(b)) / (2 + ca.tanh(ca.fmax(a, b))),
}
CELLS = 300
BOTH = ca.SX.sym("both", 2)


def kernel(*arguments, result):
    return Kernel(ca.Function("operation", [ca.vertcat(*arguments)], [ca.densify(result)]), native=False)


def sheets(lines):
    """Curved cells of many sizes, some of which start on whole numbers."""
    random = np.random.default_rng(0)
    start = random.normal(size=(CELLS, 1, 1, 2)) * random.choice([0.5, 3], (CELLS, 1, 1, 1))
    start[:60] = np.round(start[:60])
    sizes = 10 ** random.uniform(-3, 0.7, CELLS)
    s, across = chebyshev.nodes()[:, None], chebyshev.nodes(lines)[:, None, None]
    a, b, c = random.normal(size=(3, CELLS, 1, 1, 2)) * sizes[:, None, None, None]
    return start + a * s + 0.3 * b * s**2 + 0.3 * c * across * (1 + s), sizes


def finely(values):
    values = chebyshev.along(chebyshev.weights(np.linspace(1e-6, 1 - 1e-6, 61)), values, 2)
    lines = values.shape[1]
    return chebyshev.along(chebyshev.weights(np.linspace(1e-6, 1, 2 * lines - 1), lines), values, 1)


@pytest.mark.parametrize("lines", [1, 7])
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_enclosure_holds_every_sample_and_is_tight_on_small_cells(name, lines):
    operation, (points, sizes) = kernel(BOTH, result=OPERATIONS[name](BOTH[0], BOTH[1])), sheets(lines)
    with np.errstate(all="ignore"):
        bounds = Enclosure(operation.function, 2)(points, np.zeros(0), 0.0)
        nodal, true = (
            operation(one.reshape(-1, 2)).reshape(one.shape[:3]) for one in (points, finely(points))
        )
        polynomial, true = finely(nodal).reshape(CELLS, -1), true.reshape(CELLS, -1)
        rounding = 1e-10 * (1 + np.fmax.reduce(np.abs(true), axis=1, keepdims=True))
        assert not ((true < bounds.low - rounding) | (true > bounds.high + rounding)).any()
        strays = np.abs(true - polynomial) > bounds.across + bounds.along + rounding
        assert not strays[np.isfinite(nodal).all(axis=(1, 2))].any()
    assert bounds.doubtful[np.isnan(true).any(1)].all()
    small = (sizes < 1e-2) & np.isfinite(true).all(1)
    assert np.median((bounds.across + bounds.along - rounding)[small]) <= 0


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_held_function_is_the_true_one_while_its_guards_hold(name):
    true = OPERATIONS[name](BOTH[0], BOTH[1])
    switches, points = Switches(BOTH, true, 2), finely(sheets(1)[0])[:, 0]
    modes = switches.modes_at(points[:, 0]).repeat(points.shape[1], axis=0)
    rows = np.hstack([points.reshape(-1, 2), modes])
    held, guards = (
        kernel(BOTH, switches.modes, result=one)(rows) for one in (switches.held, switches.guards)
    )
    holding = np.logical_and.accumulate((guards > 0).all(1).reshape(CELLS, -1), axis=1).ravel()
    assert holding.mean() > 0.5
    expected = kernel(BOTH, result=true)(points.reshape(-1, 2))
    np.testing.assert_allclose(held[holding], expected[holding], rtol=1e-8, atol=1e-8)
