"""Bring a two-link arm up to a person quickly, so that its tool stops short if the brakes engage."""

import casadi as ca

import ocpdsl as ocp

UPPER, FORE = 0.5, 0.4  # m, the links of a horizontal arm
ELBOW_MASS, TOOL_MASS = 4, 3  # kg
BRAKES = ca.DM([20, 8])  # N m, about half of what the motors give
JOINTS = ["shoulder", "elbow"]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps the tool out of the person's workspace while the brakes stop the arm too."""
    problem = ocp.Problem("Planar arm", time_unit="s")
    q = problem.state(
        "q", 2, unit="rad", initial=[-1.2, 0.6], final=[0.3, 0.6], bounds=(-2, 2), labels=JOINTS
    )
    w = problem.state("w", 2, unit="rad/s", initial=[0, 0], final=[0, 0], labels=JOINTS)
    torque = problem.control("torque", 2, unit="N m", bounds=([-40, -15], [40, 15]), labels=JOINTS)

    outer, coupling = TOOL_MASS * FORE**2, TOOL_MASS * UPPER * FORE
    mixed = outer + coupling * ca.cos(q[1])
    inertia = ca.blockcat([[(ELBOW_MASS + TOOL_MASS) * UPPER**2 + 2 * mixed - outer, mixed], [mixed, outer]])
    coriolis = coupling * ca.sin(q[1]) * ca.vertcat(-w[1] * (2 * w[0] + w[1]), w[0] ** 2)
    problem.dynamics({q: w, w: ca.solve(inertia, torque - coriolis)})
    problem.phase("move", duration=0.8)

    elbow = UPPER * ca.vertcat(ca.cos(q[0]), ca.sin(q[0]))
    tool = elbow + FORE * ca.vertcat(ca.cos(q[0] + q[1]), ca.sin(q[0] + q[1]))
    person = ocp.Ball(0.4, center=[0.45, 0.8])
    problem.require(ocp.outside(tool, person), name="workspace")
    if safe:
        stop = {torque: -BRAKES * ca.tanh(w / 0.2)}
        problem.require(ocp.passively_safe(tool, avoid=person, horizon=0.6, fallback=stop), name="braking")

    problem.minimize(ocp.integral(ca.sumsqr(torque)), name="effort", unit="N^2 m^2 s")
    return problem
