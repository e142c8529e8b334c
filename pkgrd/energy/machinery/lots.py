"""How the work of one evaluation is shared between MPI ranks and threads.

Each rank has a fixed part of the work, cut into lots. A thread takes the next lot whenever it is free, so a
slow core holds up no other. Each lot has sums of its own, so who took it does not change the rounding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from pkgrd.arrays import Floats
from pkgrd.energy.machinery.compiler import inlined, intrinsic

# Every round has a lot for each thread. Lots shrink, so that the threads end together.
_ROUNDS, _SHRINKAGE = 5, 0.45
#: Lots cost memory and time in proportion to the system, so many threads get fewer rounds.
_MOST_LOTS = 64


class Ranks:
    """The processes that share one system. This base is a process on its own."""

    rank, size = 0, 1

    def sum_in_place(self, array: Floats) -> None:
        """Replace `array` by its sum over the ranks, the same to the bit on each."""

    def joined(self, rows: Any) -> Any:
        """Every rank's rows, in the order of the ranks."""
        return rows

    def exchange(self, rows: Any, sent: Sequence[int], received: Sequence[int]) -> Any:
        """Each rank in turn gets its count of `sent` from these rows. Returns those that come, by rank."""
        return rows


def count_lots(threads: int) -> int:
    return 1 if threads == 1 else threads * min(max(_MOST_LOTS // threads, 1), _ROUNDS)


def lot_edges(ranks: Ranks, threads: int) -> Floats:
    """Where this rank's lots begin and end, as fractions of the whole work."""
    ends = np.cumsum(_SHRINKAGE ** (np.arange(count_lots(threads)) // threads))
    return (ranks.rank + np.append(0.0, ends / ends[-1])) / ranks.size


@inlined
def share(count: int, worker: int, size: int) -> tuple[int, int]:
    """One worker's range of `count` items."""
    return count * worker // size, count * (worker + 1) // size


@intrinsic
def take_number(typing: Any, counter: Any) -> Any:
    """counter[0], which is raised by one. No two threads get the same number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, data.type.pointee(1), "monotonic")

    return types.int64(counter), emit
