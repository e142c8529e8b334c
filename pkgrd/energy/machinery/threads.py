"""The threads that evaluations use."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import numba
import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from pkgrd.arrays import Ints
from pkgrd.energy.machinery.compiler import threaded_kernel
from pkgrd.errors import InputError

_current_core: Any = numba.types.ExternalFunction("sched_getcpu", numba.types.intc())


def use_threads(count: int) -> None:
    """Run the kernels on `count` threads, and keep BLAS from starting more beside them."""
    available = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    if not 1 <= count <= available:
        raise InputError(
            f"{count} threads were asked for, but this process can use 1 to {available} "
            "(set by its cores, or by NUMBA_NUM_THREADS)"
        )
    numba.set_num_threads(count)
    threadpool_limits(1, user_api="blas")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager[Any]:
    """BLAS threads would spin against the kernels', and their number would change the rounding."""
    return _blas().limit(limits=1)


@threaded_kernel
def _find_cores(cores: Ints) -> None:
    for thread in numba.prange(len(cores)):
        cores[thread] = _current_core()


def leave_shared_core(threads: int) -> None:
    """Move to a free core if another of the threads is on this one. Nothing stays pinned.

    Linux may wake a thread on its waker's core and leave it there for seconds, each waiting for the other.
    """
    if threads == 1 or not hasattr(os, "sched_setaffinity"):
        return
    _find_cores(cores := np.empty(threads, np.int64))
    own, *others = cores.tolist()
    if own in others and (free := (allowed := os.sched_getaffinity(0)).difference(others)):
        with suppress(OSError):
            os.sched_setaffinity(0, free)
            os.sched_setaffinity(0, allowed)
