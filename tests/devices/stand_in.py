"""A device called "gpu" that lives in host memory, refuses to mix with the CPU as CUDA does, and counts its work.

It cannot show time, cuDNN or TF32, and it has no `torch.Generator`. Installing it changes the process for good: torch
then reports an accelerator, and autograd starts a thread for it. So it belongs in a process of its own.
"""

import contextlib
import ctypes
import hashlib
import os
import shutil
import subprocess
import tempfile
import types
from pathlib import Path
from typing import NamedTuple

import torch

SOURCE = Path(__file__).with_suffix(".cpp")


class Work(NamedTuple):
    operations: int  # launches on the device; views cost none
    waits: int  # times that the host needed a value from the device
    uploads: int  # copies from the host
    bytes_to_host: int
    float64_share: float  # of the floating-point values that operations worked on
    peak_bytes: int  # the most memory in use, beyond what was in use at the start
    kept_bytes: int  # the same at the end


class Counters(ctypes.Structure):
    """The struct of the same name in stand_in.cpp."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in (
            *("operations", "waits", "uploads", "bytes_to_host"),
            *("float64_values", "float_values", "bytes_held", "most_bytes_held"),
        )
    )


class StandIn:
    """Installs the device. A process can do so only once."""

    def __init__(self):
        path = built_library()
        torch.ops.load_library(path)
        torch.utils.rename_privateuse1_backend("gpu")
        torch._register_device_module("gpu", _device_module())
        # Torch keeps these registrations only while the object lives.
        self._operators = torch.library.Library("aten", "IMPL")
        self._operators.impl("convolution_overrideable", _convolution, "PrivateUse1")
        self._operators.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
        self._counters = Counters.in_dll(ctypes.CDLL(str(path)), "counters")
        self.device = torch.device("gpu:0")
        self.start_counting()

    def start_counting(self):
        self._held_at_start = self._counters.bytes_held
        for name, _ in Counters._fields_:
            setattr(self._counters, name, self._held_at_start if name.endswith("held") else 0)

    def work(self):
        """What has been done since `start_counting`."""
        counted = self._counters
        return Work(
            counted.operations,
            counted.waits,
            counted.uploads,
            counted.bytes_to_host,
            float64_share=counted.float64_values / max(counted.float_values, 1),
            peak_bytes=counted.most_bytes_held - self._held_at_start,
            kept_bytes=counted.bytes_held - self._held_at_start,
        )


def compiler():
    """The path of the C++ compiler, or `None`."""
    return shutil.which(os.environ.get("CXX", "c++"))


def built_library():
    """The compiled device, from the user's cache folder if it has been built for this source and this torch."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchquant-tests"
    digest = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:16]
    library = cache / f"stand_in-{torch.__version__}-{digest}.so"
    if library.exists():
        return library
    cache.mkdir(parents=True, exist_ok=True)
    root = Path(torch.__file__).parent
    options = ["-std=c++20", "-shared", "-fPIC", f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"]
    against_torch = [f"-I{root / 'include'}", f"-L{root / 'lib'}", "-lc10", "-ltorch_cpu"]
    # Renaming is atomic, so two processes may build at once and neither can load half a file.
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        draft = Path(folder) / library.name
        subprocess.run([compiler() or "c++", *options, SOURCE, "-o", draft, *against_torch], check=True)
        draft.replace(library)
    return library


def _device_module():
    """What `torch.cuda` is to CUDA."""
    module = types.ModuleType("gpu")
    module.is_available = module.is_initialized = lambda: True
    module.device_count = lambda: 1
    module.current_device = lambda: 0
    module.device = lambda index: contextlib.nullcontext()
    module._is_in_bad_fork = lambda: False
    module.manual_seed_all = module.set_rng_state = lambda *arguments: None
    module.get_rng_state = lambda index=0: torch.zeros(1)
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    return module


# Torch has no fallback for convolutions. Unlike the fallback's copies, those made here are counted.


def _convolution(x, weight, bias, *settings):
    return torch.convolution(x.cpu(), weight.cpu(), None if bias is None else bias.cpu(), *settings).to(x.device)


def _convolution_backward(gradient, x, weight, *settings):
    on_cpu = gradient.cpu(), x.cpu(), weight.cpu()
    results = torch.ops.aten.convolution_backward(*on_cpu, [len(weight)], *settings[:-1], [True] * 3)
    return tuple(result.to(x.device) for result in results)
