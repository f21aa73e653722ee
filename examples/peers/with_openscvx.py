"""The benchmark's problems in OpenSCvx: its penalised trust region method, in double precision.

OpenSCvx neither refines its mesh nor chooses its weights, so each problem has its own, found by search. It
scales variables by their bounds, so those are close. Its own propagation, `post_process`, is not timed.

Version 0.5.2 integrates a first-order hold that runs past the next node's value, to N / (N - 1) of the step
on N nodes. That is the control it optimises, so that is the one to constrain and to fly.
"""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import openscvx as ox
from constants import Bead, Car, Drone, Lander, Transfer
from worker import Plan, Solver, serve

Numbers = Sequence[float]


def state(name: str, low: Numbers, high: Numbers, start: Numbers, end: list[Any], guess: Any) -> ox.State:
    variable = ox.State(name, shape=(len(low),))
    variable.min, variable.max = np.array(low, dtype=float), np.array(high, dtype=float)
    variable.initial, variable.final, variable.guess = np.array(start, dtype=float), end, np.array(guess)
    return variable


def control(name: str, low: Numbers, high: Numbers, guess: Any, hold: str, **options: Any) -> ox.Control:
    variable = ox.Control(name, shape=(len(low),), parameterization=hold, **options)
    variable.min, variable.max = np.array(low, dtype=float), np.array(high, dtype=float)
    variable.guess = np.array(guess, dtype=float)
    return variable


def hold_end(variable: ox.Control, interval: int, nodes: int) -> Any:
    """Where a first-order hold really is at the end of an interval."""
    reach = nodes / (nodes - 1)
    return variable.at(interval + 1) * reach - variable.at(interval) * (reach - 1)


def clear(margin: Any, allowance: float) -> Any:
    """Keep the integral of a negative margin's square within `allowance`.

    So small a bound would be lost in the convex solver's tolerance, so the margin is scaled up to meet the
    default bound of 1e-4 instead.
    """
    return ox.ctcs(math.sqrt(1e-4 / allowance) * margin >= 0)


def weights(proximal: float, cost: float, defect: float, ramp: float = 1, **stop: float) -> dict[str, Any]:
    tuner = ox.RampProximalWeight(ramp_factor=ramp)
    return {"autotuner": tuner, "lam_prox": proximal, "lam_cost": cost, "lam_vc": defect, **stop}


def solver(
    controls: list[ox.Control], nodes: int, algorithm: dict[str, Any], steps: int, **statement: Any
) -> Solver:
    """`steps` is per interval. Fixed steps compile sooner, and adaptive ones can pass over an obstacle."""
    problem = ox.Problem(
        controls=controls,
        N=nodes,
        algorithm=algorithm,
        discretizer={"custom_integrator": True, "diffrax_kwargs": {"num_substeps": steps}},
        # With its default warm start, the steps of the convex solver did not follow changes of the weights.
        solver={"solver_args": {"abstol": 1e-6, "reltol": 1e-9, "warm_start": False}},
        float_dtype="float64",
        **statement,
    )
    problem.settings.dev.printing = False
    problem.settings.sim.save_compiled = True
    problem.settings.prp.dt = float(statement["time"].max[0]) / 100  # Sizes a buffer at set-up.
    problem.initialize()

    def solve() -> ox.OptimizationResults:
        problem.reset()
        return problem.solve()

    def read(result: ox.OptimizationResults) -> Plan:
        # The dilation, constant on each interval, is what the dynamics were integrated with.
        steps = result.nodes["_time_dilation"][:-1, 0] / (nodes - 1)
        converged, times = bool(result.converged), [0.0, *np.cumsum(steps).tolist()]
        rows, hold = np.hstack([result.nodes[each.name] for each in controls]), controls[0].parameterization
        if hold == "impulsive":
            return Plan(converged, times, impulses=result.nodes[controls[0].name][[0, -1]].tolist())
        reach = nodes / (nodes - 1) if hold == "foh" else 0
        ends = rows[:-1] + reach * np.diff(rows, axis=0)
        return Plan(converged, times, starts=rows[:-1].tolist(), ends=ends.tolist())

    return Solver(solve, read)


def brachistochrone() -> Solver:
    nodes = 8
    guess = np.linspace((0, 0, 0), (1, 1, 10), nodes)
    x = state("x", (0, 0, 0), (2, 2, 10), (0, 0, 0), [1.0, ox.Free(1), ox.Free(10)], guess)
    slope = control("slope", [0], [math.pi / 2], np.full((nodes, 1), 0.5), "foh")
    sine = ox.Sin(slope[0])
    return solver(
        [slope],
        nodes,
        weights(proximal=0.03, cost=3, defect=10, ramp=1.1, ep_tr=1e-5),
        steps=4,
        states=[x],
        dynamics={"x": ox.Concat(x[2] * ox.Cos(slope[0]), x[2] * sine, Bead.gravity * sine)},
        constraints=[(hold_end(slope, nodes - 2, nodes) >= 0).convex()],
        time=ox.Time(0.0, ox.Minimize(1.0), 0.0, 2.0, time_dilation_min=0.01, uniform_time_grid=True),
    )


def dubins() -> Solver:
    """The guess is better than the other tools': it skirts the obstacle at full speed."""
    nodes = 21
    guess = np.linspace(Car.start, (*Car.goal, 0), nodes)
    guess[:, 0] = -0.5 * np.sin(np.linspace(0, math.pi, nodes))
    x = state("x", (-3, -3, -math.pi), (3, 3, math.pi), Car.start, [*Car.goal, ox.Free(0)], guess)
    u = control("u", (0, -Car.top_turn), (Car.top_speed, Car.top_turn), [(Car.top_speed, 0)] * nodes, "zoh")
    return solver(
        [u],
        nodes,
        weights(proximal=0.01, cost=10, defect=20, ramp=1.04),
        steps=30,
        states=[x],
        dynamics={"x": ox.Concat(u[0] * ox.Sin(x[2]), u[0] * ox.Cos(x[2]), u[1])},
        constraints=[clear(ox.linalg.Norm(x[:2] - np.array(Car.obstacle)) - Car.radius, 4e-12)],
        time=ox.Time(0.0, ox.Minimize(0.5), 0.0, 2.0, uniform_time_grid=True),
    )


def mars_descent() -> Solver:
    """Fewer nodes miss the accuracy in cost. These need about 5 GiB, and the need grows fast with more."""
    nodes, most = 51, Lander.most_thrust
    guess = np.linspace(Lander.start, (0, 0, 0, 0, Lander.dry_mass), nodes)
    low, high = (0, -1000, -150, -150, Lander.dry_mass), (2000, 5000, 150, 150, Lander.wet_mass)
    x = state("x", low, high, Lander.start, [0.0, 0.0, 0.0, 0.0, ox.Maximize(Lander.dry_mass)], guess)
    u = control("u", (-most, -most, Lander.least_thrust), [most] * 3, [(8000, 0, 8000)] * nodes, "zoh")
    rates = ox.Concat(x[2:4], u[0] / x[4] - Lander.gravity, u[1] / x[4], -u[2] / Lander.exhaust_speed)
    return solver(
        [u],
        nodes,
        weights(proximal=0.01, cost=10, defect=30, ramp=1.05, ep_tr=1e-3),
        steps=10,
        states=[x],
        dynamics={"x": rates},
        constraints=[(ox.linalg.Norm(u[:2] / most) <= u[2] / most).convex(), clear(x[0], 4e-3)],
        time=ox.Time(0.0, ox.Free(80.0), 0.0, 120.0, uniform_time_grid=True),
    )


def hohmann() -> Solver:
    nodes = 6
    guess = [Transfer.coast(time) for time in np.linspace(0, 15_000, nodes)]
    x = state("x", (Transfer.floor, -5, 0), (50_000, 5, 12), Transfer.start, list(Transfer.goal), guess)
    spent = state(
        "spent", [0], [10], [0], [ox.Minimize(2 * Transfer.kick)], np.full((nodes, 1), Transfer.kick)
    )
    kicks, ends = np.zeros((nodes, 2)), [0, nodes - 1]
    kicks[ends, 1] = Transfer.kick
    impulse = control("impulse", (-3, -3), (3, 3), kicks, "impulsive", nodes=ends)
    # A slack keeps the norm in the convex subproblem, since it has no derivative at the idle nodes.
    size = control("size", [0], [3], kicks[:, 1:], "impulsive", nodes=ends)
    return solver(
        [impulse, size],
        nodes,
        weights(proximal=0.01, cost=1, defect=10),
        steps=30,
        states=[x, spent],
        dynamics={
            "x": ox.Concat(x[1], x[2] * x[2] / x[0] - Transfer.mu / (x[0] * x[0]), -x[1] * x[2] / x[0]),
            "spent": 0 * spent,
        },
        dynamics_discrete={"x": ox.Concat(x[0], x[1:] + impulse), "spent": spent + size},
        constraints=[(ox.linalg.Norm(impulse) <= size[0]).convex().at(ends)],
        time=ox.Time(0.0, ox.Free(15_000.0), 0.0, 30_000.0, uniform_time_grid=True),
    )


def drone() -> Solver:
    nodes, most, hover = 14, Drone.most_thrust, Drone.gravity**2 * Drone.duration
    guess = np.linspace(Drone.start, Drone.goal, nodes)
    r = state("r", (-1, -3, -1), (11, 3, 5), Drone.start, list(Drone.goal), guess)
    v = state("v", [-8] * 3, [8] * 3, [0] * 3, [0.0] * 3, np.zeros((nodes, 3)))
    effort = state("effort", [0], [500], [0], [ox.Minimize(hover)], np.linspace([0], [hover], nodes))
    thrust = control("thrust", [-most] * 3, [most] * 3, [(0, 0, Drone.gravity)] * nodes, "foh")
    extremes = [thrust, *(hold_end(thrust, interval, nodes) for interval in range(nodes - 1))]
    margins = [ox.linalg.Norm(r - np.array(center)) - radius for center, radius in Drone.obstacles]
    return solver(
        [thrust],
        nodes,
        # The defects never fall below this `ep_vc`, though the flown plan reaches its goal.
        weights(proximal=0.01, cost=1, defect=0.1, ramp=1.1, ep_tr=1e-9, ep_vc=1e-2),
        steps=30,
        states=[r, v, effort],
        dynamics={"r": v, "v": thrust - np.array([0, 0, Drone.gravity]), "effort": ox.Sum(thrust * thrust)},
        constraints=[
            *((ox.linalg.Norm(extreme) <= most).convex() for extreme in extremes),
            *(clear(margin, 1e-10) for margin in margins),
        ],
        time=ox.Time(0.0, Drone.duration, 0.0, Drone.duration, uniform_time_grid=True),
    )


PROBLEMS = {problem.__name__: problem for problem in (brachistochrone, dubins, mars_descent, hohmann, drone)}

if __name__ == "__main__":
    # JAX keeps compiled code between runs only when asked to.
    jax.config.update("jax_compilation_cache_dir", str(Path(os.environ["XDG_CACHE_HOME"]) / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    serve(lambda name: PROBLEMS[name]())
