"""Reading a run file into resolved settings. Other files are opened only to choose a missing time step."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pkgrd.errors import InputError
from pkgrd.io import schema
from pkgrd.io.file_names import latest_checkpoint
from pkgrd.io.formulas import parse_formula
from pkgrd.io.settings import (
    MDSettings,
    ModelSettings,
    OutputSettings,
    RunSettings,
    Stage,
    SystemSettings,
)
from pkgrd.io.stages import STEPS_PER_TIME_CONSTANT, count_steps, resolve_stages, time_constant
from pkgrd.io.timesteps import TIMESTEPS, default_timestep, round_down
from pkgrd.ions.parameter_files import shipped_name
from pkgrd.tables import Table, as_table, fold, located, parse_toml, pop_header
from pkgrd.text import read_text

__all__ = ["read_run_file"]

_HOMES = {key: schema.heading(name) for name, keys in reversed(schema.SECTIONS.items()) for key in keys}


def read_run_file(path: str | os.PathLike[str]) -> RunSettings:
    """The settings of the run file at `path`, with defaults filled in and paths made absolute."""
    return parse_run_file(read_text(path), path)


def parse_run_file(text: str, path: str | os.PathLike[str]) -> RunSettings:
    """As `read_run_file`, for a file at `path` that holds `text`."""
    with located(path):
        sections = parse_sections(text)
        if "sweep" in sections:
            raise InputError("[sweep] makes this file several runs: read it with read_sweep")
        return resolve_sections(sections, Path(path))


def parse_sections(text: str) -> Table:
    document = parse_toml(text)
    pop_header(document, schema.FORMAT_VERSION)
    return as_table(document, [*schema.SECTIONS, "sweep"], _HOMES)


def resolve_sections(sections: Table, path: Path, point: str = "") -> RunSettings:
    """`point` is the folder of a sweep's run, within the output directory."""
    with located("[system]"):
        system = _system(sections.get("system", {}), path.parent)
    with located("[model]"):
        model = _model(_values(sections.get("model", {}), "model"), path.parent)
    with located("[md]"):
        md = _values(sections.get("md", {}), "md")
    with located("[output]"):
        written = _values(sections.get("output", {}), "output")
        default = path.stem if path.suffix else f"{path.name}-results"
        written["directory"] = _absolute(written.get("directory", default), path.parent)
    tables = _stage_tables(sections.get("stage", []))
    stages = _stages(system, model, md, tables, written["directory"] / point)
    with located("[md]"):
        shared = _shared(md, stages)
    with located("[output]"):
        output = _output(written, stages)
    return RunSettings(system, model, shared, stages, output, source=path)


def _stages(
    system: SystemSettings, model: ModelSettings, md: Table, tables: list[Table], directory: Path
) -> tuple[Stage, ...]:
    """The default time step depends on the stages, so they are first resolved with the shortest."""
    stages = resolve_stages(md, tables, TIMESTEPS[0])
    own = {stage.name for stage, table in zip(stages, tables, strict=False) if "timestep" in table}
    lacking = [stage for stage in stages if stage.name not in own]
    if "timestep" in md or not lacking:
        return stages
    timestep, elements = _earlier_run(directory, lacking)
    if timestep is None:
        timestep = default_timestep(model, elements or _elements(system), stages)
        timestep = min(timestep, _longest_allowed([md, *tables]))
    return resolve_stages(md, tables, timestep)


def _earlier_run(directory: Path, lacking: list[Stage]) -> tuple[float | None, list[str]]:
    """The time step that a checkpoint gives these stages, and its elements. A resumed run keeps its step."""
    with suppress(InputError, OSError):  # resuming reports a checkpoint that cannot be read
        if path := latest_checkpoint(directory):
            from pkgrd.io.checkpoint import read_checkpoint  # brings in numba

            checkpoint = read_checkpoint(path)[0]
            taken = {stage["name"]: stage for stage in checkpoint.physics["stages"]}
            steps = (taken[stage.name]["timestep"] for stage in lacking if stage.name in taken)
            return next(steps, None), checkpoint.ions.symbols
    return None, []


def _longest_allowed(tables: list[Table]) -> float:
    """A default never outruns a time constant that the file gives."""
    keys = ("thermostat_time", "barostat_time", "coefficient_thermostat_time")
    given = [table[key] for table in tables for key in keys if key in table]
    return round_down(min(given, default=math.inf) / STEPS_PER_TIME_CONSTANT)


def _elements(system: SystemSettings) -> set[str]:
    """Empty for a structure that cannot be read: loading it reports why."""
    if system.structure is None:
        return set(parse_formula(system.formula or "").elements)
    from pkgrd.io.structure_files import read_frame  # ASE's readers are slow to import

    try:
        return set(read_frame(system.structure, system.format, system.frame, system.types).symbols)
    except (InputError, OSError):
        return set()


def _values(table: Any, section: str) -> Table:
    keys = schema.SECTIONS[section]
    values = {}
    for key, value in as_table(table, keys, _HOMES).items():
        with located(key):
            values[key] = keys[key].read(value)
    return values


def _stage_tables(written: Any) -> list[Table]:
    tables = []
    for number, table in enumerate(written if isinstance(written, list) else [written], 1):
        with located(f"[[stage]] {number}"):
            tables.append(_values(table, "stage"))
    return tables


def _absolute(written: str, folder: Path) -> Path:
    return (folder / os.path.expanduser(written)).resolve()


def _system(table: Any, folder: Path) -> SystemSettings:
    values = _values(_cell_as_box(table), "system")
    if ("structure" in values) == ("formula" in values):
        raise InputError("give either structure (a file) or formula (with lattice, and box or density)")
    source, others = (
        ("structure", ("lattice", "density"))
        if "structure" in values
        else ("formula", ("format", "frame", "types"))
    )
    for key in others:
        if key in values:
            raise InputError(f"{key}: does not apply together with {source}")
    if source == "structure":
        values["structure"] = _absolute(values["structure"], folder)
    elif "lattice" not in values:
        raise InputError('lattice: a formula needs "B1", "B2" or "melt"')
    elif "box" in values and "density" in values:
        raise InputError("give box or density, not both")
    elif "box" not in values and "density" not in values:
        raise InputError("box: the cell is missing; give box or density")
    return SystemSettings(**values)


def _cell_as_box(table: Any) -> Any:
    """ASE and CP2K call the box `cell`."""
    if not isinstance(table, dict):
        return table
    renamed = {"box" if fold(key) == "cell" else key: value for key, value in table.items()}
    if len(renamed) < len(table):
        raise InputError("box and cell are one key; give it once")
    return renamed


def _model(values: Table, folder: Path) -> ModelSettings:
    def resolved(source: str) -> str:
        return shipped_name(source) or str(_absolute(source, folder))

    parameters = values.get("parameters")
    if isinstance(parameters, dict):
        values["parameters"] = {symbol: resolved(source) for symbol, source in parameters.items()}
    elif parameters is not None:
        values["parameters"] = resolved(parameters)
    return ModelSettings(**values)


def _shared(md: Table, stages: tuple[Stage, ...]) -> MDSettings:
    values = {key: value for key, value in md.items() if key in schema.SHARED}
    key, timestep = "coefficient_thermostat_time", max(stage.timestep for stage in stages)
    values[key] = time_constant(values, key, MDSettings.coefficient_thermostat_time, timestep)
    return MDSettings(**values)


def _output(values: Table, stages: tuple[Stage, ...]) -> OutputSettings:
    if isinstance(values.get("every"), schema.Duration):
        with located("every"):
            timesteps = {stage.timestep for stage in stages if stage.kind == "md"} or {stages[0].timestep}
            if len(timesteps) > 1:
                raise InputError("the stages have different time steps, so give a number of steps")
            values["every"] = count_steps(values["every"], timesteps.pop())
    return OutputSettings(**values)
