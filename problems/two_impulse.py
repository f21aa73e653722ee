"""Meet a target in low Earth orbit with two impulses, under the Clohessy-Wiltshire equations.

Both optima are exact. Case a costs 500 n = 0.5784546 m/s, for mean motion n: 4 x + 2 y' / n is constant on
a coast, must rise by 1000 m, and an impulse changes it by at most 2 |dv| / n. In case b the end conditions
fix both impulses, and the matrix exponential gives 0.2452305 m/s.
"""

import math

import casadi as ca

import ocpdsl as ocp

MEAN_MOTION = math.sqrt(398_600.4418 / 6678**3)  # rad/s


def build(case: str = "a") -> ocp.Problem:
    """Case "a" starts on a circular orbit 1 km lower, with free time; "b" 2 km behind, with fixed time."""
    n = MEAN_MOTION
    if case == "a":
        position, velocity, duration = (
            [-1000, -750 * math.pi],
            [0, 1500 * n],
            ocp.Free(1000, 4500, guess=2000),
        )
    elif case == "b":
        position, velocity, duration = [0, -2000], [0, 0], 5364
    else:
        raise ocp.ModelError(f"The case must be 'a' or 'b', not {case!r}.")

    problem = ocp.Problem("Two-impulse rendezvous", time_unit="s")
    r = problem.state("r", 2, unit="m", initial=position, final=[0, 0])  # Radial, along-track.
    v = problem.state("v", 2, unit="m/s", initial=velocity, final=[0, 0])
    impulse = problem.control("impulse", 2, unit="m/s", guess=[0.1, 0.1])

    problem.dynamics({r: v, v: ca.vertcat(3 * n**2 * r[0] + 2 * n * v[1], -2 * n * v[0]) + impulse})
    problem.phase("transfer", duration=duration, intervals=1, hold=ocp.Impulse(final=True))
    problem.minimize(ocp.integral(ca.norm_2(impulse)), name="delta-v", unit="m/s")
    return problem
