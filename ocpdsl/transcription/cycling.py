"""Notice when the iterates go round in circles.

Each step is judged with the cuts and margins of its start. New ones can undo its gain, which only shows
in the refreshed points.
"""

from ocpdsl.transcription.program import Point


class Progress:
    """A filter: an infeasible point makes progress unless an earlier one was about as cheap and feasible."""

    def __init__(self) -> None:
        self.idle = 0  # points in a row without progress
        self._seen: list[tuple[float, float]] = []

    def note(self, point: Point) -> None:
        total, program = point.program.total(point.violations), point.program
        worth = point.cost + (0.1 * total + 1e-9) * program.row_scales[0]
        beaten = total > 0 and any(0.9 * other <= total and cost <= worth for cost, other in self._seen)
        self.idle = self.idle + 1 if beaten else 0
        self._seen.append((point.cost, total))
