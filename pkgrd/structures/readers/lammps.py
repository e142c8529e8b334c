"""LAMMPS data files. An atom type gets its element from what the file says, never from its number."""

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from pkgrd.arrays import Floats
from pkgrd.errors import InputError
from pkgrd.structures.readers.fields import Types, element_of_type, pick_frame
from pkgrd.tables import located
from pkgrd.text import find_element, is_number, parse_number

# The columns of the type and of x, by atom style.
_COLUMNS = {"atomic": (1, 2), "charge": (1, 3), "full": (2, 4)} | dict.fromkeys(
    ["molecular", "bond", "angle"], (2, 3)
)
_SECTION = re.compile(r"atoms|velocities|masses|bonds|angles|dihedrals|impropers|.* (coeffs|type labels)")
_TIME_UNITS = {"metal": 1000 * units.fs, "real": units.fs}


class Row(NamedTuple):
    line: int
    words: list[str]
    comment: str

    def numbers(self, start: int, count: int) -> list[float]:
        with located(f"line {self.line}"):
            if len(self.words) < start + count:
                raise InputError(f"expected {start + count} columns, got {len(self.words)}")
            return [parse_number(word) for word in self.words[start : start + count]]


def read_lammps_data(text: str, frame: int, types: Types) -> Atoms:
    header, sections, style = _split(text)
    rows = sections.get("atoms", [])
    if "atoms" in header and header["atoms"] != [len(rows)]:
        raise InputError(f"the header announces {header['atoms'][0]:.0f} atoms, but Atoms has {len(rows)}")
    rows = sorted(pick_frame([rows] if rows else [], frame), key=lambda row: row.numbers(0, 1))
    numbers = {row.words[-1]: row.words[0] for row in sections.get("atom type labels", [])}
    masses = {numbers.get(row.words[0], row.words[0]): row for row in sections.get("masses", [])}
    type_column, x_column = _columns(style, rows, header, set(numbers))
    cell = _cell(header)
    positions = np.array([row.numbers(x_column, 3) for row in rows])
    positions += (
        np.array([row.numbers(x_column + 3, 3) if row.words[x_column + 3 :] else [0] * 3 for row in rows])
        @ cell
    )
    kinds = [numbers.get(row.words[type_column], row.words[type_column]) for row in rows]
    labels = {number: label for label, number in numbers.items()}
    elements = {
        kind: _element(kind, types, labels.get(kind, kind), masses.get(kind)) for kind in dict.fromkeys(kinds)
    }
    atoms = Atoms([elements[kind] for kind in kinds], positions, cell=cell, pbc=True)
    if set(kinds) <= set(masses):
        written = {kind: row.numbers(1, 1)[0] for kind, row in masses.items()}
        # Isotopes are kept; a standard mass that is only rounded is not.
        if not np.allclose([written[kind] for kind in kinds], atoms.get_masses(), rtol=0.005):
            atoms.set_masses([written[kind] for kind in kinds])
    _set_velocities(atoms, text, rows, sections.get("velocities", []))
    return atoms


def _split(text: str) -> tuple[dict[str, list[float]], dict[str, list[Row]], str]:
    """The header's numbers by keyword, each section's rows, and the atom style if one is named."""
    header: dict[str, list[float]] = {}
    sections: dict[str, list[Row]] = {}
    rows: list[Row] | None = None
    style = ""
    for number, line in enumerate(text.split("\n"), 1):
        content, _, comment = line.partition("#")
        words = content.split()
        name = " ".join(words).lower()
        if _SECTION.fullmatch(name):
            rows = sections.setdefault(name, [])
            style = comment.strip().lower() if name == "atoms" else style
        elif rows is None:
            keyword = " ".join(word for word in words if word.isalpha()).lower()
            values = [word for word in words if not word.isalpha()]
            if values and (all(map(is_number, values)) or re.fullmatch(r".lo .hi|xy xz yz|.vec", keyword)):
                header[keyword] = Row(number, values, "").numbers(0, len(values))
        elif words:
            rows.append(Row(number, words, comment.strip()))
    return header, sections, style


def _columns(
    style: str, rows: list[Row], header: dict[str, list[float]], labels: set[str]
) -> tuple[int, int]:
    named = re.split(r"[\s/]", style)[0]
    last_type = header.get("atom types", [np.inf])[0]

    def fits(type_column: int, x_column: int) -> bool:
        return all(
            len(words) - x_column in (3, 6)
            and ((kind := words[type_column]) in labels or (kind.isdecimal() and 1 <= int(kind) <= last_type))
            for _, words, _ in rows
        )

    fitting = [columns for columns in set(_COLUMNS.values()) if fits(*columns)]
    if _COLUMNS.get(named) in fitting:
        return _COLUMNS[named]
    if named in _COLUMNS or not fitting:
        expected = named if named in _COLUMNS else "any of " + ", ".join(_COLUMNS)
        raise InputError(f"the columns or types of the Atoms section do not fit the atom style ({expected})")
    if len(fitting) > 1:
        raise InputError("the atom style is ambiguous; name it, as in `Atoms # charge`")
    return fitting[0]


def _cell(header: dict[str, list[float]]) -> Floats:
    if all(f"{axis}vec" in header for axis in "abc"):
        return np.array([header[f"{axis}vec"] for axis in "abc"])
    if not all(f"{axis}lo {axis}hi" in header for axis in "xyz"):
        return np.zeros((3, 3))
    cell = np.diag([high - low for low, high in (header[f"{axis}lo {axis}hi"] for axis in "xyz")])
    cell[1, 0], cell[2, 0], cell[2, 1] = header.get("xy xz yz", [0, 0, 0])
    return cell


def _element(kind: str, types: Types, label: str, mass_row: Row | None) -> str:
    if types:
        return element_of_type(int(kind), types)
    if symbol := find_element(label):
        return symbol
    if mass_row is not None:
        mass = mass_row.numbers(1, 1)[0]
        symbol = find_element(mass_row.comment)
        # A longer comment may start with a word such as "in".
        if symbol and (
            " " not in mass_row.comment or abs(atomic_masses[atomic_numbers[symbol]] - mass) < 1.5
        ):
            return symbol
        gaps = np.abs(atomic_masses[1:] - mass)
        closest, runner_up = np.argsort(gaps)[:2]
        if mass != 1 and gaps[closest] < min(0.15, gaps[runner_up] / 2):  # 1 is the usual placeholder
            return chemical_symbols[closest + 1]
    raise InputError(f'cannot tell the element of atom type {kind}; list the elements as types = ["Li", "I"]')


def _set_velocities(atoms: Atoms, text: str, rows: list[Row], velocities: list[Row]) -> None:
    """Velocities mean something only with the units that write_data names in the title."""
    declared = re.search(r"units\s*=\s*(metal|real|lj|si|cgs|electron|micro|nano)\b", text[:1000])
    if declared is None:
        return
    if declared[1] not in _TIME_UNITS:
        raise InputError(f"units = {declared[1]} is not supported; write the file in metal or real units")
    if velocities:
        by_id = {row.words[0]: row.numbers(1, 3) for row in velocities}
        if set(by_id) != {row.words[0] for row in rows}:
            raise InputError("Velocities does not list the same atoms as Atoms")
        atoms.set_velocities(np.array([by_id[row.words[0]] for row in rows]) / _TIME_UNITS[declared[1]])
