"""Write `stored.tar.xz`: what users keep with the release. See `README.md`."""

import contextlib
import json
import os
import shutil
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import monai.bundle
import numpy as np
import torch

import neuron_monai as nm
from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.bundles import find_bundle, load_network, read_config
from neuron_monai.training import adapt as adapting
from neuron_monai.training.finetune import run_training, write_bundle

ARCHIVE = Path(__file__).resolve().with_name("stored.tar.xz")
TINY = {
    "default": {"channels": [8, 8, 8]},
    "waveunet": {"channels": [4, 4]},
    "freqsnet": {"channels": [4, 4]},
    "vcv_rl": {"channels": [4, 4]},
    "ddeep3m": {"channels": [4, 4]},
    "spe_dnr": {"width": 4, "rays": 4},
}
SHORT = {"epochs": 2, "steps_per_epoch": 2, "batch_size": 2, "crop_shape": [16, 32, 32]}
#: A whole second, which an archive keeps exactly. Unfinished work knows its stack by this time.
MODIFIED = 1_700_000_000


class Stopped(Exception):
    pass


def stop(*_):
    raise Stopped


def make_bundle(name, image, labels):
    """A user's bundle: the release's configs with a tiny network, and weights of its own."""
    source = shutil.copytree(find_bundle(name), Path("scratch", name))
    for part in ("inference", "train"):
        config = read_config(source, part)
        config["network_def"] |= TINY[name]
        if part == "train":
            config |= SHORT
            config["validate"]["evaluator"]["samples"] = 2
            if config["method"]:
                config["method"] |= {"projection": 8, "prediction": 4, "anchors": 16}
        (source / "configs" / f"{part}.json").write_text(json.dumps(config, indent=2))
    torch.manual_seed(0)
    network = monai.bundle.ConfigParser(config).get_parsed_content("network_def")
    if name == "spe_dnr":
        # Its last layer is large at any width, and a few distinct values pack well.
        for weight in network.parameters():
            weight.data = (weight.data * 8).round() / 8
    else:
        optimizer = torch.optim.Adam(network.parameters(), 0.04)
        for _ in range(80):
            optimizer.zero_grad()
            logits = network(image)
            wanted = labels[:, : logits.shape[1]]
            torch.nn.functional.binary_cross_entropy_with_logits(logits, wanted).backward()
            optimizer.step()
    torch.save(network.state_dict(), source / "tiny.pt")
    write_bundle(source, source / "tiny.pt", Path("bundles", name), "A tiny network")


def record_outputs(image):
    outputs = {}
    for name in TINY:
        if name == "spe_dnr":
            network = load_network(find_bundle(Path("bundles", name)))
            patches = network.extract(image[0, 0], torch.tensor([[8.0, 30, 40], [5.5, 20, 70]]))
            outputs[name] = network(patches).detach().numpy()
            continue
        config = f"bundles/{name}/configs/inference.json"
        folders = {"dataset_dir": "data/cell.tif", "output_dir": f"scratch/{name}_maps"}
        monai.bundle.run("inference", config_file=config, **folders)
        found = nm.read_stack(f"scratch/{name}_maps/cell_foreground.tif").data
        outputs[name] = np.asarray(found)[:, ::2, ::2].astype(np.float16)
    np.savez(Path("outputs.npz"), **outputs)


def stop_job(function, folder):
    def progress(share):
        if len(list(Path(folder).glob("*/blocks-*/*/*.npy"))) >= 2:
            stop()

    options = {"model": Path("bundles/default"), "block": (48, 32, 16), "work_dir": folder}
    with contextlib.suppress(Stopped):
        function("data/cell.tif", progress=progress, **options)


def stop_training():
    for name, data in {"default": None, "vcv_rl": None, "ddeep3m": "unlabelled"}.items():
        with contextlib.suppress(Stopped):
            run_training(Path("bundles", name), f"runs/{name}", stop, dataset_dir=data)
    with contextlib.suppress(Stopped):
        model = Path("bundles/default")
        nm.finetune("data", "tuned", model=model, epochs=2, steps_per_epoch=2, on_epoch=stop)

    def progress(share):
        if Path("adapted.partial/loop.json").exists():
            stop()

    with contextlib.suppress(Stopped):
        adapting.adapt(["data/cell.tif"], "adapted", minutes=1, model=model, on_progress=progress)


def record():
    cell = nm.simulate((16, 64, 96), seed=1, preset="confocal")
    spacing = (0.25 * cell.z_ratio, 0.25, 0.25)
    for path in ("data/cell.tif", "unlabelled/cell.tif"):
        nm.write_stack(path, cell.image, spacing)
        os.utime(path, (MODIFIED, MODIFIED))
    nm.write_swc(cell.tree, "data/cell.swc")
    image = torch.from_numpy(normalise(cell.image))[None, None]
    labels = tree_to_labels(cell.tree, cell.image.shape, cell.z_ratio, soft=True)
    for name in TINY:
        make_bundle(name, image, torch.from_numpy(labels)[None])
    record_outputs(image)

    tree = nm.trace("data/cell.tif", sensitivity=0.6)
    for units in ("voxel", "um"):
        nm.write_swc(tree, f"swc/{units}.swc", units)
    nm.write_swc(nm.trace("data/cell.tif", model=Path("bundles/default")), "swc/tiny.swc")
    stop_job(nm.trace, "traces")
    with mock.patch("neuron_monai.pipeline.survey.SMALL", 0):
        stop_job(nm.segment, "maps")
    stop_training()
    shutil.rmtree("scratch")
    Path("made_in.txt").write_text(str(Path.cwd()))


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    member.mtime = MODIFIED
    # TensorBoard names its logs after the host.
    return None if "tfevents" in member.name else member


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # The numbers must not depend on whether this processor has bf16.
        with mock.patch("torch.cpu._is_avx512_bf16_supported", lambda: False):
            record()
        with tarfile.open(ARCHIVE, "w:xz") as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path, filter=anonymous)


if __name__ == "__main__":
    main()
