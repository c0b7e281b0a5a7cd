import shutil
import warnings

import pytest

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.label_app.models import offered_models
from neuron_monai.label_app.server import warn_if_exposed


@pytest.fixture
def own(tmp_path, bundles):
    root = shutil.copytree(bundles / "default" / "configs", tmp_path / "lab" / "configs").parent
    (root / "models").mkdir()
    (root / "models" / "model.pt").touch()
    return root


def test_only_an_address_that_others_can_reach_gets_the_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for host in ("127.0.0.1", "localhost", "::1"):
            warn_if_exposed(host)
    with pytest.warns(NeuronWarning, match="no password"):
        warn_if_exposed("0.0.0.0")


def test_a_missing_folder_or_model_is_one_line(cli, tmp_path):
    for options in ([tmp_path / "gone"], [tmp_path, "--model", tmp_path / "gone"]):
        result = cli("serve", "--studies", *options)
        assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
        assert "gone" in result.stderr


def test_a_model_is_its_fine_tuned_copy_once_there_is_one(tmp_path, own):
    model = offered_models(tmp_path, [str(own)])["lab"]
    assert model.current == own
    shutil.copytree(own, tmp_path / "models" / "lab")
    assert model.current == tmp_path / "models" / "lab"


def test_two_models_of_one_name_are_refused(tmp_path, own):
    other = shutil.copytree(own, tmp_path / "elsewhere" / "lab")
    with pytest.raises(NeuronError, match="another model is called lab"):
        offered_models(tmp_path, [str(own), str(other)])
