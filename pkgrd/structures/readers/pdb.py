"""PDB, by its fixed columns or, where they have slipped, by its words."""

import re

from ase import Atoms

from pkgrd.errors import InputError
from pkgrd.structures.readers.fields import Types, check_occupancy, pick_frame
from pkgrd.tables import located
from pkgrd.text import find_element, is_number, parse_number

_DECIMAL = re.compile(r"[+-]?\d*\.\d+(?:[eEdD][+-]?\d+)?")
_CHARMM_IONS = {"LIT": "Li", "SOD": "Na", "POT": "K", "RUB": "Rb", "CES": "Cs", "CAL": "Ca", "BAR": "Ba"}
_CHARMM_IONS |= {"CLA": "Cl", "IOD": "I"}

Line = tuple[int, str]


def read_pdb(text: str, frame: int, types: Types) -> Atoms:
    cell_line, atom_lines = pick_frame(_find_frames(text), frame)
    symbols, positions, occupancies = [], [], []
    for number, line in atom_lines:
        with located(f"line {number}"):
            symbol, position, occupancy = _atom(line)
        symbols.append(symbol)
        positions.append(position)
        occupancies.append(occupancy)
    # Many programs fill the whole occupancy column with zeros.
    if any(occupancies):
        for (number, _), symbol, occupancy in zip(atom_lines, symbols, occupancies, strict=True):
            check_occupancy(1.0 if occupancy is None else occupancy, f"line {number}: {symbol}")
    atoms = Atoms(symbols, positions, pbc=True)
    if cell_line is not None:
        with located(f"line {cell_line[0]}"):
            atoms.cell = _cell(cell_line[1])
    return atoms


def _find_frames(text: str) -> list[tuple[Line | None, list[Line]]]:
    """Each frame's CRYST1 record, which may be that of an earlier frame, and its atom records."""
    frames: list[tuple[Line | None, list[Line]]] = []
    cell: Line | None = None
    atoms: list[Line] = []
    for number, line in enumerate([*text.split("\n"), "END"], 1):
        record = line.lstrip().upper()
        if record.startswith("CRYST1"):
            cell = (number, line.strip())
        elif re.match(r"HETATM|ATOM\s*[\d*]|ATOM  ", record):
            atoms.append((number, line.strip()))
        elif re.search(r"(HETATM|ATOM)\s*\d+\s.*(\.\d.*){3}", line) and not record.startswith(
            ("REMARK", "#")
        ):
            raise InputError(f"line {number}: something stands before ATOM or HETATM")
        elif record.startswith(("END", "MODEL")) and atoms:
            frames.append((cell, atoms))
            atoms = []
    return frames


def _cell(line: str) -> list[float]:
    words = line[6:].split()
    if len(words) < 6:
        raise InputError("CRYST1 needs three edges and three angles")
    parameters = [parse_number(word) for word in words[:6]]
    if parameters[:3] in ([1, 1, 1], [0, 0, 0]):  # the format's way to say that there is no cell
        return [0, 0, 0]
    group = " ".join(words[6:])
    if not re.fullmatch(r"(?i)(P ?1)?( ?\d+)?", group) or re.match(r"P 1 \d+ \d", group):
        raise InputError(f"the space group is {group}, but PDB files are read only in P 1; use CIF")
    return parameters


def _atom(line: str) -> tuple[str, list[float], float | None]:
    fields = [line[start : start + 8].strip() for start in (30, 38, 46)]
    if "\t" not in line and line[34:51:8] == "..." and all(map(is_number, fields)) and line[29] == " ":
        numbers = fields + [word for word in [line[54:60].strip()] if is_number(word)]
        name = line[12:17]
        labels = [line.split()[-1], line[76:80]] if len(line) > 76 else []
    else:
        numbers = _DECIMAL.findall(line)
        words = re.sub(r"(?i)^(ATOM|HETATM)\s*\S+", "", line).split()
        if len(numbers) < 3:
            raise InputError("expected three coordinates, each with a decimal point")
        name, labels = words[0], words[-1:]
    symbol = next(filter(None, map(find_element, labels)), None)
    name = name.strip().lstrip("0123456789")
    symbol = symbol or _CHARMM_IONS.get(name[:3].upper()) or find_element(name)
    if symbol is None:
        raise InputError(f"the atom name {name!r} is not a chemical element; put one in columns 77 and 78")
    values = [parse_number(word) for word in numbers[:4]]
    return symbol, values[:3], values[3] if len(values) > 3 else None
