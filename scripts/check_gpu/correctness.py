"""Every solver, network and task on the device against the CPU, with its gradients."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

import torchcurv as tc

from .runner import Check, Setup, Stage, Table
from .subjects import SOLVERS, TASKS, noisy, scan

TABLE = Table("Error against the CPU, over the norm", ("result", "gradient", "weights' gradient"))
_FUSED_ON_A_CPU = ("TotalVariation",)  # Each takes a minute to compile there.


class Limits(NamedTuple):
    result: float
    gradient: float


# A solver differs by float32's rounding. A GPU rounds a network's convolutions to ten bits, and
# autocast to as few as seven. Each limit is four times or more what emulating that gives on a CPU.
EXACT, ROUNDED, COARSE = Limits(1e-4, 0.01), Limits(1e-3, 0.1), Limits(8e-3, 0.4)


class Call(nn.Module):
    """A function of one tensor, with the module whose weights it uses."""

    def __init__(self, function: Callable[..., Tensor], module: nn.Module | None = None) -> None:
        super().__init__()
        self.function, self.module = function, module

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x) if self.module is None else self.function(self.module, x)


class Case(NamedTuple):
    build: Callable[[bool], Call]
    """Takes ``fused``."""
    limits: Limits
    is_layer: bool
    """Only a layer can be captured in a graph. A task reads its input to check it."""
    channels: int = 1
    size: tuple[int, ...] | None = None


def _solver(kind: Any, call: Callable[..., Tensor] = lambda m, x: m(x), **options: Any) -> Case:
    def build(fused: bool) -> Call:
        return Call(call, kind(num_iters=3, learnable=True, fused=fused, **options))

    return Case(build, ROUNDED if kind is tc.LearnedCurvature else EXACT, True)


def _network(make: Callable[..., nn.Module], call: Callable[..., Tensor]) -> Case:
    return Case(lambda fused: Call(call, make(fused=fused).requires_grad_()), ROUNDED, True)


def _task(task: Callable[..., Tensor], **options: Any) -> Case:
    return Case(lambda fused: Call(partial(task, fused=fused, **options)), ROUNDED, False)


def _with_level(model: nn.Module, x: Tensor) -> Tensor:
    return model(x, 0.04)


def _through_operator(layer: nn.Module, x: Tensor) -> Tensor:
    y, operator = scan(x)
    return layer(y, operator=operator)


def _denoiser(fused: bool) -> nn.Module:
    return tc.Denoiser(tc.CurvNet.pretrained(profiled=True, fused=fused))


CASES = {
    **{name: _solver(kind) for name, kind in SOLVERS.items()},
    "TotalVariation, periodic": _solver(tc.TotalVariation, boundary="periodic"),
    "TotalVariation, with an operator": _solver(tc.TotalVariation, _through_operator),
    "ElasticaSplitting, on a volume": _solver(tc.ElasticaSplitting, spatial_dims=3)._replace(
        size=(6, 20, 24)
    ),
    "CurvNet": _network(tc.CurvNet.pretrained, _with_level),
    "Denoiser, in colour": _network(_denoiser, _with_level)._replace(channels=3),
    "Reconstructor": _network(tc.Reconstructor.pretrained, _through_operator),
    **{name: _task(task) for name, task in TASKS.items()},
    "denoise, in tiles": _task(tc.denoise, tile=128)._replace(channels=3, size=(48, 203)),
    "denoise, on a volume": _task(tc.denoise)._replace(size=(4, 32, 36)),
}


def _input(case: Case, setup: Setup, seed: int = 0) -> Tensor:
    count, size = (1, (32, 36)) if setup.is_small else (2, (75, 96))
    return noisy(count, case.channels, *(case.size or size), seed=seed)


def _evaluated(call: nn.Module, x: Tensor, around: Sequence[Any] = ()) -> list[Tensor | None]:
    """The result, and the gradients of a smooth loss in the input and in the weights."""
    x, weights = x.clone().requires_grad_(), [p for p in call.parameters() if p.requires_grad]
    with contextlib.ExitStack() as contexts:
        for context in around:
            contexts.enter_context(context())
        u = call(x)
    if (u.device, u.dtype) != (x.device, x.dtype):
        raise AssertionError(f"the result is {u.dtype} on {u.device}")
    slopes = torch.autograd.grad(u.square().sum(), (x, *weights), materialize_grads=True)
    joined = torch.cat([slope.flatten() for slope in slopes[1:]]).cpu() if weights else None
    return [u.detach().cpu(), slopes[0].cpu(), joined]


@functools.cache
def _on_the_cpu(name: str, setup: Setup) -> list[Tensor | None]:
    return _evaluated(CASES[name].build(False), _input(CASES[name], setup))


class _NoReading(TorchFunctionMode):
    """A CPU has no graphs, so it stands in for a capture by refusing to read a tensor's value."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.item, Tensor.tolist, Tensor.__bool__, Tensor.__float__, Tensor.__int__):
            raise AssertionError(f"a CUDA graph cannot capture {func.__name__}")
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def _deterministic() -> Iterator[None]:
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def _on_the_device(case: Case, mode: str, setup: Setup) -> list[Tensor | None]:
    """The mode is one word, or several that hold at once."""
    call, x = case.build(mode == "fused").to(setup.device), _input(case, setup).to(setup.device)
    around: list[Any] = []
    if "float16" in mode:
        dtype = torch.bfloat16 if "bfloat16" in mode else torch.float16
        around.append(partial(torch.autocast, setup.device, dtype))
    if "graph" in mode and setup.is_small:
        around.append(_NoReading)
    elif "graph" in mode:  # Both passes are captured on one input, and replayed on another.
        other = _input(case, setup, seed=1).to(setup.device).requires_grad_()
        call = torch.cuda.make_graphed_callables(call, (other,), allow_unused_input=True)
    with _deterministic() if "deterministic" in mode else contextlib.nullcontext():
        found = _evaluated(call, x, around)
        if mode == "deterministic":
            torch.testing.assert_close(_evaluated(call, x), found, rtol=0, atol=0)
    return found


def compare(name: str, mode: str, setup: Setup) -> list[object]:
    case = CASES[name]
    limits = COARSE if "float" in mode and case.limits != EXACT else case.limits
    pairs = zip(_on_the_device(case, mode, setup), _on_the_cpu(name, setup), strict=True)
    errors = [float((a - b).norm() / (b.norm() + 1e-12)) for a, b in pairs if b is not None]
    if not (errors[0] <= limits.result and all(e <= limits.gradient for e in errors[1:])):
        raise AssertionError(f"the errors {', '.join(f'{e:.2g}' for e in errors)} pass {limits}")
    return [*errors, ""][:3]


def _modes(name: str, setup: Setup) -> list[str]:
    """A rehearsal saves time on all but the plain solvers by trying the modes at once."""
    case = CASES[name]
    modes = ["bfloat16", "deterministic", *["graph"] * case.is_layer]
    if not setup.is_small:
        return ["eager", "float16", *modes]
    return ["eager", *modes] if case.limits == EXACT else [", ".join(modes)]


def stages(setup: Setup) -> list[Stage]:
    pairs = [(name, mode) for name in CASES for mode in _modes(name, setup)]
    fused = [(name, "fused") for name in (_FUSED_ON_A_CPU if setup.is_small else CASES)]
    # On a GPU the fused checks come last, so that the others are done whatever compiling takes.
    pairs = fused + pairs if setup.is_small else pairs + fused
    checks = [Check(TABLE, f"{name}: {mode}", partial(compare, name, mode)) for name, mode in pairs]
    return [Stage(checks, setup.workers)]
