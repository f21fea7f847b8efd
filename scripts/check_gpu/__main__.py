"""Check and measure the library on a GPU. It needs no network, and no install.

The part "correctness" holds each solver, network and task to the CPU's results and gradients:
eager, fused, under autocast, deterministic, and for layers in a CUDA graph. "training" gives steps
a second and the device's load for each recipe but the ablations, and resumes on another device.
"speed" times each solver's iteration, each task beside DnCNN's shape and TV, and the command line.

Each part writes PART.md and PART.log as it goes, goes on past a failure, and ends within its time.
The exit status is 1 if a check failed or was not reached.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import torch

from . import correctness, speed, training
from .runner import Setup, run_part

PARTS = {"correctness": correctness.stages, "training": training.stages, "speed": speed.stages}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check-gpu", description=__doc__)
    add = parser.add_argument
    add("part", nargs="?", choices=PARTS, help="by default all, one after another")
    add("-o", "--output", type=Path, required=True, help="a folder for the tables and logs")
    add("--device", choices=("cuda", "cpu"), default="cuda", help="cpu: small sizes, only TV fused")
    add("--data", type=Path, help="a folder of pictures to denoise, in place of the sample")
    add("--only", type=re.compile, default="", help="a pattern for the names of the checks to run")
    add("--minutes", type=float, default=7.5, help="the time that each part may take")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device; --device cpu runs the checks at small sizes")
    if args.data and not args.data.is_dir():
        parser.error(f"--data {args.data} is not a folder")
    args.output.mkdir(parents=True, exist_ok=True)
    outcomes: list[bool] = []
    with tempfile.TemporaryDirectory() as scratch:
        setup = Setup(args.device, Path(scratch), args.data)
        for name in [args.part] if args.part else PARTS:
            stages = [stage.only(args.only) for stage in PARTS[name](setup)]
            outcomes += run_part(name, stages, setup, args.output, 60 * args.minutes)
    print(f"{sum(outcomes)} of {len(outcomes)} checks passed; see {args.output}")
    sys.exit(not (outcomes and all(outcomes)))


if __name__ == "__main__":
    main()
