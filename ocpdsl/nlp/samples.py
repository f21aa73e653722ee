"""Instants inside the pieces at which a condition that is not convex is imposed from the start.

A solve goes all the way to its optimum. Held at the nodes alone, a path would end up crossing the forbidden
region between them, and cuts that come later could not tell it the way out.
"""

import numpy as np

from ocpdsl.geometry.shapes import Sum
from ocpdsl.safety.spans import spans_of
from ocpdsl.shooting.shot import Sites
from ocpdsl.transcription.transcription import Transcription

_LEAST = 4  # parts of each piece


def suggest(transcription: Transcription) -> bool:
    """Whether there is any such condition."""
    pool, compiled, found = transcription.pool, transcription.compiled, False
    for index, one in enumerate(
        compiled.conditions if pool.path.between_nodes and not pool.path.by_integral else ()
    ):
        grid = transcription.mesh.grids[one.phase]
        is_smooth = all(isinstance(part.shape, Sum) for part in one.parts) and one.drift is None
        is_everywhere = one.instant is None and one.tied is None and np.isinf(one.window).all()
        if (
            is_smooth
            and is_everywhere
            and not (one.affine or one.equality)
            and one.uses[compiled.layout.x].any()
        ):
            spans = spans_of(one, grid, transcription.decisions, False)
            pieces = spans.piece[~grid.kicks[spans.piece]]
            parts = max(_LEAST, pool.samples // len(pieces))
            sites = Sites.at(pieces[:, None], np.arange(1, parts) / parts)
            pool.suggested[index] = Sites.join([sites, pool.suggested.get(index, sites[:0])])
            found = True
    return found
