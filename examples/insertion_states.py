"""Solve the Gateway rendezvous from seeded insertion states, and print how each went."""

import argparse
import math

import numpy as np
from scipy.spatial.transform import Rotation

import ocpdsl as ocp
from ocpdsl.specs import load_problem


def insertion(
    random: np.random.Generator, position: np.ndarray, velocity: np.ndarray
) -> dict[str, np.ndarray]:
    """400 to 2000 km away, evenly over the directions within 40 degrees of the cone's axis.

    The nominal velocity turns and scales with the position, and then varies by a fifth.
    """
    distance, bearing = random.uniform(400, 2000), random.uniform(0, 2 * math.pi)
    height = random.uniform(math.cos(math.radians(40)), 1)
    direction = np.array([*(math.sqrt(1 - height**2) * f(bearing) for f in (math.cos, math.sin)), height])
    turn, _ = Rotation.align_vectors(direction, position)
    factor = random.uniform(0.8, 1.2) * distance / np.linalg.norm(position)
    return {"position": distance * direction, "velocity": factor * turn.apply(velocity)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    problem = load_problem("gateway_free_times", {"free": False})  # `gateway`, with parameters
    random = np.random.default_rng(arguments.seed)
    cases = ocp.sweep(problem, [insertion(random, **problem.parameters) for _ in range(arguments.count)])
    print("| Case | Range, km | Off axis, degrees | Closing, km/h | Delta-v, m/s | Iterations | Verified |")
    print("|---|---|---|---|---|---|---|")
    for number, case in enumerate(cases):
        position, velocity = case.settings["position"], case.settings["velocity"]
        distance = np.linalg.norm(position)
        angle, closing = math.degrees(math.acos(position[2] / distance)), -position @ velocity / distance
        start = f"{distance:.0f} | {angle:.0f} | {closing:.1f}"
        if case.solution is None:
            print(f"| {number} | {start} | | | {case.error} |")
        else:
            verdict = "yes" if case.ok else case.solution.message
            print(
                f"| {number} | {start} | {case.solution.cost:.2f} | {case.solution.iterations} | {verdict} |"
            )
    print(f"\n{sum(case.ok for case in cases)} of {len(cases)} converged and verified.")


if __name__ == "__main__":
    main()
