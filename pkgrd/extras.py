"""Optional dependencies."""

from importlib import import_module
from types import ModuleType
from typing import Any

from pkgrd.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'this needs {module.partition(".")[0]} ({error}). Install it with: pip install ".[{extra}]", '
            "run in a clone of pkgrd"
        ) from error


def without_scratch_file(mean_field: Any) -> Any:
    """PySCF opens one for each mean field, and the garbage collector warns as it closes it."""
    if scratch := vars(mean_field).pop("_chkfile", None):
        scratch.close()
    return mean_field.set(chkfile=None)
