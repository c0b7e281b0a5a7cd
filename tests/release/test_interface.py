"""Programs written against the release still run. Optional parameters and flags may be added."""

import inspect
import json
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import typer.main

from neuron_monai.cli import app

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def check_calls(function, released):
    """Every call that suits the parameters `released` must mean the same to `function`."""
    today = inspect.signature(function)
    positional, _, keywords = (part.replace(",", " ").split() for part in released.partition("*"))
    names = [each.rstrip("=") for each in positional]
    by_position = today.bind_partial(*names).arguments
    assert all(by_position.get(name) == name for name in names), f"the order is now {today}"
    today.bind(**{each.rstrip("="): None for each in positional + keywords})
    today.bind(**{each: None for each in positional + keywords if not each.endswith("=")})


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_its_released_arguments(name):
    thing = pkgutil.resolve_name(name)
    if RELEASED["names"][name] is not None:
        check_calls(thing, RELEASED["names"][name])


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=0, *, c=0: 0,
        lambda a, new=0, b=0, *, c=0: 0,
        lambda a, b, *, c=0: 0,
        lambda a, *, b=0, c=0: 0,
        lambda a, b=0, *, renamed=0: 0,
        lambda a, b=0, *, c=0, new: 0,
    ],
)
def test_a_change_that_breaks_a_call_is_noticed(changed):
    check_calls(lambda a, b=0, new=0, *, c=0, newer=0: 0, "a, b=, *, c=")
    with pytest.raises((AssertionError, TypeError)):
        check_calls(changed, "a, b=, *, c=")


def test_a_star_import_brings_every_released_name():
    pairs = [name.rpartition(".")[::2] for name in RELEASED["exported"]]
    assert not [pair for pair in pairs if pair[1] not in import_module(pair[0]).__all__]


def test_a_moved_module_imports_first_thing_and_is_the_same_module():
    program = (
        "import neuron_monai.pipeline.evaluation, neuron_monai.evaluation.scoring as today;"
        "assert neuron_monai.pipeline.evaluation is today"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_released_command_takes_its_released_arguments_and_flags(name):
    top, released = typer.main.get_command(app), RELEASED["commands"][name]
    parameters = (top.commands[name] if name else top).params
    arguments = [each for each in parameters if each.param_type_name == "argument"]
    options = [each for each in parameters if each not in arguments]

    count = len(released["arguments"])
    assert len(arguments) >= count and not any(each.required for each in arguments[count:])
    for kind, argument in zip(released["arguments"], arguments, strict=False):
        assert kind == "one" or argument.nargs < 0
    flags = {flag: each for each in options for flag in each.opts + each.secondary_opts}
    for flag, kind in released["flags"].items():
        assert flags[flag].is_flag == (kind == "switch"), flag
        assert flags[flag].multiple or kind != "repeated", flag
    for option in options:
        assert not option.required or "required" in map(released["flags"].get, option.opts)


@pytest.mark.parametrize("file", RELEASED["configs"])
def test_a_released_override_still_names_a_key_of_the_shipped_bundle(file, bundles):
    """MONAI takes an override of a key that is gone in silence."""
    config = json.loads((bundles / file).read_text())

    def holds(part, key):
        first, _, rest = key.partition("#")
        return key in part or (isinstance(part.get(first), dict) and holds(part[first], rest))

    assert not [key for key in RELEASED["configs"][file].split() if not holds(config, key)]
