"""Draw the pictures of docs/gallery.md: each spec's plan with and without its safety constraint.

python examples/gallery.py [SPEC ...]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle
from PIL import Image

from ocpdsl.records import Result
from ocpdsl.specs import Spec, load_problem, locate

IMAGES = Path(__file__).parents[1] / "docs" / "images"
PLAN, DRIFT, UNSAFE, GREY = "#10375c", "#5b9bd5", "#d55e00", "#6b7280"
AVOID = {"facecolor": "#c6282844", "edgecolor": "#c62828"}
KEEP = {"facecolor": "#2e8b5714", "edgecolor": "#2e8b57"}
HEAD_HEIGHT = 2  # m


@dataclass(frozen=True)
class View:
    """A plane to draw in. `project` takes the components on the last axis to two coordinates."""

    project: Callable[[np.ndarray], np.ndarray]
    labels: tuple[str, str]
    limits: tuple[float, float, float, float]
    scenery: Callable[[Axes, Result], object]
    equal: bool = True


def station(axes: Axes, _: Result) -> None:
    reach = 2500 * np.tan(np.radians(20))
    axes.add_patch(Polygon([(0, 0), (-2500, reach), (-2500, -reach)], **KEEP))
    axes.add_patch(Circle((0, 0), 200, **AVOID))


def satellite(axes: Axes, _: Result) -> None:
    axes.add_patch(Circle((0, 0), 40, **AVOID))
    for center in (80, 0), (0, 80), (-80, 0), (0, -80):
        axes.add_patch(Circle(center, 15, **KEEP))


def gateway(axes: Axes, _: Result) -> None:
    axes.add_patch(Circle((0, 0), 0.2, **AVOID))


def slope(axes: Axes, _: Result) -> None:
    axes.axhspan(-100, 0, **AVOID)


def park(axes: Axes, result: Result) -> None:
    axes.add_patch(Rectangle((24, -8), 16, 12, **AVOID))
    for center in (15, 4), (45, 5):
        axes.add_patch(Circle(center, 4, facecolor="#6b728033", edgecolor=GREY))
    falls = next(zone.drifts for zone in result.zones if zone.drifts is not None)
    landings = falls[np.arange(len(falls)), np.argmax(falls[..., 2] < HEAD_HEIGHT, axis=1) - 1]
    axes.plot(*landings.T[:2], "x", color=DRIFT, markersize=5, zorder=6, label="where it lands")


def road(axes: Axes, _: Result) -> None:
    axes.add_patch(Rectangle((-10, -2.7), 20, 5.4, **AVOID))
    axes.axhline(1.75, color=GREY, linestyle=(0, (8, 8)), linewidth=0.8, zorder=0)


def cell(axes: Axes, result: Result) -> None:
    axes.add_patch(Circle((0.8, 0.45), 0.4, **AVOID))
    angles = result.series["q"].flown
    for shoulder, elbow in angles[np.linspace(0, len(angles) - 1, 5).astype(int)]:
        joints = np.cumsum([0, 0.5 * np.exp(1j * shoulder), 0.4 * np.exp(1j * (shoulder + elbow))])
        axes.plot(joints.imag, joints.real, "o-", color="#c4c9d1", linewidth=3, markersize=5, zorder=0)


def tumbler(axes: Axes, _: Result) -> None:
    reach = 20 * np.tan(np.radians(10))
    axes.add_patch(Polygon([(0, 0), (-reach, 20), (reach, 20)], **KEEP))
    axes.add_patch(Rectangle((-6, -3), 12, 6, **AVOID))


def above_slope(points: np.ndarray) -> np.ndarray:
    distance = np.hypot(points[..., 0], points[..., 1])
    return np.stack([distance, points[..., 2] - np.tan(np.radians(20)) * distance], axis=-1)


def until_landing(points: np.ndarray) -> np.ndarray:
    """From above, with each fall ended where it reaches the height of the crowd."""
    return np.where(points[..., 2:] >= HEAD_HEIGHT, points[..., :2], np.nan)


VIEWS = {
    "leo_approach": View(
        lambda r: r[..., [0, 2]] * [1, -1], ("forwards (m)", "up (m)"), (-2100, 300, -500, 500), station
    ),
    "fly_around": View(
        lambda r: r[..., [1, 0]], ("forwards (m)", "up (m)"), (-260, 260, -130, 130), satellite
    ),
    "gateway_departure": View(
        lambda r: r[..., [1, 0]], ("y (km)", "x (km)"), (-1.4, 0.8, -0.25, 0.8), gateway
    ),
    "mars_lander": View(
        above_slope,
        ("distance from the site (m)", "height above the glide slope (m)"),
        (0, 2700, -100, 650),
        slope,
        False,
    ),
    "quadrotor": View(until_landing, ("x (m)", "y (m)"), (-2, 68, -14, 14), park),
    "car_overtake": View(
        lambda p: p, ("ahead of the truck (m)", "across the road (m)"), (-70, 70, -3, 4.5), road, False
    ),
    "planar_arm": View(lambda p: p[..., ::-1], ("y (m)", "x (m)"), (-0.85, 1.25, -0.1, 0.9), cell),
    "tumbling_dock": View(
        lambda r: r[..., [1, 0]],
        ("along the wings (m)", "along the port's axis (m)"),
        (-34, 26, -24, 9),
        tumbler,
    ),
    "safety_ellipse": View(
        lambda r: r[..., [2, 0]],
        ("cross-track (m)", "up (m)"),
        (-900, 900, -480, 480),
        lambda axes, _: axes.add_patch(Circle((0, 0), 100, **AVOID)),
    ),
}


def draw(name: str) -> Figure:
    view, problem = VIEWS[name], load_problem(name)
    solution = problem.solve()
    unsafe = load_problem(name, {"safe": False}).solve() if "safe" in Spec(locate(name)).keywords else None
    if not solution.ok or (unsafe is not None and not unsafe.ok):
        raise SystemExit(f"{name} is not verified, so it is not drawn.")
    if problem.uncertain:
        solution.monte_carlo(100)
    result = solution.result

    figure = Figure(figsize=(7.2, 3.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    view.scenery(axes, result)
    passive = [index for index, zone in enumerate(result.zones) if zone.rule == "passive"]
    # The lander has no drifts, and its glide slope is its last zone.
    for index in passive or [-1]:
        zone, sampled = result.zones[index], result.monte_carlo
        if sampled is not None:
            drifts = sampled.zone_drifts[index]
            curves = sampled.zone_paths[index] if drifts is None else drifts.points
            faint = LineCollection(view.project(curves), colors=GREY, linewidths=0.5, alpha=0.3)
            axes.add_collection(faint).set_label("samples" if drifts is None else "samples' drifts")
        if zone.drifts is not None:
            axes.add_collection(
                LineCollection(
                    view.project(zone.drifts), colors=DRIFT, linewidths=0.8, label="after a failure"
                )
            )
        axes.plot(*view.project(zone.path).T, color=PLAN, linewidth=2, label="safe plan", zorder=4)
    axes.plot(
        *view.project(result.zones[(passive or [-1])[0]].path[0]),
        "o",
        color=PLAN,
        markerfacecolor="white",
        zorder=5,
        label="start",
    )
    if unsafe is not None:
        path = view.project(unsafe_path(unsafe.result))
        axes.plot(*path.T, "--", color=UNSAFE, linewidth=1.4, label="without the constraint", zorder=3)

    axes.set(xlabel=view.labels[0], ylabel=view.labels[1], aspect="equal" if view.equal else "auto")
    axes.axis(view.limits)
    axes.spines[["top", "right"]].set_visible(False)
    handles, labels = axes.get_legend_handles_labels()
    key = dict(zip(labels, handles, strict=True))
    figure.legend(key.values(), key, loc="outside upper center", ncols=len(key), frameon=False, fontsize=8)
    return figure


def unsafe_path(result: Result) -> np.ndarray:
    """The position, or else the expression that is kept out of a set, as that set sees it."""
    avoided = [zone for zone in result.zones if zone.rule == "outside"]
    return avoided[0].path if avoided else result.series["r"].flown


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or VIEWS:
        path = IMAGES / f"{name}.png"
        draw(name).savefig(path)
        # A palette makes the file a third of the size.
        Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
        print(path)


if __name__ == "__main__":
    main()
