"""Count the kernels that a task would launch on a GPU: ``python -m scripts.count_kernels``.

Eager operations are counted as they are dispatched, and fused ones as Triton's interpreter runs
them. The operator's own are left out. The fused result must also match the eager one.
"""

import argparse
import contextlib
import functools
import importlib
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from .check_triton import use_the_interpreter

TOLERANCE = 5e-3  # Of an image in [0, 1], after some hundred steps of conjugate gradients.
SIDE = 24


def launches(package: Any, task: str, fused: bool) -> tuple[Any, int, int]:
    """The result, the kernels, and the calls of the operator and of its adjoint."""
    import torch
    from triton.runtime.interpreter import GridExecutor

    from torchcurv.training._operators import radon

    from . import scenes
    from .report import Kernels

    counter, calls = Kernels(), mock.Mock()

    def as_one(function: Callable[..., Any], kernels: int) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            before, result = counter.count, function(*args, **kwargs)
            counter.count = before + kernels
            if not kernels:
                calls()
            return result

        return run

    @contextlib.contextmanager
    def as_on_a_gpu() -> Iterator[None]:
        ops = f"{package.__name__}.ops"
        blur = importlib.import_module(f"{ops}._linear").Blur
        with (
            mock.patch(f"{ops}._spectral._prefers_products", lambda *_: False),
            mock.patch.object(GridExecutor, "__call__", as_one(GridExecutor.__call__, 1)),
            mock.patch.multiple(
                blur, __call__=as_one(blur.__call__, 0), adjoint=as_one(blur.adjoint, 0)
            ),
        ):
            yield

    torch.manual_seed(0)
    x, keep = scenes.shapes(SIDE)[None, None], torch.rand(SIDE, SIDE) < 0.4
    if task == "deblur":
        y = package.noise.gaussian(torch.nn.functional.avg_pool2d(x, 3, 1), 0.02)
        call = functools.partial(package.deblur, y, torch.ones(3, 3), fused=fused)
    elif task == "denoise":
        y = package.noise.gaussian(scenes.portrait(True)[None, :, :64, :64], 0.05)
        call = functools.partial(package.denoise, y, fused=fused)
    else:
        views = radon((SIDE, SIDE), torch.arange(12) * torch.pi / 12, "cpu")
        pair = (keep.mul, keep.mul) if task == "mask" else views
        y, pair = package.noise.gaussian(pair[0](x), 0.02), tuple(as_one(f, 0) for f in pair)
        method = {"method": "curvnet"} if task == "CT-curvnet" else {}
        call = functools.partial(package.reconstruct, y, pair, fused=fused, **method)
    with as_on_a_gpu():
        call()
        calls.reset_mock()
        counter.count = 0
        with counter:
            u = call()
    return u, counter.count, calls.call_count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tasks", nargs="*", default=("CT", "CT-curvnet", "mask", "deblur", "denoise")
    )
    parser.add_argument("--against", default="8b8486e", help="the commit to compare with")
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as cache:
        use_the_interpreter(cache)
        import torchcurv as tc

        from .benchmark.release import earlier
        from .report import table

        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*running eagerly")
        for task in args.tasks:
            runs = ((earlier(args), True), (tc, False), (tc, True))
            old, eager, new = (launches(package, task, fused) for package, fused in runs)
            if not (error := float((eager[0] - new[0]).abs().max())) < TOLERANCE:
                sys.exit(f"{task}: the fused result is {error:.1e} from the eager one")
            before, now = (kernels / max(calls, 1) for _, kernels, calls in (old, new))
            rows.append((task, old[1], eager[1], new[1], old[2], new[2], now / before))
    header = "", "before, fused", "eager", "fused", "calls before", "now", "ratio for each call"
    table("Kernels, and calls of the operator", header, rows)


if __name__ == "__main__":
    main()
