import json
import shutil

import pytest
import torch

from neuron_monai.networks.default import NeuronNet


@pytest.fixture(autouse=True)
def onnx_on_any_cpu(monkeypatch):
    monkeypatch.setenv("NEURON_MONAI_RUNTIME", "onnx")


@pytest.fixture(scope="session")
def make_bundle(bundles):
    """Write a NeuronNet in which every weight and statistic matters, and return the network."""

    def make(folder, seed=0, **arguments):
        torch.manual_seed(seed)
        network = NeuronNet(**arguments).eval()
        for name, values in network.state_dict().items():
            if name.endswith(("running_var", "weight")) and values.ndim == 1:
                values.uniform_(0.5, 2)
            elif values.ndim == 1 or "narrow" in name:
                values.normal_(0, 0.2)
        shutil.copytree(bundles / "default/configs", folder / "configs", dirs_exist_ok=True)
        config = json.loads((path := folder / "configs/inference.json").read_text())
        config["network_def"] = {"_target_": config["network_def"]["_target_"], **arguments}
        path.write_text(json.dumps(config))
        (folder / "models").mkdir(exist_ok=True)
        torch.save(network.state_dict(), folder / "models/model.pt")
        return network

    return make
