"""The benchmark's problems in rockit: multiple shooting with RK4, solved by IPOPT on expanded graphs.

rockit does not refine its mesh, so each problem has a small one that was found to meet the benchmark's
accuracy. Path constraints also bind at the integrator's substeps, which is cheaper than more intervals.
"""

import math

import casadi as ca
import numpy as np
import rockit
from constants import Bead, Car, Drone, Lander, Transfer
from worker import Plan, Solver, serve

OPTIONS = {
    "expand": True,
    "detect_simple_bounds": True,
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6},
}


def solver(ocp: rockit.Ocp, method: rockit.MultipleShooting, controls: ca.MX, order: int) -> Solver:
    """`order` is that of the controls' hold, or -1 where `controls` has an impulse in each column."""
    ocp.method(method)
    ocp.solver("ipopt", OPTIONS)

    def read(solution: rockit.solution.OcpSolution) -> Plan:
        converged = bool(solution.stats["success"])
        if order < 0:
            return Plan(converged, [0, solution.value(ocp.T)], impulses=solution.value(controls).T.tolist())
        times, values = solution.sample(controls, grid="control")
        rows = np.reshape(values, (len(times), -1)).tolist()
        return Plan(converged, times.tolist(), starts=rows[:-1], ends=rows[1:] if order else rows[:-1])

    return Solver(ocp.solve, read)


def line(ocp: rockit.Ocp, start: tuple[float, ...], end: tuple[float, ...]) -> ca.MX:
    return ca.DM(start) + (ca.DM(end) - ca.DM(start)) * ocp.t / ocp.T


def brachistochrone(intervals: int = 4, substeps: int = 1, order: int = 1) -> Solver:
    ocp = rockit.Ocp(T=rockit.FreeTime(1))
    x, slope = ocp.state(3), ocp.control(order=order)
    ocp.set_der(x, ca.vertcat(x[2] * ca.cos(slope), x[2] * ca.sin(slope), Bead.gravity * ca.sin(slope)))
    ocp.subject_to(ocp.at_t0(x) == 0)
    ocp.subject_to(ocp.at_tf(x[0]) == 1)
    ocp.subject_to((slope <= math.pi / 2) >= 0)
    ocp.subject_to((ocp.T <= 10) >= 0.01)
    ocp.add_objective(ocp.T)
    ocp.set_initial(x, line(ocp, (0, 0, 0), (1, 1, 10)))
    ocp.set_initial(slope, 0.5)
    return solver(ocp, rockit.MultipleShooting(N=intervals, M=substeps), slope, order)


def dubins(intervals: int = 24, substeps: int = 4, order: int = 0) -> Solver:
    ocp = rockit.Ocp(T=rockit.FreeTime(1.2))
    x, speed, turn = ocp.state(3), ocp.control(order=order), ocp.control(order=order)
    ocp.set_der(x, ca.vertcat(speed * ca.sin(x[2]), speed * ca.cos(x[2]), turn))
    ocp.subject_to(ocp.at_t0(x) == ca.DM(Car.start))
    ocp.subject_to(ocp.at_tf(x[:2]) == ca.DM(Car.goal))
    ocp.subject_to((speed <= Car.top_speed) >= 0)
    ocp.subject_to(-Car.top_turn <= (turn <= Car.top_turn))
    ocp.subject_to(ca.sumsqr(x[:2] - ca.DM(Car.obstacle)) >= Car.radius**2, grid="integrator")
    ocp.subject_to((ocp.T <= 20) >= 0)
    ocp.add_objective(ocp.T)
    ocp.set_initial(x, line(ocp, Car.start, (*Car.goal, 0)))
    return solver(ocp, rockit.MultipleShooting(N=intervals, M=substeps), ca.vertcat(speed, turn), order)


def mars_descent(intervals: int = 50, substeps: int = 3, order: int = 0) -> Solver:
    ocp = rockit.Ocp(T=rockit.FreeTime(80))
    x = ocp.state(5, scale=ca.DM([1e3, 1e3, 100, 100, 1e3]))
    thrust, level = ocp.control(2, order=order, scale=1e4), ocp.control(order=order, scale=1e4)
    acceleration = thrust / x[4] - ca.DM([Lander.gravity, 0])
    ocp.set_der(x, ca.vertcat(x[2:4], acceleration, -level / Lander.exhaust_speed))
    ocp.subject_to(ocp.at_t0(x) == ca.DM(Lander.start))
    ocp.subject_to(ocp.at_tf(x[:4]) == 0)
    ocp.subject_to(Lander.least_thrust / 1e4 <= (level / 1e4 <= Lander.most_thrust / 1e4))
    ocp.subject_to(ca.sumsqr(thrust / 1e4) <= (level / 1e4) ** 2)
    ocp.subject_to(x[0] / 1e3 >= 0, grid="integrator")
    ocp.subject_to(ocp.at_tf(x[4]) >= Lander.dry_mass)
    ocp.subject_to((ocp.T <= 120) >= 40)
    ocp.add_objective((Lander.wet_mass - ocp.at_tf(x[4])) / 100)
    ocp.set_initial(x, line(ocp, Lander.start, (0, 0, 0, 0, Lander.dry_mass)))
    ocp.set_initial(thrust, ca.DM([8000, 0]))
    ocp.set_initial(level, 8000)
    return solver(ocp, rockit.MultipleShooting(N=intervals, M=substeps), ca.vertcat(thrust, level), order)


def hohmann(intervals: int = 6, substeps: int = 4, growth: float = 20) -> Solver:
    ocp = rockit.Ocp(T=rockit.FreeTime(15_000))
    x, first, last = ocp.state(3, scale=ca.DM([1e4, 1, 1])), ocp.variable(2), ocp.variable(2)
    ocp.set_der(x, ca.vertcat(x[1], x[2] ** 2 / x[0] - Transfer.mu / x[0] ** 2, -x[1] * x[2] / x[0]))
    ocp.subject_to(ocp.at_t0(x) == ca.DM(Transfer.start) + ca.vertcat(0, first))
    ocp.subject_to(ocp.at_tf(x) + ca.vertcat(0, last) == ca.DM(Transfer.goal))
    ocp.subject_to(x[0] >= Transfer.floor)
    ocp.subject_to((ocp.T <= 30_000) >= 3600)
    ocp.add_objective(ca.norm_2(first) + ca.norm_2(last))
    grid = rockit.GeometricGrid(growth)  # Denser near perigee, where the motion is fast.
    ocp.set_initial(x, np.transpose([Transfer.coast(15_000 * share) for share in grid.normalized(intervals)]))
    for impulse in first, last:
        ocp.set_initial(impulse, ca.DM([0, Transfer.kick]))
    method = rockit.MultipleShooting(N=intervals, M=substeps, grid=grid)
    return solver(ocp, method, ca.horzcat(first, last), order=-1)


def drone(intervals: int = 14, substeps: int = 10, order: int = 1) -> Solver:
    ocp = rockit.Ocp(T=Drone.duration)
    r, v, thrust = ocp.state(3), ocp.state(3), ocp.control(3, order=order)
    ocp.set_der(r, v)
    ocp.set_der(v, thrust - ca.DM([0, 0, Drone.gravity]))
    for at, position in (ocp.at_t0, Drone.start), (ocp.at_tf, Drone.goal):
        ocp.subject_to(at(r) == ca.DM(position))
        ocp.subject_to(at(v) == 0)
    ocp.subject_to(ca.sumsqr(thrust) <= Drone.most_thrust**2)
    for center, radius in Drone.obstacles:
        ocp.subject_to(ca.sumsqr(r - ca.DM(center)) >= radius**2, grid="integrator")
    ocp.add_objective(ocp.integral(ca.sumsqr(thrust)))
    ocp.set_initial(r, line(ocp, Drone.start, Drone.goal))
    ocp.set_initial(thrust, ca.DM([0, 0, Drone.gravity]))
    return solver(ocp, rockit.MultipleShooting(N=intervals, M=substeps), thrust, order)


PROBLEMS = {problem.__name__: problem for problem in (brachistochrone, dubins, mars_descent, hohmann, drone)}

if __name__ == "__main__":
    serve(lambda name: PROBLEMS[name]())
