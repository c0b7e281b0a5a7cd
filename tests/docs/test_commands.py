"""Every `neuron-monai` line of the manual parses, and the quick ones run on tiny stacks."""

import glob
import re
import shlex
import shutil
from dataclasses import replace
from importlib.util import find_spec
from itertools import pairwise, takewhile
from pathlib import Path

import pytest
import typer.main

import neuron_monai as nm
from neuron_monai.cli import app
from neuron_monai.inference.bundles import find_bundle, shipped_bundles

COMMANDS = typer.main.get_command(app).commands
#: These train, or wait for a person.
SLOW_COMMANDS = {"train", "adapt", "serve", "view"}
#: These start processes, or name a place or a part that only the reader's own file has.
UNFIT_FLAGS = {"--workers", "--scheduler", "--root", "--region", "--channel", "--time", "--scene"}
#: The formats of stack that can be written here, with the library that each needs.
WRITABLE = {".tif": "tifffile", ".tiff": "tifffile", ".nii": "nibabel", ".gz": "nibabel"}
WRITABLE |= {".zarr": "zarr", ".nrrd": "itk", ".mha": "itk"}
SPACING = (1.0, 0.5, 0.5)


def command_lines(tokens):
    """The words after `neuron-monai`, for each line of a code block that calls it."""
    blocks = [token.content for token in tokens if token.type in ("fence", "code_block")]
    text = "\n".join(blocks).replace("\\\n", " ")
    for line in re.findall(r"^ *(?:\$ )?(?:\w+=\S+ )*(?:\S*/)?neuron-monai +(.+)", text, re.M):
        words = shlex.split(line, comments=True)
        yield list(takewhile(lambda word: not re.match(r"[|&;>]|2>", word), words))


def parse(words):
    """The values of a command's parameters. A wrong line raises."""
    return COMMANDS[words[0]].make_context(words[0], words[1:]).params


def inputs(words):
    """The paths that a line reads: its arguments, and the options known to name an input."""
    values = parse(words)
    for each in COMMANDS[words[0]].params:
        value = values[each.name]
        if value and (each.param_type_name == "argument" or "--reference" in each.opts):
            yield from map(Path, value if isinstance(value, tuple | list) else [value])


def is_quick(words):
    flags = {word.partition("=")[0] for word in words}
    if words[0] not in COMMANDS or words[0] in SLOW_COMMANDS or flags & {*UNFIT_FLAGS, "--help"}:
        return False
    if any(find_spec(WRITABLE.get(Path(word).suffix, "numpy")) is None for word in words):
        return False
    suffixes = ("", ".swc", *WRITABLE)
    return all(path.suffix in suffixes and not path.is_absolute() for path in inputs(words))


def make_input(path, cell, masks):
    """A file of the kind that its name says; a folder gets two stacks with their traces."""
    if path.exists():
        return
    if "*" in str(path):
        for name in "ab":
            make_input(Path(str(path).replace("*", name)), cell, masks)
    elif path.suffix == ".swc":
        nm.write_swc(cell.tree, path)
    elif path.suffix:
        image = (cell.image > cell.image.max() / 2).astype("uint8") if masks else cell.image
        nm.write_stack(path, image, SPACING)
    else:
        for name in ("*.tif", "*.swc"):
            make_input(path / name, cell, masks)


@pytest.fixture(scope="module")
def cell():
    made = nm.simulate((16, 64, 96), seed=1)
    return replace(made, tree=replace(made.tree, spacing=SPACING))


def test_every_command_line_parses(page, tokens, cli):
    for words in command_lines(tokens(page)):
        if "--help" in words or words[0] == "--version":
            assert cli(*words).exit_code == 0
        else:
            parse(words)


def test_commands_named_in_the_text_have_the_flags_named_with_them(page, tokens):
    for span in (token.content for token in tokens(page) if token.type == "code_inline"):
        name, *rest = span.removeprefix("neuron-monai ").split() or [""]
        if name in COMMANDS or re.match("neuron-monai [a-z]", span):
            known = {flag for p in COMMANDS[name].params for flag in p.opts + p.secondary_opts}
            assert set(re.findall(r"--[a-z-]+", " ".join(rest))) <= known | {"--help"}, span


def test_the_quick_command_lines_run(page, tokens, cli, cell, tmp_path, monkeypatch):
    for number, words in enumerate(filter(is_quick, command_lines(tokens(page)))):
        (tmp_path / str(number)).mkdir()
        monkeypatch.chdir(tmp_path / str(number))
        for path in inputs(words):
            make_input(path, cell, "--masks" in words)
        for flag, value in pairwise(words):
            if flag == "--model" and value not in (*shipped_bundles(), "none", "hessian"):
                shutil.copytree(find_bundle("default"), value)
        expanded = [name for word in words for name in sorted(glob.glob(word)) or [word]]
        tiny = ["--size", "64,64,16"] if words[0] == "simulate" else []
        result = cli(*expanded, *tiny)
        assert result.exit_code == 0, f"{shlex.join(words)}\n{result.stderr}"


def test_a_line_is_found_however_it_is_set_and_a_wrong_one_is_refused(tokens, tmp_path):
    (page := tmp_path / "page.md").write_text(
        "Text\n\n    .venv/bin/neuron-monai trace a.tif \\\n        -o out  # why\n\n"
        "```console\n$ neuron-monai trace a.tif --outptu out | less\n```\n"
    )
    right, wrong = command_lines(tokens(page))
    assert right == ["trace", "a.tif", "-o", "out"] and is_quick(right)
    with pytest.raises(Exception, match="--outptu"):
        parse(wrong)
