"""Filling a template and writing it as one file. Every value is escaped unless marked safe."""

from importlib.resources import files
from typing import Any

import jinja2

from neuron_monai.io import atomic_path
from neuron_monai.io.files import PathLike
from neuron_monai.version import __version__


def write_page(template: str, path: PathLike, overwrite: bool, **values: Any) -> None:
    """Render a template of `assets/` to `path`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("neuron_monai.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["amount"] = _amount
    text = environment.get_template(template).render(values, version=__version__, asset=_asset)
    with atomic_path(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def _asset(name: str, package: str = "neuron_monai.report") -> str:
    return files(package).joinpath(name).read_text(encoding="utf-8")


def _amount(value: float) -> str:
    return f"{value:,.1f}"
