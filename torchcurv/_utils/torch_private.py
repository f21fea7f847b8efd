"""Every private name of torch that the package uses, with the reason that no public one serves.

Each is looked up when it is called, so its loss in a later torch cannot stop an import.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor


def in_func_transform() -> bool:
    """No public function says whether ``torch.func`` or forward-mode autograd is at work."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def is_vectorised_gradient(x: Tensor) -> bool:
    """``jacobian(vectorize=True)`` batches its gradients in a way that the above misses."""
    return torch._C._functorch.is_legacy_batchedtensor(x)


def in_backward_pass() -> bool:
    """A checkpoint does not tell the function that it runs again."""
    return torch._C._current_graph_task_id() != -1


def is_fake(x: Tensor) -> bool:
    """A fake tensor claims a real device, and its class is not exported."""
    return isinstance(x, torch._subclasses.FakeTensor)


def with_real_tensors() -> contextlib.AbstractContextManager[Any]:
    """Leaves a fake mode for a while, to work out a constant."""
    return torch._subclasses.fake_tensor.unset_fake_temporarily()


def assume(condition: Any) -> None:
    """Tells an export what holds for a size that the graph computes."""
    torch._check(condition)


def standard_gamma(shape: Tensor, generator: torch.Generator | None) -> Tensor:
    """``torch.distributions.Gamma`` draws from this function, but takes no generator."""
    return torch._standard_gamma(shape, generator)


@functools.cache
def _setters(variants: int) -> tuple[Callable[[], Callable[[], None]], ...]:
    """Each changes a setting and returns how to undo that, in a tenth of the time of ``patch``."""
    from torch._dynamo import config as dynamo
    from torch._functorch import config as autograd
    from torch.fx.experimental import _config as shapes

    return (
        dynamo._make_closure_patcher(recompile_limit=variants),  # type: ignore[attr-defined]
        shapes._make_closure_patcher(use_duck_shape=False),  # type: ignore[attr-defined]
        autograd._make_closure_patcher(donated_buffer=False),  # type: ignore[attr-defined]
    )


@contextlib.contextmanager
def compiler_settings(variants: int) -> Iterator[None]:
    """``torch.compile`` has no argument for any of these. In older torch all threads share them.

    It allows only eight variants of a function. And after a square image, its duck shaping would
    tie the height to the width, and compile again for the next one. And a backward pass would
    overwrite what it has saved, so that a second one could not follow.
    """
    restorers = [change() for change in _setters(variants)]
    try:
        yield
    finally:
        for restore in restorers:
            restore()


def uses_triton(x: Tensor) -> bool:
    """Whether Inductor writes Triton or C++ for ``x``. For a CPU, only its settings say so."""
    from torch._inductor import config

    return not x.is_cpu or config.cpu_backend == "triton"


def keep_saved_tensors(output: Tensor) -> None:
    """Lets the compiled function that made ``output`` be differentiated more than once.

    With the settings above it overwrites nothing, but torch does not record that, and refuses.
    """
    node = (output if output._base is None else output._base).grad_fn
    record = getattr(getattr(node, "_forward_cls", None), "metadata", None)
    if record is not None and getattr(record, "bw_donated_idxs", ()) is None:
        record.bw_donated_idxs = []


def compiler_errors() -> tuple[type[Exception], ...]:
    """What ``torch.compile`` raises when it cannot make code; these have no public base class."""
    from torch._dynamo.exc import BackendCompilerFailed
    from torch._inductor.exc import GPUTooOldForTriton, TritonMissing

    return BackendCompilerFailed, TritonMissing, GPUTooOldForTriton
