"""How the engine's kernels are compiled."""

import os
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numba.extending
from numba.core import cgutils

from pkgrd.energy.machinery.team import ThreadedKernel
from pkgrd.kernel_cache import ensure_kernel_cache, source_digest, with_disk_cache

ensure_kernel_cache()

# Idle GNU OpenMP threads spin this often. The default, three times more, is very slow on a busy machine.
# Much less, and they fall asleep between the kernels of one step.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "100000")

Decorator = Callable[[Callable[..., Any]], Any]


def _compiler(**options: Any) -> Decorator:
    # No fastmath: numba optimises fresh and cached code differently, and a resumed run needs the same bits.
    return numba.njit(error_model="numpy", **options)


def _cached(**options: Any) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{source_digest(function.__module__):08x}"
        return with_disk_cache(_compiler(**options)(function))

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
#: The same, and other Python threads go on meanwhile.
long_kernel = _cached(nogil=True)
#: Plain Python when Python calls it, and compiled when a kernel does.
either: Decorator = numba.extending.register_jitable(error_model="numpy")
#: Called from kernels, and may allocate.
helper = _compiler(no_cpython_wrapper=True, no_cfunc_wrapper=True)
#: Called from kernels. It cannot allocate, and so spares the atomic reference counts that threads fight over.
routine = _compiler(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
#: A routine that is always inlined.
inlined = _compiler(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
#: Writes LLVM code itself. Callers leave out its first argument.
intrinsic: Decorator = numba.extending.intrinsic


@intrinsic
def call_at(typing: Any, address: Any, like: Any, arguments: Any) -> Any:
    """Call the kernel at an `address_of`, whose result has the type of `like`. Nothing checks the types.

    A kernel that is called by name is compiled again into its caller, and cannot be chosen at run time.
    """
    result, kinds = numba.types.unliteral(like), tuple(arguments)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(result, kinds).as_pointer())
        status, value = convention.call_function(
            builder, function, result, kinds, cgutils.unpack_tuple(builder, values[2])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return result(address, like, arguments), emit
