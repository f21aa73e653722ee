"""Instants inside the pieces at which a condition is imposed besides its worst ones.

A solve goes all the way to its optimum, so it uses up whatever room there is between its cuts.
"""

import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.geometry.shapes import Sum
from ocpdsl.safety.spans import spans_of
from ocpdsl.shooting.shot import Sites
from ocpdsl.transcription.program import Point
from ocpdsl.transcription.transcription import Transcription

_LEAST = 4  # parts of each piece
_FLANKS = np.array([1 / 3, 2 / 3])  # of the way from a peak to the next cut on either side
_VIOLATED = 2.5  # allowances


def suggest(transcription: Transcription) -> bool:
    """Sample the conditions that are not convex, and say whether there are any.

    Held at the nodes alone, a path would end up crossing the forbidden region between them, and cuts that
    come later could not tell it the way out.
    """
    pool, compiled, found = transcription.pool, transcription.compiled, False
    for index, one in enumerate(
        compiled.conditions if pool.path.between_nodes and not pool.path.by_integral else ()
    ):
        grid = transcription.mesh.grids[one.phase]
        is_smooth = all(isinstance(part.shape, Sum) for part in one.parts)
        is_curved = not (one.affine or one.equality) and one.uses[compiled.layout.x].any()
        if is_smooth and is_curved and _holds_all_along(one):
            spans = spans_of(one, grid, transcription.decisions, False)
            pieces = spans.piece[~grid.kicks[spans.piece]]
            parts = max(_LEAST, pool.samples // len(pieces))
            sites = Sites.at(pieces[:, None], np.arange(1, parts) / parts)
            pool.suggested[index] = Sites.join([sites, pool.suggested.get(index, sites[:0])])
            found = True
    return found


def flanked(transcription: Transcription, point: Point) -> Point:
    """The same point, with more cuts on each side of its violated peaks.

    What can hide between two cuts falls with the square of their distance. One cut at the peak leaves a
    quarter of the violation for the next solve, and these leave a thirty-sixth.
    """
    pool, lasting = transcription.pool, transcription.pool.suggested
    suggested = dict(lasting)
    for cuts, rows in point.program.cuts:
        peaks, index = cuts.fresh.sites, cuts.target.index
        if cuts.is_integral or not _holds_all_along(cuts.target.condition):
            continue
        own = rows[cuts.fixed : cuts.fixed + len(peaks)]
        is_violated = point.rows[own] > _VIOLATED * point.program.allowances[own]
        if len(peaks := peaks[is_violated & (peaks.progress > 0) & (peaks.progress < 1)]):
            places = np.unique(
                np.concatenate([cuts.sites.piece + cuts.sites.progress, peaks.piece, peaks.piece + 1])
            )
            at = np.searchsorted(places, peaks.piece + peaks.progress)[:, None]
            gaps = places[at + [-1, 1]] - places[at]
            progress = peaks.progress[:, None, None] + gaps[:, :, None] * _FLANKS
            sites = Sites.at(peaks.piece[:, None, None], progress)
            suggested[index] = Sites.join([sites, suggested.get(index, sites[:0])])
    if all(sites is lasting.get(index) for index, sites in suggested.items()):
        return point
    pool.suggested = suggested
    point = transcription.refresh(point)
    pool.suggested = lasting  # the flanks now stay only while they are of use
    return point


def _holds_all_along(condition: Condition) -> bool:
    is_timed = (
        condition.instant is not None or condition.tied is not None or np.isfinite(condition.window).any()
    )
    return condition.drift is None and not is_timed
