"""Solve a case that must come out `ok`."""

import ocpdsl as ocp

METHODS = ("scp", "nlp")
TIME_LIMIT = 300  # seconds: only so that a solve that has lost its way ends


def solved(problem: ocp.Problem, method: str) -> ocp.Solution:
    solution = problem.solve(method, time_limit=TIME_LIMIT)
    assert solution.ok, solution.message
    return solution
