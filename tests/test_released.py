"""Released names, arguments and flags keep working. More may be added, as long as they are optional."""

import json
from pathlib import Path

import pytest
from public_surface import describe_command, describe_name

RELEASED = json.loads((Path(__file__).parent / "data" / "released.json").read_text(encoding="utf-8"))


def by_position(arguments: list[str]) -> list[str]:
    return [argument for argument in arguments if not argument.startswith(("keyword ", "**"))]


@pytest.mark.parametrize(("path", "released"), RELEASED["names"].items())
def test_a_name_keeps_its_path_and_arguments(path: str, released: list[str] | None) -> None:
    present = describe_name(path)
    if released is None:
        assert present is None
        return
    assert present is not None
    assert by_position(present)[: len(by_position(released))] == by_position(released)
    old, new = ({argument.removeprefix("keyword ") for argument in listed} for listed in (released, present))
    assert old <= new
    assert all("=" in argument or argument.startswith("*") for argument in new - old)


@pytest.mark.parametrize(("command", "released"), RELEASED["commands"].items())
def test_a_command_keeps_its_flags(command: str, released: dict[str, dict]) -> None:
    present = describe_command(command)
    for flag, old in released.items():
        new = present.pop(flag)
        assert (new["values"], new["default"]) == (old["values"], old["default"]), flag
        assert old["required"] or not new["required"], flag
        assert new["choices"] is None or (old["choices"] and set(old["choices"]) <= set(new["choices"])), flag
    assert not [flag for flag, new in present.items() if new["required"]]
