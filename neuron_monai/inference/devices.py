"""Which hardware runs a network. torch is imported only if there may be a GPU to ask about."""

import functools
import os
import re
import sys
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from neuron_monai.errors import NeuronError, NeuronWarning

_NAME = re.compile(r"auto|cpu|mps|cuda(:(0|[1-9][0-9]*))?")
#: One of these exists where there is a driver: NVIDIA's on Linux, WSL and Windows, or AMD's.
_DRIVERS = ("/dev/nvidiactl", "/dev/dxg", r"${SystemRoot}\System32\nvcuda.dll", "/dev/kfd")
NO_MEMORY = "out of memory, even in small passes"
_MEMORY_SIGNS = ("out of memory", "alloc_failed", "invalid buffer size", "unable to find an engine")
_KERNEL_SIGNS = ("not supported on mps", "no kernel image", "busy or unavailable")
_threads: int | None = None

T = TypeVar("T")


def check_device(device: Any) -> str:
    """The name of a device, as a string or as torch's, if it is well formed."""
    name = str(device).strip().lower()
    if not _NAME.fullmatch(name):
        raise NeuronError(f"{device!r} is not a device; give auto, cpu, cuda, cuda:N or mps")
    return name


def choose_device(device: Any = "auto") -> str:
    """The device that is meant, if it is there. "auto" is a CUDA GPU, or else the CPU."""
    name = check_device(device)
    if name == "auto":
        return "cuda" if gpu_count() else "cpu"
    if name == "mps":
        import torch

        if not torch.backends.mps.is_available():
            raise NeuronError("mps: torch finds no Apple GPU on this machine; pass --device cpu")
    elif name != "cpu":
        count = gpu_count()
        if not count:
            raise NeuronError(
                f"{name}: torch finds no CUDA GPU; check the driver, CUDA_VISIBLE_DEVICES and "
                "that torch is a CUDA build, or pass --device cpu"
            )
        if int(name.partition(":")[2] or 0) >= count:
            there = ", ".join(f"cuda:{index}" for index in range(count))
            raise NeuronError(f"{name}: there is no such GPU; give one of {there}, or cpu")
    return name


def gpu_count() -> int:
    """How many CUDA GPUs torch can use."""
    if "torch" not in sys.modules and not _may_have_gpu():
        return 0
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def _may_have_gpu() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    if not any(os.path.exists(os.path.expandvars(driver)) for driver in _DRIVERS):
        return False
    spec = find_spec("torch")
    try:
        return "+cpu" not in Path((spec and spec.origin) or "").with_name("version.py").read_text()
    except (OSError, ValueError):
        return True


@functools.cache
def has_matrix_units() -> bool:
    """Whether the CPU multiplies bf16 matrices in hardware (Intel's AMX), which torch can use."""
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
            return "amx_bf16" in next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return False


def cpu_threads() -> int:
    """The threads for a network: as set, or OMP_NUM_THREADS, or every core that we may use."""
    if _threads:
        return _threads
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def set_cpu_threads(count: int) -> None:
    """Give both runtimes this many threads, without importing either."""
    global _threads
    _threads = count


def share_threads_with_torch() -> None:
    """Pass on what `set_cpu_threads` was told. Otherwise torch keeps its own setting."""
    import torch

    if _threads and torch.get_num_threads() != _threads:
        torch.set_num_threads(_threads)


def free_bytes(device: Any) -> int:
    """The memory that torch can still use on a GPU."""
    import torch

    if device.type == "mps":
        return int(torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(torch.cuda.mem_get_info(device)[0] + spare)


def release_memory(device: Any) -> None:
    """Hand back what torch keeps of a GPU's memory for later."""
    import torch

    (torch.mps if device.type == "mps" else torch.cuda).empty_cache()


def on_device_or_cpu(work: Callable[[str], T], device: Any) -> T:
    """What `work` gives on a device; or on the CPU, with a warning, if a GPU cannot do it."""
    name = choose_device(device)
    try:
        return work(name)
    except RuntimeError as error:
        cause = gpu_shortcoming(error)
        if name == "cpu" or cause is None:
            raise
    warn_of_leaving(name, "out of memory" if cause == NO_MEMORY else cause)
    return work("cpu")


def warn_of_leaving(device: Any, cause: str) -> None:
    """Say that the CPU takes over from a GPU."""
    message = f"{device}: {cause}; going on with the CPU, which is slower"
    warnings.warn(message, NeuronWarning, stacklevel=3)


def gpu_shortcoming(error: RuntimeError) -> str | None:
    """What a GPU lacks, if that is why torch raised `error`, and None for any other fault."""
    text = str(error).lower()
    if any(sign in text for sign in _MEMORY_SIGNS):
        return NO_MEMORY
    if isinstance(error, NotImplementedError) or any(sign in text for sign in _KERNEL_SIGNS):
        return f"cannot run this network ({(str(error).splitlines() or ['no kernel'])[0][:100]})"
    return None
