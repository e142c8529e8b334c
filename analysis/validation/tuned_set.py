"""Makes 2026-tuned from 2026: `pkgrd refine --density` for every measured pure salt, on all cores."""

from typing import Any

from analysis.validation.melt_runs import RESULTS, Melt, measured_melts, run_all
from pkgrd import __version__
from pkgrd.fitting.density_tuning import Target, tune_depth, with_well
from pkgrd.fitting.refinement import parse_target, tuning_line, write_refined
from pkgrd.ions.parameter_files import read_set

BASE = "2026"
#: Molten BeF2 is too viscous to equilibrate, and ZrF4 sublimes. Each takes its number from one mixture.
FROM_MIXTURES = {"FLiBe": "BeF2", "NaF-ZrF4": "ZrF4"}


def target_of(melt: Melt) -> Target:
    text = f"{melt.formula} {melt.density():.4f} g/cm3 {melt.temperature:g} K"
    return parse_target(text, FROM_MIXTURES.get(melt.name), BASE)


def tuned(melt: Melt, parameters: Any) -> dict[str, float]:
    depth = tune_depth(parameters, target_of(melt))
    return {"depth": depth.value, "error": depth.error}


if __name__ == "__main__":
    melts, species = measured_melts(), read_set(BASE)
    record = [f"Refined from {BASE} by pkgrd {__version__}."]
    pure = [melt for melt in melts.values() if not melt.is_mixture and melt.name != "BeF2"]
    for group in (pure, [melts[name] for name in FROM_MIXTURES]):
        for melt, found in zip(group, run_all(tuned, [(melt, species) for melt in group]), strict=True):
            if "failure" in found:
                raise SystemExit(f"{melt.name}: {found['failure']}")
            target = target_of(melt)
            species = with_well(species, target.cation, target.anion, found["depth"])
            record.append(tuning_line(target, found["depth"], found["error"]))
    write_refined(RESULTS / "2026-tuned" / "2026-tuned.toml", species, record, BASE)
    print("\n".join(record))
