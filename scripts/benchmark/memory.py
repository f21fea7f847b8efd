"""Peak memory, from the allocator's own events."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate

import torch
from torch.profiler import ProfilerActivity, profile

from ..report import table
from .solvers import chosen, noisy, training_step
from .tasks import TASKS


def peak_bytes(function: Callable[[], object], device: torch.device) -> int:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return torch.cuda.max_memory_allocated() - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))


def report(args: Namespace) -> None:
    x = noisy((1, 1, 128, 128), args.device)

    def images(function: Callable[[], object], like: torch.Tensor = x) -> int:
        return round(peak_bytes(function, args.device) / like.nbytes)

    def rows() -> Iterator[tuple[object, ...]]:
        for name, kind, _ in chosen(args):
            kind(num_iters=1)(x)
            inference = [images(partial(kind(num_iters=n), x)) for n in (10, 100)]
            layers = (kind(num_iters=100, learnable=True, checkpoint=on) for on in (False, True))
            plain, saved = (images(partial(training_step, layer, x)) for layer in layers)
            fixed = (kind(num_iters=n, learnable=True, implicit=True) for n in (10, 100))
            implicit = [images(partial(training_step, layer, x)) for layer in fixed]
            yield name, *inference, plain, saved, *implicit

    header = (
        "solver",
        "inference, 10 iterations",
        "100",
        "training, 100",
        "with checkpoint",
        "implicit, 10",
        "100",
    )
    table("Peak memory, in copies of the input", header, rows())
    large = noisy((1, 1, 512, 512), args.device)
    peaks = ((name, images(partial(task, large), large)) for name, task in TASKS.items())
    table("Peak memory of the tasks on one tile, in copies of the input", ("task", "peak"), peaks)
