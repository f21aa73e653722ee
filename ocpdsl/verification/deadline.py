"""Stop a verification whose time is up."""

import time


class OutOfTime(Exception):
    pass


def heed(deadline: float | None) -> None:
    """The deadline is on the clock of `time.perf_counter`."""
    if deadline is not None and time.perf_counter() > deadline:
        raise OutOfTime
