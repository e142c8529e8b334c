"""Turning a failure into one message and an exit code, for both commands."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pkgrd.errors import InputWarning, PkgrdError

FAILED = 1
INTERRUPTED = 130  # the shell's 128 + SIGINT
BROKEN_PIPE = 141  # 128 + SIGPIPE


@contextmanager
def _notices(program: str) -> Iterator[None]:
    """Print each InputWarning once, as a plain line."""
    shown: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not InputWarning:
            show_other(message, category, *where, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"{program}: notice: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


def run_reporting_errors(program: str, action: Callable[[], int | None]) -> int:
    """Call `action` and return its exit code. What the user can act on is printed without a traceback."""
    try:
        with _notices(program):
            code = action() or 0
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout again at exit, which would fail the same way.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except PkgrdError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error)
    except MemoryError as error:
        message = f"out of memory. {error}".strip()
    print(f"{program}: error: {message}", file=sys.stderr)
    return FAILED
