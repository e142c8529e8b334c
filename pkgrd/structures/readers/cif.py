"""CIF, parsed by ASE. Sites are expanded here, since ASE drops an ion that lands on another."""

import io
import re
import warnings

import numpy as np
from ase import Atoms
from ase.io.cif import CIFBlock, parse_cif

from pkgrd.errors import InputError
from pkgrd.structures.readers.fields import Types, check_occupancy, pick_frame
from pkgrd.text import element_of, plain_exponents


def read_cif(text: str, frame: int, types: Types) -> Atoms:
    start = re.search(r"(?im)^\s*data_", text)
    if start is None:
        raise InputError("no data_ line, with which a CIF block starts")
    lines = [line.strip() for line in plain_exponents(text[start.start() :]).replace("\t", " ").split("\n")]
    lines = [re.sub(r"^(_\S+\s+\S+|_\S+\s+'.*'|_\S+)\s+#.*", r"\1", line) for line in lines]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Wrong number")  # else the row is skipped
        blocks = [block for block in parse_cif(io.StringIO("\n".join(lines))) if _labels(block)]
        return _expand(_with_elements(pick_frame(blocks, frame)))


def _labels(block: CIFBlock) -> list[str]:
    labels = block.get("_atom_site_type_symbol") or block.get("_atom_site_label") or []
    return [str(label) for label in np.atleast_1d(labels)]


def _with_elements(block: CIFBlock) -> CIFBlock:
    tags = {
        key: [value] if key.startswith("_atom_site_") and not isinstance(value, list) else value
        for key, value in block.items()
    }
    labels = _labels(block)
    for label, occupancy in zip(labels, np.array(tags.get("_atom_site_occupancy", []), object), strict=False):
        if occupancy not in (".", "?"):
            check_occupancy(float(occupancy), label)
    tags["_atom_site_type_symbol"] = [element_of(label) for label in labels]
    return CIFBlock(block.name, tags)


def _expand(block: CIFBlock) -> Atoms:
    if block.get_cellpar() is None and "_atom_site_fract_x" in block:
        missing = next(tag for tag in block.cell_tags if tag not in block)
        raise InputError(f"the cell is missing: no {missing}")
    sites = block.get_unsymmetrized_structure()
    sites.pbc = True
    if sites.cell.rank < 3:
        return sites
    group = block.get_spacegroup(subtrans_included=True)
    if len(group.get_symop()) == 1:
        return sites
    symbols, scaled = [], []
    for symbol in dict.fromkeys(sites.symbols):
        images, _ = group.equivalent_sites(sites.get_scaled_positions()[sites.symbols == symbol], "keep")
        symbols += [symbol] * len(images)
        scaled.extend(images)
    return Atoms(symbols, scaled_positions=scaled, cell=sites.cell, pbc=True)
