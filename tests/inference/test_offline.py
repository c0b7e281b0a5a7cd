"""A plain `trace`, in a process of its own, stays off the network and leaves torch alone."""

import json
import os
import pickle
import subprocess
import sys

import neuron_monai as nm
from neuron_monai.pipeline.models import load_mapper

# The hook sees what Python does. ONNX Runtime's own code is held back by the variable.
WATCHED = """
import json, os, sys

seen = {"network": []}

def watch(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        seen.setdefault("setting", os.environ.get("ORT_DISABLE_TELEMETRY"))
        if seen["setting"] != "1":
            raise ImportError("telemetry is on")
    if event.startswith(("socket.connect", "socket.send", "socket.getaddr", "socket.gethostby")):
        seen["network"].append(event)
        raise OSError("no connection is expected")

sys.addaudithook(watch)
try:
    exec(sys.argv.pop(1))
finally:
    print(json.dumps(seen | {"heavy": sorted({"torch", "monai"} & set(sys.modules))}))
"""


def watched(code, *arguments):
    """What running `code` did. ONNX Runtime is never let in with its telemetry on."""
    env = os.environ | {"ORT_DISABLE_TELEMETRY": "0", "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, "-c", WATCHED, code, *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_trace_opens_no_connection_and_imports_no_torch(tmp_path):
    nm.write_stack(tmp_path / "cell.tif", nm.simulate((16, 64, 64), 0, "confocal").image)
    code = "from neuron_monai.cli import main; main()"
    seen = watched(code, "trace", tmp_path / "cell.tif", "-o", tmp_path)
    assert seen == {"network": [], "setting": "1", "heavy": []}
    assert (tmp_path / "cell.swc").exists()


def test_a_worker_that_is_sent_a_model_has_telemetry_off(tmp_path):
    (tmp_path / "key").write_bytes(pickle.dumps(load_mapper("default").key))
    code = "import pickle; pickle.load(open(sys.argv[1], 'rb')).load()"
    assert watched(code, tmp_path / "key") == {"network": [], "setting": "1", "heavy": []}
