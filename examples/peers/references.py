"""Find the two optima that have no closed form, on ever finer meshes, with CasADi's IPOPT alone.

Run `python examples/peers/references.py`. The digits on which the meshes agree are the judge's references.
The finest meshes take a few minutes.
"""

import casadi as ca
import numpy as np
from constants import Drone, Lander


def least(nlp: ca.Opti, cost: ca.MX) -> float:
    nlp.minimize(cost)
    nlp.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return float(nlp.solve().value(cost))


def follow(nlp: ca.Opti, r: ca.MX, v: ca.MX, acceleration: ca.MX, step: ca.MX | float) -> None:
    """Join the nodes exactly, for an acceleration that is linear between them."""
    before, change = acceleration[:, :-1], acceleration[:, 1:] - acceleration[:, :-1]
    nlp.subject_to(v[:, 1:] == v[:, :-1] + step * (before + change / 2))
    nlp.subject_to(r[:, 1:] == r[:, :-1] + step * v[:, :-1] + step**2 * (before / 2 + change / 6))


def drone(intervals: int) -> float:
    nlp, nodes, step = ca.Opti(), intervals + 1, Drone.duration / intervals
    r, v, thrust = (nlp.variable(3, nodes) for _ in range(3))
    follow(nlp, r, v, thrust - np.tile([[0], [0], [Drone.gravity]], nodes), step)
    nlp.subject_to([r[:, 0] == Drone.start, r[:, -1] == Drone.goal, v[:, 0] == 0, v[:, -1] == 0])
    nlp.subject_to(ca.sum1(thrust**2) <= Drone.most_thrust**2)
    for center, radius in Drone.obstacles:
        nlp.subject_to(ca.sum1((r - np.tile(center, (nodes, 1)).T) ** 2) >= radius**2)
    nlp.set_initial(r, np.linspace(Drone.start, Drone.goal, nodes).T)
    nlp.set_initial(thrust[2, :], Drone.gravity)
    before, after = thrust[:, :-1], thrust[:, 1:]
    return least(nlp, step / 3 * (ca.sumsqr(before) + ca.dot(before, after) + ca.sumsqr(after)))


def mars_descent(intervals: int) -> float:
    """The controls are the size and direction of thrust over mass, so the log of the mass is linear too."""
    nlp, nodes = ca.Opti(), intervals + 1
    r, v = 1000 * nlp.variable(2, nodes), 100 * nlp.variable(2, nodes)
    burnt, size, tilt = (nlp.variable(1, nodes) for _ in range(3))
    duration = nlp.variable()
    step, mass = duration / intervals, Lander.wet_mass * ca.exp(-burnt)
    follow(nlp, r, v, ca.vertcat(size * ca.cos(tilt) - Lander.gravity, size * ca.sin(tilt)), step)
    nlp.subject_to(burnt[1:] == burnt[:-1] + step * (size[1:] + size[:-1]) / (2 * Lander.exhaust_speed))
    nlp.subject_to([r[:, 0] == Lander.start[:2], v[:, 0] == Lander.start[2:4], burnt[0] == 0])
    nlp.subject_to([r[:, -1] == 0, v[:, -1] == 0, r[0, :-1] >= 0, nlp.bounded(40, duration, 120)])
    nlp.subject_to(nlp.bounded(Lander.least_thrust / Lander.most_thrust, size * mass / Lander.most_thrust, 1))
    nlp.subject_to(nlp.bounded(-np.pi, tilt, np.pi))
    nlp.set_initial(duration, 80)
    nlp.set_initial(size, 5)
    nlp.set_initial(r, np.linspace(Lander.start[:2], (0, 0), nodes).T)
    return least(nlp, Lander.wet_mass - mass[-1])


if __name__ == "__main__":
    for problem in drone, mars_descent:
        for intervals in 200, 800, 3200:
            print(f"{problem.__name__} on {intervals} intervals: {problem(intervals):.5f}", flush=True)
