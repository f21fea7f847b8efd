"""TensorBoard logs."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import make_grid

from ..solvers._core.solver import Solver

_GRID_IMAGES = 4


class Logs:
    def __init__(self, folder: Path, first_step: int) -> None:
        # What a killed run logged after its last checkpoint is dropped.
        purge = first_step + 1 if first_step else 0
        self._writer = SummaryWriter(str(folder), purge_step=purge)

    def training(self, step: int, **scalars: float) -> None:
        for name, value in scalars.items():
            self._writer.add_scalar(f"train/{name}", value, step)

    def validation(self, step: int, **scalars: float) -> None:
        for name, value in scalars.items():
            self._writer.add_scalar(f"validation/{name}", value, step)

    def examples(self, step: int, model: nn.Module, examples: Sequence[tuple[Tensor, ...]]) -> None:
        """The solvers' parameters, and the input, result and target of some held-out images."""
        for solver in model.modules():
            for name in solver.learnable if isinstance(solver, Solver) else ():
                values = getattr(solver, name).detach().reshape(-1).tolist()
                for index, value in enumerate(values):
                    tag = f"parameters/{name}" + (f"/{index}" if len(values) > 1 else "")
                    self._writer.add_scalar(tag, value, step)
        images = [image[0].float().cpu() for row in examples[:_GRID_IMAGES] for image in row]
        images = [x if x.ndim == 3 else x[:, x.shape[1] // 2] for x in images]
        height, width = (min(image.shape[axis] for image in images) for axis in (1, 2))
        tiles = [
            (x if len(x) == 3 else x[:1].expand(3, -1, -1))[:, :height, :width] for x in images
        ]
        grid = make_grid(torch.stack(tiles).clamp(0, 1), nrow=3)
        self._writer.add_image("validation/input_result_target", grid, step)
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()
