"""The whole loop against a real server on the loopback address, with MONAI Label's own client."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import neuron_monai as nm
from neuron_monai.imaging.labels import tree_to_labels

labelling = pytest.importorskip("monailabel.client.client")
sitk = pytest.importorskip("SimpleITK")

SHAPE = (24, 64, 96)
SPACING = (1.0, 0.5, 0.4)
SLICER = {"result_extension": ".nrrd", "result_dtype": "uint8"}
Refusal = labelling.MONAILabelClientException


@contextmanager
def running(folder, *command):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    log = folder / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", *map(str, command), "--port", str(port)],
            stdout=output,
            stderr=output,
            cwd=folder,
            env=os.environ | {"MONAI_LABEL_SESSION_PATH": str(folder / "sessions")},
        )
    try:
        client = labelling.MONAILabelClient(f"http://127.0.0.1:{port}", str(folder))
        wait_for(lambda: server.poll() is not None or "Uvicorn running" in log.read_text())
        assert f"running on http://127.0.0.1:{port}" in log.read_text(), log.read_text()
        yield client
    finally:
        server.terminate()
        server.wait(60)


def wait_for(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.2)
    pytest.fail("the server did not get there")


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def test_from_a_folder_of_stacks_through_a_correction_to_a_model_that_outlives_the_server(
    tmp_path, bundles
):
    studies, mine = tmp_path / "studies", tmp_path / "mine"
    cell = nm.simulate(SHAPE, seed=1)
    nm.write_stack(studies / "cell.tif", cell.image, SPACING)
    nm.write_stack(studies / "noisy.tiff", nm.simulate(SHAPE, seed=2, preset="noisy").image)
    nm.write_stack(studies / "blank.tif", np.zeros(SHAPE, np.uint8))
    shutil.copytree(bundles / "default", mine)
    shipped = (bundles / "default" / "models" / "model.pt").read_bytes()
    truth = tree_to_labels(cell.tree, SHAPE, cell.z_ratio)[0].astype(np.uint8)

    with running(
        tmp_path, "neuron_monai", "serve", "--studies", studies, "--model", mine
    ) as client:
        trained = {path.parents[1].name for path in bundles.glob("*/models/model.pt")}
        assert set(client.info()["models"]) == trained - {"spe_dnr"} | {"mine"}
        assert set(client.datastore()["objects"]) == {"blank", "cell", "noisy"}

        # The mask lies on the neuron, and on the image that a viewer is given.
        mask, _ = client.infer("default", "cell", dict(SLICER))
        first = voxels(mask)
        assert (Path(mask).suffix, first.shape, first.dtype) == (".nrrd", SHAPE, np.uint8)
        assert 2 * (first & truth).sum() / (first.sum() + truth.sum()) > 0.5
        assert sitk.ReadImage(mask).GetSpacing() == pytest.approx(SPACING[::-1])
        swc, _ = client.infer("default", "cell", {"result_extension": ".swc"})
        assert nm.read_swc(swc).length == pytest.approx(cell.tree.length, rel=0.5)

        # The lab's correction: its masks are fatter.
        corrected = sitk.BinaryDilate(sitk.GetImageFromArray(truth), (2, 2, 1))
        corrected.CopyInformation(sitk.ReadImage(mask))
        sitk.WriteImage(corrected, label := str(tmp_path / "corrected.nii.gz"))
        client.save_label("cell", label)
        saved = nm.read_stack(studies / "labels" / "final" / "cell.nii.gz")
        assert np.array_equal(saved.data, voxels(label))
        offered = client.next_sample("uncertainty", {"model": "default"})
        assert offered["id"] == "noisy"
        assert np.array_equal(voxels(offered["path"]), nm.read_stack(studies / "noisy.tiff").data)

        # Bad uploads are refused with a reason, and the saved label stays.
        (junk := tmp_path / "junk.nii.gz").write_bytes(b"not an image")
        sitk.WriteImage(sitk.GetImageFromArray(truth.T), swapped := str(tmp_path / "swapped.nrrd"))
        for attempt, reason in [
            (lambda: client.save_label("cell", str(junk)), "400"),
            (lambda: client.save_label("cell", swapped), "400.*own grid"),
            (lambda: client.save_label("absent", label), "404.*no such stack"),
            (lambda: client.upload_image(str(junk), "junk"), "400"),
            (lambda: client.upload_image(str(studies / "noisy.tiff"), "cell"), "400.*already"),
            (lambda: client.infer("default", "", {}, file=str(junk)), "400"),
            (lambda: client.infer("absent", "cell", {}), "404.*no such model"),
        ]:
            with pytest.raises(Refusal, match=reason):
                attempt()
        assert set(client.datastore()["objects"]) == {"blank", "cell", "noisy"}

        def train(**options):
            client.train_start("default", {"max_epochs": 1, "steps_per_epoch": 2, **options})
            wait_for(lambda: client.train_status()["status"] in ("DONE", "ERROR"))
            assert client.train_status()["status"] == "DONE", client.train_status()["details"]
            return client.info()["train_stats"]["default"]

        # A model that traces no better is not adopted, unless the user insists.
        stats = train(learning_rate=0.2)
        assert not stats["adopted"] and "Nothing clearly beat" in stats["verdict"]
        assert not client.infer("default", "cell", dict(SLICER))[1]["fine_tuned"]
        assert train(learning_rate=2e-3, keep_trained=True)["adopted"]
        mask, details = client.infer("default", "cell", dict(SLICER))
        second = voxels(mask)
        assert details["fine_tuned"]
        assert not np.array_equal(first, second)
        assert np.array_equal(voxels(client.infer("mine", "cell", dict(SLICER))[0]), first)

    # A copy, because MONAI Label writes its logs into the app folder.
    app = shutil.copytree(Path(nm.__file__).with_name("label_app"), tmp_path / "app")
    start = ("monailabel.main", "start_server", "--host", "127.0.0.1", "--app", app)
    with running(tmp_path, *start, "--studies", studies) as client:
        assert np.array_equal(voxels(client.download_label("cell", "final")), voxels(label))
        assert np.array_equal(voxels(client.infer("default", "cell", dict(SLICER))[0]), second)
    assert (bundles / "default" / "models" / "model.pt").read_bytes() == shipped
