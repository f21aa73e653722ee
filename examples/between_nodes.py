"""A rendezvous that is passively safe at every node but not between two, and the treatments that cure it.

python examples/between_nodes.py

It prints a table and draws docs/images/between_nodes.png. The drifts here come from the closed form of
the Clohessy-Wiltshire equations, not from the library.
"""

import warnings
from pathlib import Path

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import ocpdsl as ocp

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "between_nodes.png"
RATE = 2 * np.pi / 92  # rad/min, of the station's orbit
RADIUS, HORIZON = 100.0, 92.0  # m and min
PLAN, DRIFT, UNSAFE = "#10375c", "#5b9bd5", "#d55e00"


def build() -> ocp.Problem:
    """From a lower orbit to a hold point ahead of the station. The axes are up and forwards."""
    problem = ocp.Problem("Passing under a station", time_unit="min")
    r = problem.state("r", 2, unit="m", initial=[-150, -1200], final=[0, 160])
    v = problem.state("v", 2, unit="m/min", initial=[0, 1.5 * RATE * 150], final=[0, 0])
    u = problem.control("u", 2, unit="m/min^2")
    gravity = ca.vertcat(3 * RATE**2 * r[0] + 2 * RATE * v[1], -2 * RATE * v[0])
    problem.dynamics({r: v, v: gravity + u})
    problem.phase("approach", duration=90, intervals=3, hold=ocp.ZeroOrderHold())
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(RADIUS), horizon=HORIZON), name="keep-out zone")
    problem.minimize(ocp.integral(ca.norm_2(u)) / 60, name="delta-v", unit="m/s")
    return problem


def drifts(solution: ocp.Solution, failures: np.ndarray) -> np.ndarray:
    """As (failure, instant, forwards and up)."""
    x, y = solution.value("r", failures).T[..., None]
    vx, vy = solution.value("v", failures).T[..., None] / RATE
    angle = RATE * np.linspace(0, HORIZON, 2000)
    sin, cos = np.sin(angle), np.cos(angle)
    up = (4 - 3 * cos) * x + sin * vx + 2 * (1 - cos) * vy
    forwards = y + 6 * (sin - angle) * x - 2 * (1 - cos) * vx + (4 * sin - 3 * angle) * vy
    return np.stack([forwards, up], axis=-1)


def clearances(solution: ocp.Solution, failures: np.ndarray) -> np.ndarray:
    return np.linalg.norm(drifts(solution, failures), axis=2).min(1) - RADIUS


def draw(plane: Axes, margin: Axes, solution: ocp.Solution, failures: np.ndarray) -> None:
    nodes, clearance = solution.times, clearances(solution, failures)
    worst = failures[[clearance.argmin()]]
    plane.add_patch(Circle((0, 0), RADIUS, facecolor="#c6282844", edgecolor="#c62828", label="keep-out zone"))
    plane.plot(*solution.value("r", failures).T[::-1], color=PLAN, linewidth=2, label="plan")
    plane.plot(*solution["r"].T[::-1], "o", color=PLAN, markersize=5, label="nodes")
    from_nodes = LineCollection(
        drifts(solution, nodes), colors=DRIFT, linewidths=1, label="drifts from nodes"
    )
    plane.add_collection(from_nodes)
    plane.plot(*drifts(solution, worst)[0].T, color=UNSAFE, linewidth=1.4, label="closest drift")
    plane.plot(*solution.value("r", worst).T[::-1], "x", color=UNSAFE, label="its loss of control")
    plane.set(xlim=(-920, 260), ylim=(-300, 150), aspect="equal", xlabel="forwards (m)")

    margin.axhspan(-RADIUS, 0, color="#c6282822", linewidth=0)
    margin.plot(failures, clearance, color=PLAN)
    margin.plot(nodes, clearances(solution, nodes), "o", color=PLAN, markersize=5)
    margin.plot(worst, clearance.min(), "x", color=UNSAFE)
    margin.set(xlabel="control is lost at (min)", ylim=(-RADIUS, 130))


def main() -> None:
    problem, failures = build(), np.linspace(0, 90, 1801)
    figure = Figure(figsize=(10, 4.2), dpi=110, layout="constrained")
    grid = figure.subplots(2, 3, sharey="row", height_ratios=[1, 1.1])
    print("| `path` | Verified | Delta-v, m/s | Least clearance from nodes, m | From any instant, m |")
    print("|---|---|---|---|---|")
    for path, (plane, margin) in zip(("nodes", "adaptive", "isoperimetric"), grid.T, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ocp.SolveWarning)  # the table gives the verdict
            solution = problem.solve(path=path)
        at_nodes, anywhere = (clearances(solution, times).min() for times in (solution.times, failures))
        verdict = "yes" if solution.ok else "no"
        print(f"| `{path}` | {verdict} | {solution.cost:.4f} | {at_nodes:.3f} | {anywhere:.3f} |")
        draw(plane, margin, solution, failures)
        verdict = "verified" if solution.ok else "rejected"
        plane.set_title(f'path="{path}": {solution.cost:.3f} m/s, {verdict}', fontsize=10)
    grid[0, 0].set_ylabel("up (m)")
    grid[1, 0].set_ylabel("clearance of the drift (m)")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    key = grid[0, 0].get_legend_handles_labels()
    figure.legend(*key, loc="outside upper center", ncols=6, frameon=False, fontsize=9)
    IMAGE.parent.mkdir(exist_ok=True)
    figure.savefig(IMAGE)


if __name__ == "__main__":
    main()
