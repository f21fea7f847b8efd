import os
import socket
import subprocess
import sys

from click.testing import CliRunner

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
