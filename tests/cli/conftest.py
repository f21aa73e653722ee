import json
from typing import NamedTuple

import pytest

from ocpdsl.cli import main

# From rest to rest in unit time, the least effort is 12 distance^2 weight.
CART = """\
import ocpdsl as ocp


def build(weight: float = 1.0, noisy=False, name="effort"):
    if weight <= 0:
        raise ValueError("the weight must be positive")
    print("building")
    problem = ocp.Problem("Cart")
    x = problem.state("x", initial=0)
    v = problem.state("v", initial=0, final=0)
    a = problem.control("a", bounds=(-50, 50))
    distance = problem.parameter("distance", 1.0)
    problem.dynamics({x: v, v: a})
    problem.phase("move", duration=1, intervals=4, hold=ocp.FirstOrderHold())
    problem.require(problem.end(x) == distance, name="arrival")
    if noisy:
        problem.uncertainty(initial={v: ocp.Gaussian(0.1)})
        problem.require(v <= 3, probability=0.9, name="speed")
    problem.minimize(ocp.integral(weight * a**2), name=name)
    return problem
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def ocpdsl(tmp_path, monkeypatch, capfd):
    """Run the command in a folder that holds only cart.py."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cart.py").write_text(CART)

    def run(*words):
        return Run(main(words), *capfd.readouterr())

    return run
