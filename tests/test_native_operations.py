"""Every CasADi operation either runs natively with the interpreter's numbers, or stays interpreted.

A failure of this kind ends the process, so the file runs itself as a child: once to build, once to load.
"""

import itertools
import json
import os
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocpdsl.kernels.kernel import Kernel
from ocpdsl.kernels.smooth import Smooth

UNARY = (
    "ACOS ACOSH ASIN ASINH ASSIGN ATAN ATANH CEIL COS COSH ERF EXP EXPM1 FABS FLOOR INV LOG LOG1P NEG NOT "
    "SIGN SIN SINH SQ SQRT TAN TANH TWICE"
)
BINARY = (
    "ADD AND ATAN2 CONSTPOW COPYSIGN DIV EQ FMAX FMIN FMOD HYPOT IF_ELSE_ZERO LE LT MUL NE OR POW "
    "REMAINDER SUB"
)
VALUES = [-2.5, -1, -0.3, 0, 0.3, 1, 2.5, 1e300, np.inf, -np.inf, np.nan]
ROWS = np.array(list(itertools.product(VALUES, repeat=2)))


class Doubling(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("doubling", {})

    def eval(self, arguments):
        return [2 * arguments[0]]


def cases(callback):
    """Each is a symbol, expressions of it, and the rows on which the interpreter itself accepts them."""
    s, m = ca.SX.sym("x", 2), ca.MX.sym("x", 2)
    grid = [-1.0, 0, 0.5, 1, 2]
    tables = [
        ca.interpolant("table", kind, [grid] * size, np.cos(np.arange(5**size)).tolist())
        for kind in ("linear", "bspline")
        for size in (1, 2)
    ]
    even = ca.interpolant("even", "linear", [[0, 1, 2]], [3, 1, 4], {"lookup_mode": ["exact"]})
    matrix, index = ca.blockcat([[4, m[0] / 9], [m[1] / 9, 5]]), ca.floor(m[0])
    assigned, z = ca.MX(m), ca.SX.sym("z")
    assigned.nz[index] = ca.MX(7)
    tame = ROWS[(np.abs(ROWS) < 3).all(axis=1)]
    branches = [ca.Function("branch", [s], [factor * s]) for factor in (2, 3)]
    root = ca.rootfinder("root", "newton", {"x": z, "p": s, "g": z + ca.sin(z) / 2 - s[0]})
    flow = {"x": z, "p": s, "ode": s[0] - z}
    return {
        "scalars": (
            s,
            [ca.SX.unary(getattr(ca, f"OP_{name}"), s[0]) for name in UNARY.split()]
            + [ca.SX.binary(getattr(ca, f"OP_{name}"), s[0], s[1]) for name in BINARY.split()],
            ROWS,
        ),
        "tables": (s, [table(s[: table.size1_in(0)]) for table in [*tables, even]], ROWS),
        "matrices": (
            m,
            [
                *(one(m) for one in (ca.norm_1, ca.norm_2, ca.norm_inf, ca.mmin, ca.mmax, ca.logsumexp)),
                *(ca.norm_fro(matrix), matrix.T @ matrix, ca.dot(m, m), ca.bilin(matrix, m, m)),
                *(ca.rank1(matrix, 2, m, m), ca.kron(matrix, m), ca.repsum(ca.repmat(m, 1, 3), 1, 3)),
                *(ca.diagcat(*ca.diagsplit(ca.diag(m))), ca.project(matrix, ca.Sparsity.diag(2))),
                *(ca.cumsum(m), branches[0].map(2)(matrix)),
                ca.einstein(ca.vec(matrix), m, [2, 2], [2], [2], [-1, -2], [-2], [-1]),
            ],
            tame,
        ),
        "indices": (m, [m.nz[index], assigned, ca.find(m), ca.low(ca.MX(ca.DM(grid)), m[0])], ROWS),
        "branches": (m, [ca.Function.conditional("choice", branches[:1], branches[1])(index, m)], ROWS),
        "solve": (
            m,
            [ca.solve(matrix, m, "qr"), ca.inv(matrix), ca.solve(matrix + matrix.T, m, "ldl")],
            tame,
        ),
        "solve by a plugin": (m, [ca.solve(matrix, m, "csparse")], tame),
        "convexify": (m, [ca.convexify(matrix + matrix.T)], tame),
        "assertion": (m, [m.attachAssert(m[0] < 9, "too large")], tame),
        "monitor": (m, [m.monitor("x")], tame[:1]),
        "printme": (s, [s[0].printme(1)], tame[:1]),
        "erfinv": (s, [ca.erfinv(s)], ROWS),
        "callback": (m, [callback(m[0])], ROWS),
        "root": (m, [root(0, m)], tame),
        **{
            method: (m, [ca.integrator("flow", method, flow, 0, 1)(x0=1, p=m)["xf"]], tame[:3])
            for method in ("rk", "cvodes")
        },
    }


def compare_all():
    callback, native = Doubling(), []
    for name, (symbol, expressions, rows) in cases(callback).items():
        print(name, file=sys.stderr, flush=True)
        output = ca.vertcat(*(ca.vec(ca.densify(one)) for one in expressions))
        # A scalar graph calls it, as it would call a user's function.
        inner, row = ca.Function("operations", [symbol], [output]), ca.SX.sym("row", 2)
        function = ca.Function("outer", [row], inner.call([row], False, True))
        kernel = Kernel(function)
        np.testing.assert_array_equal(kernel(rows), Kernel(function, native=False)(rows))
        native += [name] * (kernel.program is not None)
    return native


@pytest.mark.skipif(not shutil.which("cc") or os.name != "posix", reason="there is no C compiler")
def test_no_operation_ends_the_process_or_changes_a_number(tmp_path):
    environment = os.environ | {"OCPDSL_CACHE": str(tmp_path / "cache"), "OCPDSL_NATIVE": "1"}
    for _ in "built", "loaded":
        child = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True)
        assert child.returncode == 0, child.stderr
        native = json.loads(child.stdout.splitlines()[-1])
        assert {"scalars", "tables", "matrices", "erfinv"} <= set(native)
        assert "callback" not in native


def random_graph(random, inputs, callees):
    """Its values feed each other, so that slots are shared, reused and overwritten in every order."""
    x = ca.SX.sym("x", inputs)
    values = [*x.nonzeros(), *map(ca.SX, (2.0, -0.5, 3.0))]
    kinds = [ca.plus, ca.minus, ca.times] * 4 + [ca.rdivide, ca.fmax, ca.lt, ca.copysign, ca.atan2]
    kinds += [lambda a, b: -a, lambda a, b: a**2, lambda a, b: 2 * a, lambda a, b: ca.if_else(a < 0, b, a)]
    kinds += [lambda a, b, one=one: one.call([ca.vertcat(a, b)], False, True)[0][-1] for one in callees]
    for _ in range(random.integers(1, 60)):
        a, b = (values[-min(random.geometric(0.3), len(values))] for _ in "ab")
        values.append(kinds[random.integers(len(kinds))](a, b))
    return ca.Function("graph", [x], [ca.vertcat(*(values[n] for n in random.integers(len(values), size=4)))])


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(1, 70))
def test_any_graph_gives_the_interpreters_numbers_on_any_count_of_rows(seed, count):
    random = np.random.default_rng(seed)
    inner = random_graph(random, 2, [])
    function = random_graph(random, 4, [inner, random_graph(random, 2, [inner])])
    rows = random.choice([-2.5, -1, 0, 0.3, 1, 7], (count, 4))
    native, interpreted = Kernel(function), Kernel(function, native=False)
    np.testing.assert_array_equal(native(rows), interpreted(rows))
    np.testing.assert_array_equal(native.settle(rows.copy(), 2, 5), interpreted.settle(rows.copy(), 2, 5))
    for found, expected in zip(*(one.trace(rows.copy(), 3, 4) for one in (native, interpreted)), strict=True):
        np.testing.assert_array_equal(found, expected)
    results, owners = native.trace(rows.copy(), 3, 4, ordered=False)
    assert len(results) == len(owners)
    np.testing.assert_array_equal(results[owners.argsort(kind="stable")], native.trace(rows.copy(), 3, 4)[0])
    columns = ca.MX.sym("columns", 4, count)
    within = ca.Function("within", [columns], [native.on_columns(columns)])
    np.testing.assert_array_equal(within(rows.T).full().T, interpreted(rows))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(2, 40), st.integers(1, 70))
def test_a_linear_table_gives_the_interpreters_numbers_however_it_is_asked(seed, knots, count):
    random = np.random.default_rng(seed)
    grid, heights = np.cumsum(random.uniform(0.01, 1, knots)), random.normal(size=(knots, 3))
    table, x = ca.interpolant("table", "linear", [grid], heights.ravel()), ca.SX.sym("x", 2)
    function = ca.Function("twice", [x], [ca.vertcat(table(x[0]), table(x[1]))])
    rows = random.choice([*grid, *random.uniform(-1, grid[-1] + 1, 5), np.nan, np.inf], (count, 2))
    native, interpreted = Kernel(function), Kernel(function, native=False)
    np.testing.assert_array_equal(native(rows), interpreted(rows))
    np.testing.assert_array_equal(native.settle(rows.copy(), 1, 5), interpreted.settle(rows.copy(), 1, 5))


def test_curvature_behind_a_floor_needs_no_derivative_of_a_table():
    table, x = ca.interpolant("piece", "linear", [[0, 1, 3]], [1, 2, 4.5]), ca.SX.sym("x", 2)
    curvature = Smooth("cubic", x, ca.floor(table(x[0])) * x[0] ** 3 * x[1], 2).curvature
    np.testing.assert_allclose(curvature(np.array([[2.0, 5, 1]]))[0], 3 * np.array([[60, 12], [12, 0]]))
    assert [one.name() for one in curvature.entries.function.find_functions()] == ["piece"]


if __name__ == "__main__":
    print(f"\n{json.dumps(compare_all())}")
