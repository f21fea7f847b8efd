"""Repeat each paper's experiments: print its figures beside ours, and draw the pictures."""

import argparse
from pathlib import Path

import torch

from . import alpd, bca, bcd, gaussian_curvature, splitting

PAPERS = {
    "splitting": splitting.run,
    "alpd": alpd.run,
    "bcd": bcd.run,
    "gaussian-curvature": gaussian_curvature.run,
    "bca": bca.run,
}

parser = argparse.ArgumentParser("python -m scripts.reproduce", description=__doc__)
parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; by default all")
parser.add_argument(
    "--data", type=Path, required=True, help="the folder that docs/papers.md describes"
)
parser.add_argument("--output", type=Path, default=Path("reproduced"), help="for the pictures")
args = parser.parse_args()
if unknown := set(args.papers) - set(PAPERS):
    parser.error(f"{', '.join(unknown)} is not one of {', '.join(PAPERS)}")
for name in args.papers or PAPERS:
    print(f"\n## {name}")
    torch.manual_seed(0)
    PAPERS[name](args.data, args.output)
