"""Clocks."""

import time
from collections.abc import Callable


def least_seconds(action: Callable[[], object], budget: float = 1.0) -> float:
    """The fastest of three calls or more, within `budget` seconds. Other load can only add to a time."""
    action()
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(seconds(action))
    return min(times)


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start
