"""The settings of the published prox-linear iteration."""

from dataclasses import dataclass, fields

from ocpdsl.model import values


@dataclass(frozen=True)
class ProxLinear:
    """The weights and the tolerances of the paper's iteration. All apply to scaled quantities."""

    penalty: float = 30.0  # on the slacks of the dynamics and the path constraints
    proximal: float = 1.0  # on the squared step
    cost_factor: float = 1.0
    slack_tolerance: float = 1e-7  # on the sum of the slacks
    step_tolerance: float = 1e-5  # on the squared step

    def __post_init__(self) -> None:
        for one in fields(self):
            values.positive(getattr(self, one.name), f"`{one.name}` of ProxLinear")
