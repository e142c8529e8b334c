"""Plain and extended XYZ. One frame is checked and respelled, then ASE reads it."""

import io
import re

from ase import Atoms
from ase.data import chemical_symbols
from ase.io.extxyz import read_xyz as ase_read_xyz

from pkgrd.errors import InputError
from pkgrd.structures.readers.fields import Types, element_of_type, pick_frame
from pkgrd.tables import located
from pkgrd.text import NUMBER, element_of, parse_number, plain_exponents

_COUNT = re.compile(r"\s*(\d+)\s*(?:[#!].*|atoms\s*)?", re.IGNORECASE)
_ROW = re.compile(rf"\s*\S+(\s+{NUMBER}){{3}}(\s.*)?")
_KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_FLAGS = {"t": "T", "true": "T", "1": "T", "f": "F", "false": "F", "0": "F"}


def read_xyz(text: str, frame: int, types: Types) -> Atoms:
    lines = text.rstrip().split("\n")
    start, count = pick_frame(_find_frames(lines), frame)
    with located(f"line {start + 2}"):
        comment, columns = _header(lines[start + 1])
    rows = []
    for number in range(start + 2, start + 2 + count):
        with located(f"line {number + 1}"):
            rows.append(_row(lines[number].split(), columns, types))
    atoms = next(ase_read_xyz(io.StringIO("\n".join([str(count), comment, *rows, ""])), 0))
    if not re.search(r"\bpbc\s*=", comment):
        atoms.pbc = True
    return atoms


def _find_frames(lines: list[str]) -> list[tuple[int, int]]:
    """The line and the atom count at which each frame starts."""
    frames: list[tuple[int, int]] = []
    number = 0
    while number < len(lines):
        line = lines[number]
        if match := _COUNT.fullmatch(line):
            count, following = int(match[1]), len(lines) - number - 2
            if count > following:
                raise InputError(
                    f"line {number + 1} announces {count} atoms, "
                    f"but {max(following, 0)} lines follow the comment line"
                )
            frames.append((number, count))
            number += count + 1
        elif _ROW.fullmatch(line) and (frames or number > 0):
            raise InputError(
                f"line {number + 1}: an atom where a count was expected; "
                "the count is too low, or a line above is blank"
            )
        elif frames and line.strip() and not line.lstrip().startswith("#"):
            raise InputError(f"line {number + 1}: expected the atom count of a frame, got {line.strip()!r}")
        number += 1
    return frames


def _header(comment: str) -> tuple[str, list[tuple[str, str]]]:
    """The entries of the comment line that describe the structure, and each column's name and type."""
    # Only these are passed on: free text with a stray quote would make ASE lose the cell.
    found = re.findall(
        r"""(?i)\b(lattice|properties|pbc)\s*=\s*("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=]*\]|\S+)""", comment
    )
    entries = {_KEYS[key.lower()]: re.sub(r"""["'{}\[\],]""", " ", value).split() for key, value in found}
    if "Lattice" in entries:
        if len(entries["Lattice"]) == 9:
            entries["Lattice"] = [repr(parse_number(word)) for word in entries["Lattice"]]
        elif "Properties" in entries or len(entries["Lattice"]) > 1:
            raise InputError(f"Lattice needs 9 numbers, got {len(entries['Lattice'])}")
        else:
            del entries["Lattice"]  # prose, as in "lattice = 6.01"
    if "pbc" in entries:
        entries["pbc"] = [_flag(word) for word in entries["pbc"]]
        if len(entries["pbc"]) not in (1, 3):
            raise InputError(f"pbc needs 3 flags, got {len(entries['pbc'])}")
    properties = "".join(entries.get("Properties", _PLAIN_COLUMNS))
    described = re.findall(r"([^:]+):([RISLrisl]):(\d{1,4})(?::|$)", properties)
    described = [
        ("Z" if name in "zZ" else name.lower(), kind.upper(), size) for name, kind, size in described
    ]
    names = {name for name, _, _ in described}
    if 3 * len(described) != len(properties.split(":")) or not names & {"species", "Z"} or "pos" not in names:
        raise InputError(f"Properties must list species and pos, as in {_PLAIN_COLUMNS}")
    entries["Properties"] = [":".join(map(":".join, described))]
    header = " ".join(f'{key}="{" ".join(words)}"' for key, words in entries.items())
    return header, [(name, kind) for name, kind, size in described for _ in range(int(size))]


def _flag(word: str) -> str:
    if word.strip(".").lower() not in _FLAGS:
        raise InputError(f"expected T or F, got {word!r}")
    return _FLAGS[word.strip(".").lower()]


def _row(words: list[str], columns: list[tuple[str, str]], types: Types) -> str:
    if len(words) < len(columns):
        raise InputError(f"expected {len(columns)} columns, got {len(words)}")
    cleaned = []
    for word, (name, kind) in zip(words, columns, strict=False):
        if name == "species":
            cleaned.append(_element(word, types))
        elif kind == "R":
            cleaned.append(repr(parse_number(word)) if name == "pos" else plain_exponents(word))
        else:
            cleaned.append(_flag(word) if kind == "L" else word)
    return " ".join(cleaned)


def _element(label: str, types: Types) -> str:
    if label.isdecimal() and types:
        return element_of_type(int(label), types)
    if label.isdecimal() and 0 < int(label) < len(chemical_symbols):
        return chemical_symbols[int(label)]
    return element_of(label)
