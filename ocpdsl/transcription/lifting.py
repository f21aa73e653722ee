"""A program's terms as constraints on extra variables, which both backends need.

The variables are the step, an upper bound on each term, and the positive parts inside excess terms.
Every constraint is a signed sum of entries and variables, in this order: equality rows, inequality rows,
the linear conditions of terms, second-order cones as (bound, arguments), and last the objective.
"""

import numpy as np

from ocpdsl.geometry.shapes import Kind
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.transcription.program import Program


class Lifting:
    def __init__(self, program: Program) -> None:
        terms, rows, self.program = program.terms, program.rows, program
        kinds, self.size = terms.kinds[terms.owners], len(program.mesh.free)
        self.excess = np.flatnonzero(kinds == Kind.EXCESS.value)
        self.width = self.size + len(terms.rows) + len(self.excess)
        entries = rows + len(kinds)
        bounds = entries + self.size + np.arange(len(terms.rows))
        positive = entries + self.width - len(self.excess) + np.arange(len(self.excess))
        self.order = np.concatenate(
            [np.flatnonzero(program.equalities), np.flatnonzero(~program.equalities)[1:]]
        )
        self.equalities = int(program.equalities.sum())

        self._count, self._picks = rows - 1, list[tuple[np.ndarray, ...]]()
        scalar = (kinds == Kind.NORM.value) & (terms.sizes[terms.owners] == 1)
        for arguments, sign in (
            (np.flatnonzero(scalar | (kinds == Kind.MAX.value)), 1),
            (np.flatnonzero(scalar), -1),
        ):
            self._append((rows + arguments, sign), (bounds[terms.owners[arguments]], -1))
        self._append((rows + self.excess, 1), (positive, -1))
        self.linear = self._count

        self.conic = terms.of_kind(Kind.EXCESS) | (terms.of_kind(Kind.NORM) & (terms.sizes > 1))
        self.cone_sizes, members = terms.sizes[self.conic], rows + np.arange(len(kinds))
        members[self.excess] = positive
        heads = np.cumsum(self.cone_sizes) - self.cone_sizes
        self._append((np.insert(members[self.conic[terms.owners]], heads, bounds[self.conic]), -1))

        place = np.concatenate([[self._count], np.argsort(self.order)])
        self._picks += [
            (place, np.arange(rows), np.ones(rows)),
            (place[terms.rows], bounds, np.ones(len(bounds))),
        ]
        at, source, signs = map(np.concatenate, zip(*self._picks, strict=True))
        own, self.height = source < entries, self._count + 1
        self.by_entries = Triplets(at[own], source[own], signs[own])
        self.by_variables = Triplets(at[~own], source[~own] - entries, signs[~own])

    def _append(self, *addends: tuple[np.ndarray, int]) -> None:
        for sources, sign in addends:
            self._picks.append(
                (self._count + np.arange(len(sources)), sources, np.full(len(sources), float(sign)))
            )
        self._count += len(addends[0][0])
