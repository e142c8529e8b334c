"""numba's threads, which serve one caller at a time, and none in a forked process.

GNU OpenMP does not survive a fork, and numba's own pool aborts if two Python threads call it at once. So a
threaded kernel has a serial twin, which does each thread's work in turn and gives the same bits.
"""

import os
import threading
from contextlib import suppress
from typing import Any

import numba


class _Team:
    def __init__(self) -> None:
        self.in_use = threading.Lock()
        #: True in a process that was forked after the threads had started.
        self.lost = False

    def note_fork(self) -> None:
        with suppress(ValueError):  # they had not started, so this process can start its own
            numba.threading_layer()
            self.lost = True


team = _Team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=team.note_fork)


class ThreadedKernel:
    """One function, compiled with and without threads."""

    def __init__(self, threaded: Any, serial: Any) -> None:
        self._threaded, self._serial = threaded, serial
        self._n_signatures = 0

    def __call__(self, *arguments: Any) -> Any:
        if team.lost or not team.in_use.acquire(blocking=False):
            return self._serial(*arguments)
        try:
            return self._threaded(*arguments)
        finally:
            team.in_use.release()
            if len(self._threaded.overloads) != self._n_signatures:
                self._cache_twin()

    def _cache_twin(self) -> None:
        """Quick while the routines that it calls are in memory. Later, each worker would compile them all."""
        self._n_signatures = len(self._threaded.overloads)
        for signature in set(self._threaded.stats.cache_misses) & set(self._threaded.signatures):
            self._serial.compile(signature)
