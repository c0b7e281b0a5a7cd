"""What a bundle's configs call to find their folder, their device and their weights."""

import inspect
import os
from pathlib import Path

import torch
import torch.distributed as dist
from monai.bundle import ConfigWorkflow
from torch import nn

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, load_network
from neuron_monai.inference.devices import check_device, choose_device


def running_bundle() -> str:
    """The bundle whose config MONAI is running, or else the working directory.

    MONAI does not tell a config where its own file lies, so the workflow is sought on the stack.
    """
    frame = inspect.currentframe()
    while frame:
        caller = frame.f_locals.get("self")
        if isinstance(caller, ConfigWorkflow):
            return str(caller.config_root_path.resolve().parent)
        frame = frame.f_back
    return "."


def pick_device(device: str = "auto") -> torch.device:
    """The device that is named; for "auto", this process's GPU if there is one, else the CPU."""
    if check_device(device) != "auto":
        return torch.device(choose_device(device))
    if torch.cuda.is_available():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    return torch.device("cpu")


def join_processes() -> None:
    """Join the other processes that `torchrun` started: by NCCL on GPUs, by gloo on CPUs."""
    if "RANK" not in os.environ:
        raise NeuronError("multi_gpu_train.json: no other process to join; start with torchrun")
    device = pick_device()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")


def warm_start(network: nn.Module, model: str | Path) -> nn.Module:
    """`network` with the weights of a bundle's; layers which that one lacks stay as they are."""
    stray = network.load_state_dict(load_network(find_bundle(model)).state_dict(), False)
    if stray.unexpected_keys:
        raise NeuronError(f"{model}: its network is no part of this one; choose another model")
    return network


def prepare_network(
    network: nn.Module, device: torch.device | str, weights: str | Path, pretrained: bool = True
) -> nn.Module:
    """`network` on `device`, channels last, holding the file `weights` if `pretrained`."""
    if not isinstance(pretrained, bool):
        raise NeuronError(f"pretrained is {pretrained!r}; give True or False, with the capital")
    if pretrained:
        if not Path(weights).is_file():
            raise NeuronError(f"{weights}: no such weights; check bundle_root, or train first")
        network.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    for layer in network.modules():
        if isinstance(layer, nn.Conv3d | nn.ConvTranspose3d):
            layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last_3d)
    return network.to(device)
