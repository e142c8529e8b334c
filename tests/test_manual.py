"""The manual's links lead somewhere, and its reference has every public name with every argument."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("", ".analysis", ".io", ".melts", ".run", ".fitting", ".embedding")


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_has_every_name_and_argument(package):
    module, page = importlib.import_module(f"pkgrd{package}"), text_of("docs/python.md")
    for name in module.__all__:
        if inspect.isclass(found := getattr(module, name)) and issubclass(found, Exception):
            assert f"`{name}`" in page
            continue
        listed = re.search(rf"`{name}\((.*?)\)`", page)[1]
        listed += text_of("docs/dynamics.md") if listed.endswith("...") else ""
        arguments = inspect.signature(found).parameters.keys() - {"kwargs"}
        assert arguments <= set(re.findall(r"\w+", listed)), name


def test_links_lead_to_a_page_and_a_heading():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
            assert (target := page.parent / path if path else page).exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(target).lower(), flags=re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], page.name
