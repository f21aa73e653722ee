"""The old name of `graph.applied`."""

from ocpdsl.kernels.graph import applied

__all__ = ["applied"]
