"""The optimisers, their schedule, and their state as flat tensors."""

from typing import Any

import torch
from torch import Tensor, nn

from ._config import Train

_WARM_UP = 0.02
_HOLD = 0.3
_CONTROLLER_RATE = 10  # Its few weights must travel much further than those of a convolution.


class Optimiser:
    """Adam, or Muon on the hidden convolutions with Adam on the rest."""

    def __init__(self, model: nn.Module, settings: Train) -> None:
        self.settings = settings
        hidden: list[Tensor] = []
        plain: list[Tensor] = []
        controller: list[Tensor] = []
        for name, p in model.named_parameters():
            if settings.optimiser == "muon" and p.ndim == 4 and "head" not in name:
                hidden.append(p)
            else:
                (controller if name.startswith("controller.") else plain).append(p)
        # Muon takes matrices, so it gets a flat view of each kernel's memory.
        self._views = [(p, p.detach().view(len(p), -1)) for p in hidden]
        groups: Any = [{"params": plain}, {"params": controller, "factor": _CONTROLLER_RATE}]
        self._parts: list[torch.optim.Optimizer] = [torch.optim.Adam(groups, betas=(0.9, 0.99))]
        if hidden:
            views = [view for _, view in self._views]
            muon = torch.optim.Muon(views, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
            self._parts.append(muon)

    def rate(self, step: int) -> float:
        """A short warm-up, a plateau, then a straight line down to zero."""
        steps = self.settings.steps
        rise = (step + 1) / min(200, max(1, _WARM_UP * steps))
        return self.settings.lr * min(rise, 1, (1 - step / steps) / (1 - _HOLD))

    def step(self, step: int) -> None:
        for parameter, view in self._views:
            view.grad = None if parameter.grad is None else parameter.grad.reshape(view.shape)
        for part in self._parts:
            for group in part.param_groups:
                group["lr"] = group.get("factor", 1) * self.rate(step)
            part.step()

    def tensors(self) -> dict[str, Tensor]:
        return {
            f"optimiser.{number}.{index}.{key}": value
            for number, part in enumerate(self._parts)
            for index, state in part.state_dict()["state"].items()
            for key, value in state.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        for number, part in enumerate(self._parts):
            state: dict[int, dict[str, Any]] = {}
            for name, value in tensors.items():
                if name.startswith(f"optimiser.{number}."):
                    _, _, index, key = name.split(".")
                    state.setdefault(int(index), {})[key] = value
            part.load_state_dict({**part.state_dict(), "state": state})
