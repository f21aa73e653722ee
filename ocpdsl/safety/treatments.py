"""The ways to impose a condition between the nodes. A solve chooses one, once."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Treatment:
    name: str
    between_nodes: bool  # it looks there at all, so a violation there is for it to repair
    by_integral: bool  # it bounds the integral of squared violation, in place of each worst instant


ADAPTIVE = Treatment("adaptive", between_nodes=True, by_integral=False)
ISOPERIMETRIC = Treatment("isoperimetric", between_nodes=True, by_integral=True)
NODES = Treatment("nodes", between_nodes=False, by_integral=False)
TREATMENTS = {one.name: one for one in (ADAPTIVE, ISOPERIMETRIC, NODES)}
