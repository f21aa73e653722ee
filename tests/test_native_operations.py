"""Every CasADi operation either runs as C with the interpreter's numbers, or stays interpreted.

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

from ocpdsl.kernels.kernel import Kernel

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
        function = ca.Function("operations", [symbol], [output])
        kernel = Kernel(function)
        kernel.used_for(1.0, wait=True)
        np.testing.assert_array_equal(kernel(rows), Kernel(function, native=False)(rows))
        native += [name] * (kernel.current is not function)
    return native


@pytest.mark.skipif(not shutil.which("cc") or os.name != "posix", reason="there is no C compiler")
def test_no_operation_ends_the_process_or_changes_a_number(tmp_path):
    environment = os.environ | {"OCPDSL_CACHE": str(tmp_path / "cache"), "OCPDSL_NATIVE": "1"}
    for _ in "built", "loaded":
        child = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True)
        assert child.returncode == 0, child.stderr
        native = json.loads(child.stdout.splitlines()[-1])
        assert {"scalars", "tables", "matrices"} <= set(native)
        assert not {"erfinv", "callback"} & set(native)


if __name__ == "__main__":
    print(f"\n{json.dumps(compare_all())}")
