"""Running a bundle's network: its runtimes, devices and tiles."""

import os

# ONNX Runtime reports its use from the moment that it is imported, as it is by MONAI, unless this
# is set. Its own switch comes too late for the first event.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
