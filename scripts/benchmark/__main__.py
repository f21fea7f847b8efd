"""Speed, memory and quality, each beside a peer in the same run. Prints Markdown tables."""

import argparse
from pathlib import Path

import torch

from . import (
    energy,
    files,
    inverse,
    learning,
    memory,
    published,
    quality,
    real,
    reconstruction,
    release,
    solvers,
    tasks,
    volumes,
)

SECTIONS = {
    "iterations": solvers.iterations,
    "sizes": solvers.sizes,
    "backward": solvers.backward,
    "tv": solvers.tv_race,
    "tasks": tasks.costs,
    "task-sizes": tasks.other_shapes,
    "peers": tasks.against_peers,
    "memory": memory.report,
    "energy-speed": energy.speed,
    "energy-sizes": energy.sizes,
    "energy-memory": energy.memory,
    "stack": reconstruction.stack,
    "files": files.report,
    "dicom": files.dicom,
    "volume-tv": volumes.tv_race,
    "roundness": volumes.roundness,
    "large-volumes": volumes.large,
    "release-layers": release.layers,
    "release-speed": release.speed,
}
NEED_DATA = {
    "real": real.real_noise,
    "harm": real.harm,
    "denoising": quality.denoising,
    "curvnet": quality.curvnet,
    "restoration": quality.restoration,
    "brain": volumes.brain,
    "inverse": inverse.solvers,
    "inverse-keywords": inverse.keywords,
    "inverse-convergence": inverse.convergence,
    "reconstruct": reconstruction.reconstruct,
    "deconvolution": reconstruction.deconvolution,
    "photons": reconstruction.photons,
    "bsd68": published.bsd68,
    "chest": published.chest,
    "adapt": published.adaptation,
    "energy-cost": energy.cost,
    "energy-ablation": energy.ablation,
    "energy-tasks": energy.other_tasks,
    "faults": reconstruction.faults,
    "gradients": learning.gradients,
    "grid-search": learning.grid_search,
    "noise2noise": learning.noise2noise,
    "release-inverse": inverse.against_release,
    "release-convergence": release.convergence,
    "release-tasks": release.tasks,
}
SECTIONS |= NEED_DATA

parser = argparse.ArgumentParser("python -m scripts.benchmark", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument(
    "--data", type=Path, help="a folder that holds set12/, real/, inverse/, published/, volumes/"
)
parser.add_argument("--only", nargs="+", help="names of the solvers to time")
parser.add_argument("--weights", type=Path, nargs="*", default=(), help="more networks to score")
parser.add_argument("--against", default="54345bf", help="the commit for the release sections")
parser.add_argument("--output", type=Path, default=Path("reproduced"), help="for the pictures")
args = parser.parse_args()
names = args.sections or [name for name in SECTIONS if args.data or name not in NEED_DATA]
for name in names:
    if name not in SECTIONS or (name in NEED_DATA and not args.data):
        parser.error(f"{name} needs --data" if name in SECTIONS else f"{name} is not a section")
print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} threads")
torch.manual_seed(0)
# The memory profiler leaves gigabytes of heap behind, so it goes last.
for name in sorted(names, key=lambda name: name.endswith("memory")):
    SECTIONS[name](args)
