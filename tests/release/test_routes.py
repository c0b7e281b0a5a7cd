"""The release's requests, put to a server of our own on the loopback address."""

import socket
import subprocess
import sys
import time

import pytest

import neuron_monai as nm

pytest.importorskip("monailabel")
requests = pytest.importorskip("requests")

ROUTES = {
    "/info/": {"get"},
    "/infer/{model}": {"post"},
    "/train/": {"get", "delete"},
    "/train/{model}": {"post"},
    "/activelearning/{strategy}": {"post"},
    "/datastore/": {"get"},
    "/datastore/image": {"get", "put", "delete"},
    "/datastore/label": {"get", "put", "delete"},
}
MODELS = {"default", "waveunet", "freqsnet", "vcv_rl", "ddeep3m"}


@pytest.fixture
def ask(stored):
    """Send a request to a server on the stored stack, which offers a stored bundle as `mine`."""
    (stored / "bundles" / "default").rename(stored / "mine")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = f"-m neuron_monai serve --studies unlabelled --model mine --port {port}"
    log = stored / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen([sys.executable, *command.split()], stdout=output, stderr=output)
    try:
        while f"running on http://127.0.0.1:{port}" not in log.read_text():
            assert server.poll() is None, log.read_text()
            time.sleep(0.2)
        with requests.Session() as session:
            session.trust_env = False  # A proxy must not see these requests.
            yield lambda method, route, **options: session.request(
                method, f"http://127.0.0.1:{port}{route}", timeout=600, **options
            )
    finally:
        server.terminate()
        server.wait(60)


def test_the_released_routes_answer(ask, stored):
    offered = ask("get", "/openapi.json").json()["paths"]
    assert all(methods <= set(offered[route]) for route, methods in ROUTES.items())
    info = ask("get", "/info/").json()
    assert set(info["models"]) & set(info["trainers"]) >= MODELS | {"mine"}
    settings = {"max_epochs", "steps_per_epoch", "from_original"}
    assert set(info["trainers"]["mine"]["config"]) >= settings
    for strategy in ("random", "uncertainty"):
        answer = ask("post", f"/activelearning/{strategy}", json={"model": "mine"})
        assert answer.json()["id"] == "cell"

    for suffix in (".nii.gz", ".nii", ".nrrd", ".mha", ".tif", ".swc"):
        params = f'{{"result_extension": "{suffix}", "output": "foreground", "sensitivity": 0.5}}'
        answer = ask("post", "/infer/mine?image=cell&output=image", data={"params": params})
        assert answer.status_code == 200, answer.text
        (stored / f"answer{suffix}").write_bytes(answer.content)
    assert nm.read_stack("answer.nii.gz").data.shape == (16, 64, 96)
    assert nm.evaluate("answer.swc", "swc/tiny.swc").mean["f1"] > 0.85

    label = {"label": ("cell.nii.gz", (stored / "answer.nii.gz").read_bytes())}
    assert ask("put", "/datastore/label?image=cell&tag=final", files=label).status_code == 200
    assert ask("get", "/datastore/label?label=cell&tag=final").status_code == 200
    assert ask("post", "/infer/absent?image=cell").status_code == 404
