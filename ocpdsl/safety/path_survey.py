"""Find where a condition is worst along each piece of the path."""

import numpy as np

from ocpdsl.geometry.shapes import Obstacle, Sum
from ocpdsl.safety import peaks
from ocpdsl.safety.peaks import Peaks
from ocpdsl.safety.search import Found, Spreads, Target, headings, integrand, interval_shares, relevant
from ocpdsl.safety.spans import Spans
from ocpdsl.shooting.shot import Leg


class PathSurvey:
    """Samples along spans of a leg, shared by all the conditions that have those spans."""

    def __init__(self, leg: Leg, spans: Spans, least: int, spreads: Spreads) -> None:
        self.leg, self.spans, self._spreads = leg, spans, spreads
        wanted = max(leg.steps[spans.piece].max(), least // len(spans), 4)
        affordable = max(4, 20_000 // len(spans))
        only_instants = not np.ptp(spans.progress, axis=1).any()
        self.samples = 1 if only_instants else 1 + int(min(wanted, affordable))
        self._reading = leg.read(spans.sites(np.arange(len(spans))[:, None], np.linspace(0, 1, self.samples)))

    def search(self, target: Target, integrate: bool) -> Found:
        def clouds(line: np.ndarray, position: np.ndarray) -> np.ndarray:
            cloud = target.cloud(self.leg.read(self.spans.sites(line[:, None], position)))
            return cloud.reshape(*position.shape, *cloud.shape[1:])

        def lines(line: np.ndarray, position: np.ndarray) -> np.ndarray:
            return target.violations(clouds(line, position))

        cloud = self._spreads.cloud(target, self._reading)
        if isinstance(target.shape, Sum) and target.shape.terms and target.covariance is not None:
            ceilings = target.shape.ceilings(cloud).reshape(len(self.spans), -1)
            if _highest(ceilings) < -target.reach:
                return Found.empty(target)
        values = target.violations(cloud).reshape(len(self.spans), -1)
        # An impulse takes no time, so only its two ends are instants of the path.
        values[self.leg.grid.kicks[self.spans.piece], 1:-1] = np.nan
        is_obstacle = isinstance(target.shape, Obstacle)
        if not is_obstacle and _highest(values) < -target.reach:
            return Found.empty(target)
        tops = peaks.find(lines, values, target.aim, 1 + self.samples // 4)
        tops = relevant(tops, target)
        if integrate:
            line, position, weight = peaks.quadrature(tops, len(values), self.samples, 8)
            sites = self.spans.sites(line, position)
            return integrand(
                sites,
                lines(line, position[:, None])[:, 0],
                weight * interval_shares(self.leg, self.spans)[line],
                line,
                target,
            )
        heading = np.zeros((len(tops.line), cloud.shape[1]))
        if is_obstacle:
            nearest = (tops.line * self.samples + np.rint(tops.position * (self.samples - 1))).astype(int)
            crest = _is_crest(values.ravel(), nearest, tops)
            path = cloud[None, :, :, 0]
            heading = headings(target, clouds, tops, path, np.zeros_like(nearest), nearest) * crest[:, None]
            # The rest of a passage through the set would only be pushed along the path.
            kept = crest | (tops.value < target.shallow)
            tops, heading = tops[kept], heading[kept]
        return Found.at(self.spans.sites(tops.line, tops.position), tops.value, heading)


def _highest(values: np.ndarray) -> float:
    """About the most that lines with these samples may reach between them."""
    rises = np.abs(values[:, 1:] - values[:, :-1])
    return np.fmax.reduce(values, None, initial=-np.inf) + np.fmax.reduce(rises, None, initial=0)


def _is_crest(values: np.ndarray, nearest: np.ndarray, tops: Peaks) -> np.ndarray:
    """Whether each peak of a span is one of the whole path, and not just the span's higher end."""
    padded = np.pad(np.nan_to_num(values, nan=-np.inf), 2, constant_values=-np.inf)
    beyond = np.where(
        tops.position == 0, padded[nearest], np.where(tops.position == 1, padded[nearest + 4], -np.inf)
    )
    return tops.value >= beyond
