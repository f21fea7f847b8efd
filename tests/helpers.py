import os
import socket
import subprocess
import sys
from unittest import mock

import pytest
import torch
from click.testing import CliRunner
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchcurv.cli._main import main


class near:
    """``x == near(y, rel=..., abs=...)``, for floats and one-element tensors."""

    __array_ufunc__ = None

    def __init__(self, value, rel=1e-6, abs=0.0):
        self.value, self.margin = float(value), abs or rel * float(value).__abs__()

    def __eq__(self, other):
        return abs(float(other) - self.value) <= self.margin

    def __repr__(self):
        return f"{self.value} ± {self.margin:.2g}"


def command(*arguments, status=0):
    """Run ``torchcurv`` in this process, and return what it printed."""
    result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def two_ranks(*arguments):
    """Run ``torchcurv`` under torchrun, on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "torchcurv"]
    env = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    line = [*launcher, *map(str, arguments), "--device", "cpu"]
    return subprocess.run(line, env=env, capture_output=True, text=True, timeout=180)


def fake_cuda():
    """A mode in which CUDA tensors have shapes but no values."""
    try:
        with FakeTensorMode():
            torch.empty(2, device="cuda")[:, None]
    except RuntimeError:
        pytest.skip("this build of torch cannot index a fake CUDA tensor without a driver")
    return FakeTensorMode()


def partly_flat(x):
    """With a black area and a grey one, where only a guard keeps a slope's length off zero."""
    x = x.clone()
    x[..., : x.shape[-2] // 4, :], x[..., -x.shape[-2] // 4 :, :] = 0, 0.25
    return x


def through_onnx(module, examples, inputs, any_size=True):
    """Export on ``examples`` with the first one's height and width free, and run on ``inputs``."""
    import onnxruntime

    free = dict.fromkeys((examples[0].ndim - 2, examples[0].ndim - 1), torch.export.Dim.DYNAMIC)
    shapes = (free, *[None] * (len(examples) - 1)) if any_size else None
    with torch.backends.mkldnn.flags(enabled=torch.__version__ >= "2.14", allow_tf32=None):
        program = torch.onnx.export(
            module.eval(), tuple(examples), dynamic_shapes=shapes, verbose=False
        )
    session = onnxruntime.InferenceSession(
        program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    return torch.from_numpy(session.run(None, feed)[0])


class Count(TorchDispatchMode):
    """Counts operations, and those among them that would wait for a device."""

    _WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "is_nonzero", "equal", "_linalg")

    def __init__(self):
        super().__init__()
        self.operations = self.waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__.split(".")[0]
        masks = args[1] if name == "index" else ()
        self.operations += 1
        self.waits += name.startswith(self._WAITS) or any(
            getattr(m, "dtype", 0) == torch.bool for m in masks
        )
        return func(*args, **(kwargs or {}))

    def __enter__(self):
        real = torch.Tensor.tolist

        def tolist(tensor):
            self.waits += 1
            return real(tensor)

        self._patch = mock.patch.object(torch.Tensor, "tolist", tolist)
        self._patch.start()
        return super().__enter__()

    def __exit__(self, *details):
        self._patch.stop()
        return super().__exit__(*details)
