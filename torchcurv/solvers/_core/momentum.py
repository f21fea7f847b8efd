"""The extrapolation that the iterations and their adjoint share."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .problem import map_tensors


def extrapolated(previous: Any, state: Any, momentum: Tensor, k: int) -> Any:
    """Where iteration ``k`` starts from. The momentum builds up as Nesterov's does."""
    reach = 1 + momentum.clamp(max=k / (k + 3))
    return map_tensors(partial(torch.lerp, weight=reach), previous, state)
