"""Recognising a structure file's format, and reading one frame of it."""

import re
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats, open_with_compression

from pkgrd.errors import InputError
from pkgrd.structures.readers.cif import read_cif
from pkgrd.structures.readers.fields import Types
from pkgrd.structures.readers.lammps import read_lammps_data
from pkgrd.structures.readers.pdb import read_pdb
from pkgrd.structures.readers.poscar import read_poscar
from pkgrd.structures.readers.xyz import read_xyz
from pkgrd.tables import fold, located, nearest
from pkgrd.text import decode, plain_signs

_READERS = {
    "extxyz": read_xyz,
    "cif": read_cif,
    "vasp": read_poscar,
    "proteindatabank": read_pdb,
    "lammps-data": read_lammps_data,
}
# Both file endings and values of `format`.
_SHORT_NAMES = {name: name for name in _READERS} | {
    "xyz": "extxyz",
    "poscar": "vasp",
    "pdb": "proteindatabank",
}
_SHORT_NAMES |= {"lmp": "lammps-data", "lammps": "lammps-data"}
_SIGNATURES = {
    "lammps-data": r"(?m)\sxlo\s+xhi\s*(#.*)?$|\savec\s*$",
    "cif": r"(?im)^\s*_cell_length_a\s",
    "proteindatabank": r"(?m)^(CRYST1|HETATM|ATOM\s+\d+\s)",
    "vasp": r"(?im)^[ \t\d]+\n\s*(selective.*\n\s*)?(direct|cartesian)\s*$",
    "extxyz": r"\A(.*\n){0,2}\s*\d+\s*\n.*\n\s*[A-Za-z]\S*([ \t]+[-+.\d]\S*){3}",
}


def read_frame(path: Path, format: str | None, frame: int, types: Types) -> Atoms:
    """One frame, not yet checked for its cell or its contacts."""
    if not path.is_file():
        raise InputError(f"{path}: {'is a directory' if path.is_dir() else 'no such file'}")
    name = format
    try:
        with located(path):
            name = _named_format(format) if format else _recognise(path)
        if name not in _READERS:
            atoms = ase.io.read(path, frame, name, parallel=False, do_not_split_by_at_sign=True)
            assert isinstance(atoms, Atoms)
            return atoms
        text = plain_signs(decode(_contents(path), path))
        with located(path):
            return _READERS[name](text, frame, types)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ASE's readers raise every kind of exception on a malformed file
        reason = str(error).strip() or "the file ends early or is malformed"
        raise InputError(f"{path}: cannot be read{f' as {name}' if name else ''}: {reason}") from error


def _contents(path: Path, size: int = -1) -> bytes:
    with open_with_compression(str(path), "rb") as file:
        return file.read(size)


def _named_format(written: str) -> str:
    known = {name: name for name in ioformats} | _SHORT_NAMES
    for alias, name in known.items():
        if fold(alias) == fold(written):
            return name
    suggestion = nearest(written, known) or "extxyz"
    raise InputError(f"format: {written!r} is not a format that ASE reads; did you mean {suggestion!r}?")


def _recognise(path: Path) -> str:
    ending = Path(get_compression(path.name)[0]).suffix[1:].lower()
    if ending in _SHORT_NAMES:
        return _SHORT_NAMES[ending]
    # Enough to match the ASCII of a signature in any supported encoding.
    opening = re.sub(rb"[\x00\x80-\xff]", b"", _contents(path, 20000)).decode("ascii")
    opening = re.sub(r"\r*\n|\r", "\n", opening)
    # ASE gives the ending .data to another format.
    if ending != "data" and (by_ase := _format_by_ase(path)):
        return _SHORT_NAMES.get(by_ase, by_ase)
    for name, signature in _SIGNATURES.items():
        if re.search(signature, opening):
            return name
    if ending == "data":
        return "lammps-data"
    raise InputError(f"the format is not recognised; set format to one of {', '.join(_READERS)}")


def _format_by_ase(path: Path) -> str | None:
    try:
        name = filetype(str(path))
    except UnknownFileTypeError:
        return None
    return name if name in ioformats else None
