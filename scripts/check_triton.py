"""Run the fused solvers as Triton kernels without a GPU: ``python -m scripts.check_triton``.

Inductor writes each stage with the generator that it uses for CUDA, and Triton's interpreter runs
the kernels on a CPU. Results and gradients must match eager ones. It says nothing about speed.
"""

import argparse
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

TOLERANCE = 2e-4  # Of the largest value.


def use_the_interpreter(cache: str) -> None:
    """This must come before Triton is imported, which is why the imports are here."""
    os.environ |= {"TRITON_INTERPRET": "1", "TORCHINDUCTOR_CACHE_DIR": cache}
    import numpy as np
    import torch._inductor.config
    import triton
    from torch._inductor.runtime.triton_helpers import libdevice
    from triton.backends.compiler import GPUTarget
    from triton.runtime.interpreter import TensorHandle

    def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*xs: Any) -> Any:
            values = function(*(x.handle.data if hasattr(x, "handle") else x for x in xs))
            tl, like = triton.language, xs[0]
            kind = tl.int1 if values.dtype == bool else like.dtype
            values = values if values.dtype == bool else values.astype(like.handle.data.dtype)
            block = tl.block_type(kind, like.type.shape) if like.type.is_block() else kind
            return tl.tensor(TensorHandle(values, kind), block)

        return run

    # The interpreter lacks CUDA's library of elementary functions.
    functions: dict[str, Callable[..., Any]] = {"asinh": np.arcsinh, "pow": np.power}
    functions["rsqrt"] = lambda x: 1 / np.sqrt(x)
    for name in ("sqrt", "exp", "log", "log1p", "tanh", "floor", "isnan", "isinf"):
        functions[name] = getattr(np, name)
    for name, function in functions.items():
        setattr(libdevice, name, interpreted(function))

    torch._inductor.config.cpu_backend, torch._inductor.config.compile_threads = "triton", 1
    driver = SimpleNamespace(get_current_target=lambda: GPUTarget("cuda", 80, 32))
    triton.runtime.driver.set_active(driver)
    mock.patch("torch._inductor.runtime.triton_helpers.set_driver_to_cpu").start()


def largest_error(name: str, boundary: str, gradients: bool) -> float:
    import torch

    from torchcurv.solvers import BY_NAME

    f, found = torch.rand(2, 1, 9, 12, generator=torch.Generator().manual_seed(0)), []
    for fused in (False, True):
        layer = BY_NAME[name](num_iters=2, boundary=boundary, learnable=gradients, fused=fused)
        u = layer(x := f.clone().requires_grad_(gradients))
        found.append([u.detach()])
        if gradients:
            slopes = torch.autograd.grad(u.square().sum(), (x, *layer.parameters()))
            found[-1] += [slopes[0], torch.cat([slope.flatten() for slope in slopes[1:]])]
    return max(float((a - b).abs().max() / a.abs().max()) for a, b in zip(*found, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", help="by default all")
    parser.add_argument("--boundaries", nargs="+", default=("neumann", "periodic"))
    parser.add_argument("--forward", action="store_true", help="leave out the gradients")
    args, is_right = parser.parse_args(), True
    with tempfile.TemporaryDirectory() as cache:
        use_the_interpreter(cache)
        from torchcurv.solvers import BY_NAME

        warnings.filterwarnings("error", ".*running eagerly")
        for name in args.solvers or BY_NAME:
            for boundary in args.boundaries:
                error = largest_error(name, boundary, not args.forward)
                print(f"{name}, {boundary}: {error:.1e}", flush=True)
                is_right &= error < TOLERANCE
        files = Path(cache).rglob("*.py")
        kernels = sum(f.read_text("utf-8").count("async_compile.triton(") for f in files)
    print(f"{kernels} Triton kernels")
    sys.exit(not (is_right and kernels))


if __name__ == "__main__":
    main()
