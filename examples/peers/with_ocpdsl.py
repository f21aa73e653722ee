"""The benchmark's problems in ocpdsl: the bundled specs with default options, verification included."""

import numpy as np
from worker import Plan, Solver, serve

import ocpdsl as ocp
from ocpdsl.specs import load_problem

# The spec's settings, and its controls in the judge's order.
SPECS = {
    "brachistochrone": ({}, ["slope"]),
    "dubins": ({}, ["speed", "turn"]),
    "mars_descent": ({"ground": True}, ["thrust", "level"]),
    "hohmann": ({}, ["impulse"]),
    "drone": ({}, ["thrust"]),
}


def set_up(name: str) -> Solver:
    settings, controls = SPECS[name]
    problem = load_problem(name, settings)

    def read(solution: "ocp.Solution") -> Plan:
        times = np.asarray(solution.times).tolist()
        rows = np.column_stack([solution[control] for control in controls]).tolist()
        if controls == ["impulse"]:
            return Plan(bool(solution.ok), times, impulses=rows)
        return Plan(bool(solution.ok), times, starts=rows[:-1], ends=rows[1:])

    return Solver(problem.solve, read, resolve=lambda solution: problem.solve(guess=solution))


if __name__ == "__main__":
    serve(set_up)
