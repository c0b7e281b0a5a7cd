"""Write `interface.json`: what the release offers to programs. See `README.md`."""

import dataclasses
import inspect
import json
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import typer.main

import neuron_monai
from neuron_monai.cli import app

RELEASE = Path(neuron_monai.__file__).parents[1]
PACKAGES = [found.name for found in pkgutil.iter_modules(neuron_monai.__path__) if found.ispkg]
#: What the docs describe without naming it: the results of public functions.
RESULTS = ["neuron_monai.pipeline.evaluation.Evaluation"]


def exported():
    # The label app's own names need MONAI Label, and are checked through the server.
    for package in ["neuron_monai", *(f"neuron_monai.{name}" for name in PACKAGES)]:
        yield from (f"{package}.{name}" for name in getattr(import_module(package), "__all__", ()))


def documented():
    for page in RELEASE.rglob("*.md"):
        text = page.read_text()
        yield from re.findall(r"\bneuron_monai(?:\.\w+)+", text)
        for module, names in re.findall(r"from (neuron_monai[\w.]*) import (.+)", text):
            yield from (f"{module}.{name.split()[0]}" for name in names.split(","))
        for name in re.findall(rf"`((?:{'|'.join(PACKAGES)})(?:\.\w+)+)", text):
            if not name.endswith(".json"):
                yield f"neuron_monai.{name}"


def targets():
    for config in RELEASE.glob("bundles/*/configs/*.json"):
        yield from re.findall(r'"(neuron_monai\.[\w.]+)"', config.read_text())


def with_members(name):
    """A name; and for a network's module, which the cards offer whole, its classes."""
    yield name
    thing = pkgutil.resolve_name(name)
    if inspect.ismodule(thing) and ".networks." in name:
        for member, value in inspect.getmembers(thing, inspect.isclass):
            if value.__module__ == name and not member.startswith("_"):
                yield f"{name}.{member}"


def parameters(function):
    """As "a, b=, *, c=": `=` marks an optional one, and those after `*` are keywords only."""
    parts = []
    for each in inspect.signature(function).parameters.values():
        if each.kind in (each.VAR_POSITIONAL, each.KEYWORD_ONLY) and "*" not in parts:
            parts.append("*")
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            parts.append(each.name + "=" * (each.default is not each.empty))
    return ", ".join(parts)


def described(name):
    """The parameters of a name and of its own methods; None for what is not called."""
    thing = pkgutil.resolve_name(name)
    plain = not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception))
    yield name, None if plain else parameters(thing)
    if inspect.isclass(thing):
        own = [kind for kind in thing.__mro__ if kind.__module__.startswith("neuron_monai")]
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in {key for kind in own for key in vars(kind)} - {f.name for f in fields}:
            if not member.startswith("_") or member == "__call__":
                value = getattr(thing, member)
                yield f"{name}.{member}", parameters(value) if callable(value) else None


def commands():
    top = typer.main.get_command(app)
    for name, command in {"": top, **top.commands}.items():
        arguments, flags = [], {}
        for each in command.params:
            if each.param_type_name == "argument":
                arguments.append("many" if each.nargs < 0 else "one")
            else:
                kind = "switch" if each.is_flag else "repeated" if each.multiple else "value"
                kind = "required" if each.required else kind
                flags |= dict.fromkeys(each.opts + each.secondary_opts, kind)
        yield name, {"arguments": arguments, "flags": flags}


def keys(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        # The kinds in a mix are its value, not keys of the config.
        if isinstance(value, dict) and key != "mix":
            yield from keys(value, f"{prefix}{key}#")


def main():
    found = {*exported(), *documented(), *targets(), *RESULTS}
    names = [member for name in found for member in with_members(name)]
    configs = sorted(RELEASE.glob("bundles/*/configs/*.json"))
    interface = {
        "names": dict(sorted(pair for name in set(names) for pair in described(name))),
        "exported": sorted(exported()),
        "commands": dict(commands()),
        "configs": {
            path.relative_to(RELEASE / "bundles").as_posix(): " ".join(
                keys(json.loads(path.read_text()))
            )
            for path in configs
            if path.stem != "metadata"
        },
    }
    Path(__file__).with_name("interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    main()
