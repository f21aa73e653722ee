"""Gather the zones that belong in one picture, and choose what the picture frames."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from ocpdsl.records import Drifts, Result, Zone
from ocpdsl.report import outlines
from ocpdsl.report.labels import components, with_unit
from ocpdsl.report.style import drawable


@dataclass
class Scene:
    """One expression during one phase, with every set that constrains it."""

    phase: str
    labels: tuple[str, ...]
    unit: str | None
    relative: bool  # measured from a set that moves
    times: np.ndarray
    path: np.ndarray
    nodes: np.ndarray
    samples: np.ndarray | None = None
    zones: list[Zone] = field(default_factory=list)
    sample_drifts: list[Drifts] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return self.path.shape[1]

    def axis_label(self, axis: int) -> str:
        return with_unit(f"relative {self.labels[axis]}" if self.relative else self.labels[axis], self.unit)

    def window(self, *others: np.ndarray) -> np.ndarray:
        """Rows of low and high that hold the path, the samples, the `others` and the sets near them."""
        clouds = [self.path, self.nodes, *others, *([] if self.samples is None else [self.samples])]
        points = drawable(np.vstack([cloud.reshape(-1, self.dimension) for cloud in clouds]))
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            points = np.zeros((1, self.dimension))
        low, high = points.min(axis=0), points.max(axis=0)
        # A set far larger than the motion, or far from it, would shrink the path to a dot.
        reach = 3 * (high - low).max() or np.inf
        near = low - reach, high + reach
        for zone in self.zones:
            for marks in [outlines.center(zone)] if zone.shape == "cone" else outlines.extent(zone):
                wanted = (near[0] < marks) & (marks < near[1])
                low = np.where(wanted, np.minimum(low, marks), low)
                high = np.where(wanted, np.maximum(high, marks), high)
        return np.array([low, high])

    def slender(self, window: np.ndarray) -> bool:
        """A long and narrow plane, like a road, where one scale would hide the sideways motion."""
        spans = window[1] - window[0]
        return self.dimension == 2 and bool(1e-6 * spans[0] < spans[1] < spans[0] / 8)

    def framed(self, window: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The window with a border, and one scale on `axes` unless it is slender or mixes quantities."""
        middle, spans = window.mean(axis=0), window[1] - window[0]
        widest = spans[list(axes)].max() or np.abs(middle).max() or 1.0
        least = spans[list(axes)].min()
        spans = np.where(spans > 1e-6 * widest, spans, widest)
        if (self.unit or not 1e-6 * widest < least < widest / 20) and not self.slender(window):
            spans[list(axes)] = widest
        return middle + 0.55 * np.array([-spans, spans])


def scenes(result: Result) -> list[list[Scene]]:
    """For each constrained expression, its scenes in the order of the phases. Those of controls come last."""
    sampled = result.monte_carlo.zone_paths if result.monte_carlo else ()
    drifted = result.monte_carlo.zone_drifts if result.monte_carlo else ()
    order = {name: index for index, name in enumerate(result.phases)}
    groups: list[list[Scene]] = []
    for index, zone in sorted(enumerate(result.zones), key=lambda entry: order.get(entry[1].phase, 0)):
        if not np.isfinite(drawable(np.append(zone.path, zone.nodes))).any():
            continue
        scene = next((scene for group in groups for scene in group if _shows(scene, zone)), None)
        if scene is None:
            times, path, nodes = map(drawable, (zone.times, zone.path, zone.nodes))
            samples = drawable(sampled[index]) if index < len(sampled) and sampled[index].size else None
            scene = Scene(zone.phase, zone.labels, zone.unit, zone.moving, times, path, nodes, samples)
            group = next((group for group in groups if _continues(group[-1], zone)), None)
            if group is None:
                groups.append([scene])
            else:
                group.append(scene)
        scene.zones.append(zone)
        if index < len(drifted) and (drifts := drifted[index]) is not None:
            scene.sample_drifts.append(drifts)
    return sorted(groups, key=lambda group: is_of_controls(result, group[0]))


def is_of_controls(result: Result, scene: Scene) -> bool:
    """A state and a control may share their labels, and then the unit tells them apart."""
    roles = {
        series.role
        for series in result.series.values()
        if set(scene.labels)
        <= {*components(series), *(series.labels or () if scene.unit == series.unit else ())}
    }
    return roles == {"control"}


def projections(dimension: int) -> list[tuple[int, ...]]:
    """Pairs of components that show each at least once. A lone component is drawn against time."""
    if dimension <= 3:
        return list(combinations(range(dimension), min(dimension, 2)))
    return [(min(axis, dimension - 2), min(axis + 1, dimension - 1)) for axis in range(0, dimension, 2)]


def joined(group: list[Scene]) -> list[Scene]:
    """One scene for all phases, if none of them needs a scale of its own."""
    windows = np.array([scene.window() for scene in group])
    overall = np.ptp(windows.reshape(-1, group[0].dimension), axis=0).max()
    if (
        len(group) == 1
        or group[0].dimension == 1
        or not len(group[0].path)
        or overall > 2 * np.ptp(windows, axis=1).max(axis=1).min()
    ):
        return group
    zones = [zone for scene in group for zone in scene.zones]
    sets = [{identity(zone) for zone in scene.zones if zone.rule != "inside"} for scene in group]
    if any(one != sets[0] for one in sets):  # The path would seem to cross a set of another phase.
        return group

    def chained(parts: list[np.ndarray], axis: int = 0) -> np.ndarray:
        """With a gap after each phase, since a state may jump there."""
        gap = np.nan * np.take(np.concatenate(parts, axis), [0], axis)
        return np.concatenate([piece for part in parts for piece in (part, gap)], axis)

    samples = [scene.samples for scene in group if scene.samples is not None]
    whole = replace(
        group[0],
        phase="",
        times=chained([scene.times for scene in group]),
        path=chained([scene.path for scene in group]),
        nodes=np.concatenate([scene.nodes for scene in group]),
        samples=chained(samples, 1) if samples else None,
        zones=list({identity(zone): zone for zone in zones}.values()),
    )
    return [whole]


def identity(zone: Zone) -> tuple[str, str, bytes]:
    return (
        zone.name,
        zone.rule,
        b"".join(np.asarray(part).tobytes() for part in (zone.center, *zone.geometry.values())),
    )


def bare_scene(result: Result) -> Scene | None:
    """The first state that is a point in a plane or in space, for a problem with no sets."""
    for series in result.series.values():
        if series.role == "state" and series.values.shape[1] in (2, 3):
            flown = series.flown is not None and len(result.flown_times) > 0
            times, path = (result.flown_times, series.flown) if flown else (series.times, series.values)
            labels = series.labels or tuple(components(series))
            return Scene("", labels, series.unit, False, times, drawable(path), drawable(series.values))
    return None


def _alike(scene: Scene, zone: Zone) -> bool:
    return (scene.labels, scene.unit, scene.relative) == (zone.labels, zone.unit, zone.moving)


def _shows(scene: Scene, zone: Zone) -> bool:
    """Labels alone do not tell two expressions apart, nor two moving sets."""
    if not _alike(scene, zone) or scene.phase != zone.phase or scene.nodes.shape != zone.nodes.shape:
        return False
    rounding = 1e-12 * np.fmax.reduce(np.abs(scene.nodes), axis=None, initial=0)
    return np.allclose(
        scene.nodes, drawable(zone.nodes), rtol=1e-9, atol=np.nan_to_num(rounding), equal_nan=True
    )


def _continues(scene: Scene, zone: Zone) -> bool:
    return _alike(scene, zone) and scene.phase != zone.phase
