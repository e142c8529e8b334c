"""What the structure readers share."""

from collections.abc import Sequence
from typing import TypeVar

from pkgrd.errors import InputError
from pkgrd.text import element_of

Frame = TypeVar("Frame")
Types = Sequence[str] | None


def pick_frame(frames: Sequence[Frame], index: int) -> Frame:
    if not frames:
        raise InputError("no atoms found")
    if not -len(frames) <= index < len(frames):
        raise InputError(f"frame {index} does not exist: the file has {len(frames)}, counted from 0")
    return frames[index]


def element_of_type(number: int, types: Sequence[str]) -> str:
    if not 1 <= number <= len(types):
        raise InputError(f"atom type {number} has no element: types lists only {', '.join(types)}")
    return element_of(types[number - 1])


def check_occupancy(occupancy: float, label: str) -> None:
    if abs(occupancy - 1) > 1e-3:
        raise InputError(
            f"{label} has the partial occupancy {occupancy:g}; give an ordered cell of whole ions"
        )
