import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared():
    """The folder of real stacks and files, which is no part of the repository."""
    folder = Path(os.environ.get("NEURON_MONAI_DATA", ROOT.parent / "shared"))
    if not folder.is_dir():
        pytest.skip("the real data are absent")
    return folder


@pytest.fixture(scope="session")
def bundles():
    return ROOT / "bundles"


@pytest.fixture
def cli():
    """Run the command in this process; the result has exit_code, stdout and stderr."""
    from typer.testing import CliRunner

    from neuron_monai.cli import app

    return lambda *args: CliRunner().invoke(app, [str(a) for a in args], catch_exceptions=False)
