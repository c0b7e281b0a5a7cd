import numpy as np
import pytest

import neuron_monai as nm
from neuron_monai.cli import view


def test_without_the_extra_view_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setattr(view, "find_spec", lambda name: None)
    result = cli("view", "cell.tif")
    assert result.exit_code == 2 and "pip install 'neuron-monai[napari]'" in result.stderr


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["absent.tif"], "absent.tif: no such file"),
        (["cell.tif", "absent.swc"], "absent.swc: no such file"),
        (["cell.tif", "bad.swc"], "bad.swc"),
        (["cell.tif"], "needs a display"),
    ],
)
def test_a_mistake_is_one_line_and_opens_no_window(cli, tmp_path, monkeypatch, names, cause):
    monkeypatch.setattr(view, "find_spec", lambda name: True)
    monkeypatch.setattr(view, "_has_display", lambda: False)
    nm.write_stack(tmp_path / "cell.tif", np.zeros((4, 8, 8), np.uint8))
    (tmp_path / "bad.swc").write_text("1 1 0 0 0 1 7\n")
    result = cli("view", *(tmp_path / name for name in names))
    assert result.exit_code == 2 and cause in result.stderr and result.stderr.count("\n") == 1
