"""Move a mass from rest to rest while its uncertain speed keeps a limit with probability 0.95.

Both cases are from the PSOPT examples, and have exact optima. Case a costs 16 V^3 / (9 (V - 1)) = 13.874396,
where V = 1.3 - 0.03 z and z is the normal quantile. Case b accelerates, follows the falling limit and
brakes, in 2.119598.
"""

import math

import ocpdsl as ocp


def build(case: str = "a") -> ocp.Problem:
    """Case "a" is least effort with a constant spread; "b" is least time with a spread that grows."""
    if case not in ("a", "b"):
        raise ocp.ModelError(f"The case must be 'a' or 'b', not {case!r}.")

    problem = ocp.Problem("Uncertain speed limit")
    x = problem.state("x", initial=0, final=1)
    v = problem.state("v", initial=0, final=0)
    u = problem.control("u", bounds=(-1, 1) if case == "b" else None)
    problem.dynamics({x: v, v: u})

    if case == "a":
        problem.uncertainty(initial={v: ocp.Gaussian(0.03)})
        problem.phase("move", duration=1)
        problem.require(v <= 1.3, probability=0.95, name="speed limit")
        problem.minimize(ocp.integral(u**2), name="effort")
    else:
        # White acceleration noise of intensity 0.05 makes the speed's variance 0.05^2 + 0.05 t.
        problem.uncertainty(initial={v: ocp.Gaussian(0.05)}, process={v: ocp.Gaussian(math.sqrt(0.05))})
        problem.phase("move", duration=ocp.Free(0.5, 10, guess=3))
        problem.require(v <= 1.1, probability=0.95, name="speed limit")
        problem.minimize(problem.end(problem.time), name="time")
    return problem
