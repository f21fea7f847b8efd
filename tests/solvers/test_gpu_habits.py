"""What users of GPUs do with a layer, as far as a CPU can show it."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcurv as tc
from tests.helpers import fake_cuda
from tests.solvers.cases import PLAIN, over, smoothed


class Record(TorchDispatchMode):
    """The operations, and those that copy from the host."""

    def __init__(self):
        super().__init__()
        self.operations, self.uploads = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        name, made = (
            func.__name__.split(".")[0],
            [x for x in tree_leaves(result) if torch.is_tensor(x)],
        )
        given = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        self.operations.append((name, [(x.shape, x.dtype) for x in made]))
        # A scalar on the host goes along as a kernel's argument, unless it is copied.
        from_host = any(x.is_cpu and (x.ndim or "copy" in name) for x in given)
        if any(x.is_cuda for x in made) and (from_host or name == "lift_fresh"):
            self.uploads.append(name)
        return result


@over(PLAIN)
def test_a_call_could_be_captured_in_a_cuda_graph(case):
    """A capture forbids uploads, waits, and work that changes between calls.

    Fake tensors have no values, so a wait would raise.
    """
    with fake_cuda():
        # Scalar parameters may stay on the host, but the weights of a prior may not.
        with torch.device("cuda" if case.kind is tc.LearnedCurvature else "cpu"):
            layer = case(1, learnable=case.names[0])
        f = torch.rand(2, 1, 8, 6, device="cuda")
        extras, calls = {} if case.kind.segments else smoothed(f), [Record(), Record()]
        for record in calls:
            with record:
                layer(f, **extras)
        with Record() as control:
            torch.ones(()).to(f)
    assert calls[0].operations == calls[1].operations
    assert not calls[0].uploads and control.uploads


def test_a_denoiser_heeds_cudas_autocast():
    denoiser = tc.Denoiser()
    with fake_cuda(), Record() as record:
        torch.set_autocast_enabled("cuda", True)
        try:
            u = denoiser(torch.rand(1, 1, 16, 16, device="cuda"), 0.1)
        finally:
            torch.set_autocast_enabled("cuda", False)
    kinds = [made[0][1] for name, made in record.operations if name == "convolution"]
    assert u.dtype == torch.float32 and kinds.count(torch.float16) > len(kinds) / 2


def test_a_denoiser_compiles_in_float64():
    torch.compiler.reset()
    denoiser, x = tc.Denoiser(), torch.rand(1, 1, 16, 16).double()
    compiled = torch.compile(denoiser, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x, 0.1), denoiser(x, 0.1))


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_default_ddp_takes_a_profiled_denoiser_on_grey_images(one_rank):
    denoiser = tc.Denoiser(tc.CurvNet(width=4, num_iters=1, profiled=True))
    wrapped = torch.nn.parallel.DistributedDataParallel(denoiser)
    for _ in range(2):
        wrapped(torch.rand(2, 1, 16, 16), 0.1).sum().backward()
    assert all(p.grad is not None for p in denoiser.parameters())


def test_fsdp2_takes_a_model_whose_solver_it_ignores(one_rank):
    from torch.distributed.fsdp import fully_shard

    layer = tc.TotalVariation(num_iters=2, learnable=True)
    model = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), layer)
    mesh = dist.device_mesh.init_device_mesh("cpu", (1,))
    fully_shard(model, mesh=mesh, ignored_params=set(layer.parameters()))
    model(torch.rand(1, 1, 8, 8)).square().sum().backward()
    assert all(p.grad is not None for p in model.parameters())


@pytest.mark.slow
def test_the_triton_kernels_agree_with_eager_code():
    pytest.importorskip("triton")
    line = (
        sys.executable,
        "-m",
        "scripts.check_triton",
        "ElasticaSplitting",
        "--boundaries",
        "neumann",
    )
    done = subprocess.run(line, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_the_probe_does_not_overflow_as_a_triton_kernel(tmp_path):
    pytest.importorskip("triton")
    program = f"""
from scripts.check_triton import use_the_interpreter
use_the_interpreter({str(tmp_path)!r})
import torch
from torchcurv.data._probing import probe
x = torch.rand(2, 1, 9, 11)
torch.testing.assert_close(torch.compile(probe, dynamic=True)(x), probe(x))
"""
    line = sys.executable, "-c", program
    done = subprocess.run(line, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
