"""The tutorial's file, commands and script work as they are printed, and give what it says."""

import csv
import re
import shlex
from pathlib import Path

import pytest

from pkgrd.cli.main import main as pkgrd
from pkgrd.cli.md import main as launcher

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")


def blocks(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, flags=re.DOTALL))


def rows(name):
    with open(name, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("kcl.toml").write_text(blocks("toml"), encoding="utf-8")
    for program, *words in map(shlex.split, blocks("sh").splitlines()):
        if program == "pkgrd-md":
            assert launcher([*words, "--threads", "1"]) == 0
        else:
            assert program == "pkgrd" and pkgrd(words) == 0
    exec(blocks("python"), script := {})
    assert script["error"] < 0.02
    assert all(Path(name).is_file() for name in re.findall(r"`(\w+\.(?:png|csv))`", PAGE))
    found = {row["quantity"]: float(row["value"]) for row in rows("properties.csv")}
    assert found["density"] == pytest.approx(1.465, rel=0.03) and {"viscosity", "D(K)"} <= found.keys()
