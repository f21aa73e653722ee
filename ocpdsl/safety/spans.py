"""Where on a mesh a condition applies."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Condition, HoldKind
from ocpdsl.shooting.mesh import Grid
from ocpdsl.shooting.shot import Sites

_CLOSER = 64  # parts of a piece


@dataclass(frozen=True)
class Spans:
    """Stretches of pieces, as progress. An edge that a window sets keeps its time; others have NaN."""

    piece: np.ndarray
    progress: np.ndarray  # (spans, 2)
    times: np.ndarray  # (spans, 2)

    def __getitem__(self, which: np.ndarray) -> "Spans":
        return Spans(self.piece[which], self.progress[which], self.times[which])

    def __len__(self) -> int:
        return len(self.piece)

    def around(self, sites: Sites) -> "Spans":
        """Short parts of these spans, each about some of the sites."""
        cells = np.unique(np.column_stack([sites.piece, np.rint(sites.progress * _CLOSER) / _CLOSER]), axis=0)
        cells = cells[np.isin(cells[:, 0], self.piece)]
        whole = self[np.searchsorted(self.piece, cells[:, 0])]
        progress = np.clip(cells[:, 1:] + np.array([-1, 1]) / _CLOSER, *np.hsplit(whole.progress, 2))
        return Spans(whole.piece, progress, np.where(progress == whole.progress, whole.times, np.nan))

    def sites(self, span: np.ndarray, share: np.ndarray | float) -> Sites:
        (first, last), (start, end) = self.progress.T, self.times.T
        time = np.where(share == 0, start[span], np.where(share == 1, end[span], np.nan))
        return Sites.at(self.piece[span], first[span] * (1 - share) + last[span] * share, time)


def spans_of(condition: Condition, grid: Grid, decisions: np.ndarray, nodes_only: bool) -> Spans:
    layout, count = grid.frame.layout, len(grid.slots)
    if condition.instant is not None:
        at_end = condition.instant == "end"
        return Spans(
            np.array([at_end * (count - 1)]), np.full((1, 2), float(at_end)), np.full((1, 2), np.nan)
        )
    controls, impulses = condition.uses[layout.u], grid.stage.holds == HoldKind.IMPULSE
    applies = np.ones(count, dtype=bool)
    if controls.any() and not condition.uses[layout.x].any():  # only while one of its controls acts
        applies = ((grid.on > 0) & controls & (impulses == grid.kicks[:, None])).any(1)
    progress, times = np.tile([0.0, 1.0], (count, 1)), np.full((count, 2), np.nan)
    if np.isfinite(condition.window).any():
        (first, last), start, end = (
            grid.compiled.window(condition, decisions[: len(grid.compiled.timeline.low)], grid.parameters),
            *(grid.times(decisions, slice(None), s) for s in (0.0, 1.0)),
        )
        slack = 1e-12 * max(abs(start[0]), abs(end[-1]))
        overlap = np.minimum(end, last) - np.maximum(start, first)
        # A held control belongs to the interval that it starts, so touching an edge does not bind it.
        touches = (
            grid.kicks | (not controls.any()) | ((first == last) & ((end > first + slack) | (end == end[-1])))
        )
        applies &= (overlap > slack) | (touches & (overlap >= -slack))
        length = np.where(end > start, end - start, 1.0)[:, None]
        clipped = np.column_stack([start < first - slack, end > last + slack])
        progress = np.where(
            clipped, np.clip((np.array([first, last]) - start[:, None]) / length, 0, 1), progress
        )
        times = np.where(clipped & grid.frame.timed, (first, last), times)
    spans = Spans(np.arange(count), progress, times)[applies]
    if not nodes_only:
        return spans
    starts = spans.piece[(grid.slots[spans.piece] == 0) & (spans.progress[:, 0] == 0)]
    ends = spans.piece[(spans.piece == count - 1) & (spans.progress[:, 1] == 1)]
    share = np.concatenate([np.zeros(len(starts)), np.ones(len(ends))])
    return Spans(
        np.concatenate([starts, ends]), np.column_stack([share, share]), np.full((len(share), 2), np.nan)
    )


def edges_of(condition: Condition, grid: Grid, spans: Spans) -> Sites:
    """The start of each span, and its end where that is not also the next start."""
    layout, index = grid.frame.layout, np.arange(len(spans))
    controls, ramped = condition.uses[layout.u], grid.stage.holds == HoldKind.FIRST_ORDER
    switches = (controls & ~ramped).any()
    changes = condition.uses[: layout.u.start].any() or (controls & ramped).any()
    if condition.equality and switches:  # a value that is constant over the piece suits its middle best
        return spans.sites(index, 0.5)
    continued = np.append(np.diff(spans.piece) == 1, False)[: len(spans)] & (not switches)
    ends = index[changes & ~continued & (spans.progress[:, 1] > spans.progress[:, 0])]
    return Sites.join([spans.sites(index, 0.0), spans.sites(ends, 1.0)])
