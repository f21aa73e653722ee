"""Read a plan and its flight into the records that are shown and saved.

Nothing here decides a verdict: curves are sampled, where the checks are bounded.
"""

from ocpdsl.verification.readings.margin_traces import of_conditions
from ocpdsl.verification.readings.series import at_nodes, burn_sizes, burns, dense, series
from ocpdsl.verification.readings.track import at_times
from ocpdsl.verification.readings.zones import zone_times, zones

__all__ = [
    "at_nodes",
    "at_times",
    "burn_sizes",
    "burns",
    "dense",
    "of_conditions",
    "series",
    "zone_times",
    "zones",
]
