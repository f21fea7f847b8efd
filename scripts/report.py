"""What the benchmark and the reproductions share: data, timing and printed tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchcurv as tc


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{c:.2f}" if isinstance(c, float) else str(c) for c in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def seconds(function: Callable[[], object]) -> float:
    """One call, including whatever it left queued on a GPU."""
    start = time.perf_counter()
    function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def fastest(*functions: Callable[[], object], budget: float = 1.0, rounds: int = 2) -> list[float]:
    """The best time of each, taken in turns so that a slow spell of the machine hits all alike."""
    times: list[list[float]] = [[] for _ in functions]
    while len(times[0]) < rounds or sum(map(sum, times)) < budget:
        for function, taken in zip(functions, times, strict=True):
            taken.append(seconds(function))
    return [min(taken) for taken in times]


class Kernels(TorchDispatchMode):
    """Counts the operations that would each launch a kernel on a GPU."""

    count = 0

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True  # Otherwise compiled code runs eagerly under it.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_free = op.__name__.startswith(
            ("empty", "new_empty", "_unsafe_view", "lift", "_reinterpret")
        )
        result = op(*args, **(kwargs or {}))
        is_on_host = isinstance(result, (torch.dtype, int, float))  # A type, or a number read.
        self.count += not (op.is_view or is_free or is_on_host)
        return result


def set12(data: Path) -> list[Tensor]:
    paths = sorted((data / "set12").glob("*.png"))
    if len(paths) != 12:
        raise SystemExit(f"--data {data} must hold set12/01.png to set12/12.png")
    return [tc.io.read(path).pixels for path in paths]


def with_noise(images: Sequence[Tensor], sigma: float) -> list[Tensor]:
    return [tc.noise.gaussian(image, sigma, seed=index) for index, image in enumerate(images)]


def real_pairs(data: Path, name: str) -> tuple[list[Tensor], list[Tensor]]:
    """The single exposures of a set in ``real/``, and their references."""
    paths = sorted((data / "real" / name).glob("*.noisy.*"))
    if not paths:
        raise SystemExit(f"--data {data} must hold real/{name}/NAME.noisy.* and NAME.clean.*")
    references = (path.with_name(path.name.replace(".noisy.", ".clean.")) for path in paths)
    return [tc.io.read(p).pixels for p in paths], [tc.io.read(p).pixels for p in references]
