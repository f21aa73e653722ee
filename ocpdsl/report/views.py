"""The data of a page's main picture: each constrained expression among its sets, with its drifts.

A view has a leg for each phase, scales (a window, and the sets cut to it) and failures. view.js draws it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ocpdsl.records import Check, Result
from ocpdsl.report import outlines
from ocpdsl.report.charts import case_style, inert
from ocpdsl.report.framing import scale_of, window_of
from ocpdsl.report.labels import number, percent, printable, quantity, time_text, total_unit
from ocpdsl.report.scenes import Scene
from ocpdsl.report.spaces import Document, Space, closest_points, drift_margins, spaces_of
from ocpdsl.report.style import MOST_MARKED_NODES, SIGMAS, drawable

_MOST_CONDITIONS = 12  # of passive safety on one expression; each view repeats the sets of all
_OWN_SCALE = 3  # A phase this many times smaller than the flight is shown at its own scale first.


def views(result: Result) -> list[Document]:
    """One for each condition of passive safety, the worst first; then one for each other expression."""
    order = {check.name: rank for rank, check in reversed(list(enumerate(result.verification.checks)))}
    found = []
    for space in spaces_of(result):
        names = [zone.name for scene in space.group for zone in scene.zones if zone.drifts is not None]
        worst = sorted(dict.fromkeys(names), key=lambda name: order.get(name, 0))[:_MOST_CONDITIONS]
        found += [_view(space, name) for name in worst] or [_view(space, None)]
    return sorted(found, key=lambda view: order.get(view["condition"], len(order)))


def overlaid(cases: Sequence[tuple[str, Result]]) -> list[Document]:
    """The views of the first result that has any, with the paths of all in place of its own."""
    spaces = [list(spaces_of(result)) for _, result in cases]
    found = []
    for place, space in enumerate(next(filter(None, spaces), [])):
        alike = [
            (index, own[place])
            for index, own in enumerate(spaces)
            if place < len(own) and own[place].axes() == space.axes()
        ]
        view = _view(space, None, [scene for _, one in alike for scene in one.group])
        view |= {
            "legs": [],
            "burns": [],
            "cases": [_case(index, cases[index][0], one) for index, one in alike],
        }
        found.append(view | {"scale": 0})
    return found


def _case(index: int, name: str, space: Space) -> Document:
    gap = np.full((1, len(space.axes())), np.nan)
    points = np.vstack([part for one in space.group for part in (space.points(one.times, one.path), gap)])
    return {"name": inert(name), "line": case_style(index), "points": points}


def _view(space: Space, condition: str | None, beside: Sequence[Scene] = ()) -> Document:
    """Its windows also hold the paths of the scenes `beside` it."""
    result, group = space.result, space.group
    failures = _failures(space, condition)
    windows = [
        window_of(scene, condition, [one.path for one in beside if one.phase == scene.phase])
        for scene in group
    ]
    scales = [
        scale_of(space, scene.phase or "whole flight", [leg], windows[leg]) for leg, scene in enumerate(group)
    ]
    whole = np.array([np.min(windows, axis=(0, 1)), np.max(windows, axis=(0, 1))])
    if len(group) > 1:
        scales.insert(0, scale_of(space, "whole flight", list(range(len(group))), whole))

    worst = _worst(space, condition)
    chosen = _worst_failure(space, failures, worst)
    if worst is not None and failures and np.isfinite(worst.margin) and not failures[chosen]["note"]:
        failures[chosen] |= {"margin": worst.margin, "violates": not worst.ok}
    leg = next((index for index, scene in enumerate(group) if worst and scene.phase == worst.phase), 0)
    is_small = _OWN_SCALE * np.ptp(windows[leg], axis=0).max() < np.ptp(whole, axis=0).max()
    names = dict.fromkeys(zone.name for scene in group for zone in scene.zones)
    title = condition or ", ".join(names) or "path"
    if group[0].relative:
        title += ", seen from the set"
    if group[0].dimension > 3:
        title += f": {', '.join(group[0].labels[axis] for axis in space.columns)}"
    return {
        "title": printable(title),
        "condition": condition,
        "relative": group[0].relative,
        "axes": [inert(name) for name in space.axes()],
        "labels": [printable(group[0].labels[axis]) for axis in space.columns],
        "unit": printable(group[0].unit or ""),
        "timeUnit": printable(result.time_unit or ""),
        "legs": [_leg(space, scene) for scene in group],
        "burns": list(_burns(space)),
        "scales": scales,
        "scale": 1 + leg if is_small else 0,
        "time": group[0].times[0] if worst is None else worst.time,
        "failures": failures,
        "failure": chosen,
        "cases": [],
    }


def _worst(space: Space, condition: str | None) -> Check | None:
    shown = {(zone.name, zone.phase) for scene in space.group for zone in scene.zones}
    for check in space.result.verification.checks:
        if (
            (check.name, check.phase) in shown
            and condition in (None, check.name)
            and np.isfinite(check.time or 0)
        ):
            return check if check.time is not None else None
    return None


def _leg(space: Space, scene: Scene) -> Document:
    zone = scene.zones[0] if scene.zones else None
    has_nodes = len(space.columns) > 1 and len(scene.nodes) <= MOST_MARKED_NODES
    return {
        "phase": printable(scene.phase),
        "times": drawable(scene.times),
        "points": space.points(scene.times, scene.path),
        "nodes": space.points(None, scene.nodes) if has_nodes else None,
        "covariances": space.covariances(zone.covariances if zone else None),
        "sigmas": max((one.quantile for one in scene.zones), default=0) or SIGMAS,
        "samples": None if scene.samples is None else space.points(scene.times, scene.samples),
        "sampleDrifts": [space.points(one.times, one.points) for one in scene.sample_drifts[:1]],
    }


def _burns(space: Space) -> Iterator[Document]:
    result = space.result
    burns = [burn for burn in result.burns if burn.hold != "zero-order"]
    sizes = np.nan_to_num([np.linalg.norm(drawable(burn.total)) for burn in burns])
    legs = {scene.phase: scene for scene in space.group}
    for burn, size in zip(burns, sizes, strict=True):
        scene = legs.get(burn.phase) or legs.get("")
        if scene is not None and size > 1e-4 * sizes.max():
            at = np.abs(scene.times - burn.time).argmin()
            when = quantity(time_text(result, burn.time), result.time_unit)
            amount = quantity(number(size, 3), total_unit(result, burn))
            cost = f", {result.cost_name} {quantity(number(burn.cost, 3), result.cost_unit)}" * bool(
                burn.cost
            )
            yield {
                "point": space.points(scene.times[at], scene.path[at]).tolist(),
                "share": size / sizes.max(),
                "text": inert(f"{burn.control} at {when}: {amount}{cost}"),
            }


def _failures(space: Space, condition: str | None) -> list[Document]:
    """In order of time. Of several sets with one name, each failure shows the one that it comes nearest."""
    found: dict[tuple[float, int, float], Document] = {}
    for leg, scene in enumerate(space.group):
        for place, zone in enumerate(scene.zones):
            if zone.name != condition or zone.drifts is None or zone.drift_times is None:
                continue
            size = np.ptp(outlines.extent(zone), axis=0).min() / 2
            for row, (margins, closest) in enumerate(
                zip(drift_margins(zone), closest_points(zone), strict=True)
            ):
                times, share = (
                    zone.drift_times[row],
                    np.nan if zone.drift_shares is None else zone.drift_shares[row],
                )
                key = float(times[0]), leg, 2.0 if np.isnan(share) else share
                if np.isfinite(margins[closest]) and (
                    key not in found or margins[closest] < found[key]["margin"]
                ):
                    covariances, frames = zone.drift_covariances, zone.drift_frames
                    found[key] = {
                        "leg": leg,
                        "zone": f"{leg}.{place}",
                        "time": times[0],
                        "note": _cut_short(share),
                        "times": times,
                        "points": space.points(times, zone.drifts[row]),
                        "covariances": space.covariances(None if covariances is None else covariances[row]),
                        "frames": None if frames is None else frames[row].reshape(len(times), -1),
                        "sigmas": zone.quantile or SIGMAS,
                        "allows": zone.quantile > 0,
                        "margins": margins,
                        "margin": margins[closest],
                        "closest": closest,
                        "distance": drawable(zone.drift_distances)[row, closest],
                        "size": size,
                    }
    return [found[key] for key in sorted(found)]


def _cut_short(share: float) -> str:
    words = {0.0: "just before", 1.0: "just after"}.get(share) or f"after {percent(share)} of"
    return "" if np.isnan(share) else f", {words} the impulse"


def _worst_failure(space: Space, failures: list[Document], worst: Check | None) -> int:
    """The one that verification names. Several may share its time, within an impulse."""

    def distance(index: int) -> tuple[bool, float, float]:
        one = failures[index]
        if worst is None or worst.time is None:
            return False, 0.0, one["margin"]
        gap = abs(one["time"] - worst.time) / (one["times"][-1] - one["times"][0])
        return space.group[one["leg"]].phase != worst.phase, round(gap, 9), one["margin"]

    return min(range(len(failures)), key=distance, default=0)
