"""VASP's POSCAR and CONTCAR. The file is checked and respelled, then ASE reads it."""

import io
import re

from ase import Atoms
from ase.io.vasp import read_vasp

from pkgrd.errors import InputError
from pkgrd.structures.readers.fields import Types, pick_frame
from pkgrd.tables import located
from pkgrd.text import element_of, find_element, is_number, parse_number, plain_exponents


def read_poscar(text: str, frame: int, types: Types) -> Atoms:
    lines = text.rstrip().split("\n")
    rows = [
        (number, words)
        for number, line in enumerate(lines, 1)
        if (words := re.split("[!#]", line)[0].split())
    ]
    start = _find_scale([words for _, words in rows])
    title = lines[rows[start][0] - 2] if rows[start][0] > 1 else ""
    header = [plain_exponents(" ".join(words)) for _, words in rows[start : start + 4]]
    rows = rows[start + 4 :]
    labels = None if rows[0][1][0].isdecimal() else rows.pop(0)[1]
    number, words = rows.pop(0)
    with located(f"line {number}"):
        if not all(word.isdecimal() for word in words):
            raise InputError(f"expected the number of atoms of each element, got {' '.join(words)!r}")
        counts = [int(word) for word in words]
        header += [" ".join(_elements(labels or types, title, len(counts))), " ".join(words)]
    selective = rows[0][1][0][0] in "sS"
    if selective:
        header.append(rows.pop(0)[1][0])
    number, words = rows.pop(0)
    if words[0][0] not in "dDcCkKfF":
        raise InputError(f"line {number}: expected Direct or Cartesian, got {words[0]!r}")
    header.append(words[0])
    if len(rows) < sum(counts):
        raise InputError(f"the counts add up to {sum(counts)} atoms, but {len(rows)} positions follow")
    positions = []
    for number, words in rows[: sum(counts)]:
        with located(f"line {number}"):
            positions.append(_position(words, selective))
    rest = [plain_exponents(line).strip() for line in lines[number:]]
    if rest and len(rest[0].split()) >= 3 and all(map(is_number, rest[0].split()[:3])):
        raise InputError(f"line {number + 1}: more positions than the {sum(counts)} atoms counted")
    if rest and rest[0][:1] not in "cCkKlL":
        rest = []  # ASE would take direct velocities for Cartesian ones
    return pick_frame([read_vasp(io.StringIO("\n".join(["", *header, *positions, *rest, ""])))], frame)


def _find_scale(rows: list[list[str]]) -> int:
    """The row of the scaling factor, which any number of title lines may precede."""
    for start in range(len(rows) - 6):
        vectors = rows[start + 1 : start + 4]
        if is_number(rows[start][0]) and all(
            len(row) >= 3 and all(map(is_number, row[:3])) for row in vectors
        ):
            return start
    raise InputError("expected a scaling factor, three cell vectors and the atoms, as in a POSCAR file")


def _elements(labels: Types, title: str, count: int) -> list[str]:
    if labels is None:
        # VASP 4 has no line of elements; by custom the title lists them.
        labels = title.split()[:count]
        if len(labels) < count or not all(
            re.fullmatch(r"[A-Za-z]{1,2}[\d+-]*", w) and find_element(w) for w in labels
        ):
            raise InputError('the file names no elements; list them as types = ["Li", "I"]')
    if len(labels) != count:
        raise InputError(f"{count} counts for the {len(labels)} elements {' '.join(labels)}")
    return [element_of(label) for label in labels]


def _position(words: list[str], selective: bool) -> str:
    if len(words) < 3:
        raise InputError("expected three coordinates")
    flags = [word.lstrip(".")[:1].upper() for word in words[3:6]] if selective else []
    if selective and (len(flags) < 3 or not set(flags) <= {"T", "F"}):
        raise InputError("selective dynamics needs three flags, T or F, after the coordinates")
    return " ".join([repr(parse_number(word)) for word in words[:3]] + flags)
