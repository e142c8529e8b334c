"""How the engine's kernels are compiled."""

import os
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numba.extending

from pkgrd.energy.machinery.team import ThreadedKernel
from pkgrd.kernel_cache import ensure_kernel_cache

ensure_kernel_cache()

# Idle GNU OpenMP threads spin this often. The default, three times more, is very slow on a busy machine.
# Much less, and they fall asleep between the kernels of one step.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "100000")

Decorator = Callable[[Callable[..., Any]], Any]


@cache
def _source_digest(folder: Path) -> int:
    """numba renews a cached kernel only when its own file changes, and would keep old routines from others.

    So a kernel's name in the cache stands for all the compiled source that one in `folder` may call.
    """
    shared = {path for path in Path(__file__).parents[1].rglob("*.py") if path.parent.name != "fast"}
    texts = (path.read_bytes() for path in sorted(shared.union(folder.glob("*.py"))))
    return zlib.crc32(b"".join(text for text in texts if b"pkgrd.energy.machinery.compiler" in text))


def _compiler(**options: Any) -> Decorator:
    # No fastmath: numba optimises fresh and cached code differently, and a resumed run needs the same bits.
    return numba.njit(error_model="numpy", **options)


def _cached(**options: Any) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename).parent):08x}"
        return _compiler(cache=True, **options)(function)

    return decorate


def threaded_kernel(function: Callable[..., Any]) -> Any:
    """Called from Python. Its `prange` runs on threads where it can, so no turn may wait for another."""
    twin = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    twin.__qualname__ += "_serial"  # the cache tells kernels apart by name, and not by their options
    return ThreadedKernel(_cached(parallel=True)(function), _cached(nogil=True)(twin))


#: Called from Python; cached on disk.
kernel = _cached()
#: Called from kernels, and may allocate.
helper = _compiler(no_cpython_wrapper=True, no_cfunc_wrapper=True)
#: Called from kernels. It cannot allocate, and so spares the atomic reference counts that threads fight over.
routine = _compiler(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
#: A routine that is always inlined.
inlined = _compiler(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
#: Writes LLVM code itself. Callers leave out its first argument.
intrinsic: Decorator = numba.extending.intrinsic
