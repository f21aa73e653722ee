"""Notice when the iterates go round in circles.

Each step is judged with the cuts and margins of its start. New ones can undo its gain, which only shows
in the refreshed points.
"""

from ocpdsl.backends.program import Point


class Progress:
    """A filter: a point makes progress unless an earlier one was about as cheap and about as feasible."""

    def __init__(self) -> None:
        self.idle = 0  # points in a row without progress
        self.least_violating: Point | None = None
        self._seen: list[tuple[float, float]] = []
        self._scales: object = None

    def note(self, point: Point) -> None:
        total, program = point.program.total(point.violations), point.program
        if program.scales is not self._scales:
            self._seen, self._scales, self.least_violating = [], program.scales, None
        cost = float(point.rows[0])
        beaten = any(other_total * 0.9 <= total and other_cost <= cost + 0.1 * total for other_cost, other_total in self._seen)
        self.idle = self.idle + 1 if beaten else 0
        if all(total < other_total for _, other_total in self._seen):
            self.least_violating = point
        self._seen.append((cost, total))
