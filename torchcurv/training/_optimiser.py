"""The optimisers, and their state as flat tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._migrations.states import for_each_column


class Optimiser:
    """Muon on the ``hidden`` weights, and AdamW on the rest, after the gradient is clipped.

    Args:
        groups: AdamW's parameters, each group with its factor on the learning rate.
        rate: the learning rate at a step, counted from zero.
        clip: the largest norm of the gradient.
        decays: the weight decay of AdamW and of Muon.
    """

    def __init__(
        self,
        groups: Sequence[tuple[Sequence[Tensor], float]],
        rate: Callable[[int], float],
        clip: float,
        *,
        hidden: Sequence[Tensor] = (),
        betas: tuple[float, float] = (0.9, 0.99),
        decays: tuple[float, float] = (0.0, 0.02),
    ) -> None:
        self.rate, self._clip = rate, clip
        self._parameters = [*(p for group, _ in groups for p in group), *hidden]
        # Muon takes matrices, so it gets a flat view of each kernel's memory.
        self._views = [(p, p.detach().view(len(p), -1)) for p in hidden]
        listed: Any = [{"params": group, "factor": factor} for group, factor in groups]
        adam = torch.optim.AdamW(listed, betas=betas, weight_decay=decays[0])
        self._parts: list[torch.optim.Optimizer] = [adam]
        if hidden:
            views = [view for _, view in self._views]
            muon = torch.optim.Muon(views, weight_decay=decays[1], adjust_lr_fn="match_rms_adamw")
            self._parts.append(muon)

    def _clipped(self) -> Tensor:
        """Clip the gradient, or zero it if it is not finite; return whether it was finite."""
        used = [(p, p.grad.flatten()) for p in self._parameters if p.grad is not None]
        flat = torch.cat([gradient for _, gradient in used])
        norm = torch.linalg.vector_norm(flat)
        is_sound = norm.isfinite()
        flat = torch.where(is_sound, flat * (self._clip / (norm + 1e-6)).clamp(max=1), 0)
        for (p, _), part in zip(used, flat.split([p.numel() for p, _ in used]), strict=True):
            p.grad = part.view_as(p)
        return is_sound

    def step(self, step: int) -> Tensor:
        """Return whether the gradient was finite. If not, a CPU skips the step.

        A GPU would have to be waited for to know that, so it steps with a gradient of zero.
        """
        is_sound = self._clipped()
        if is_sound.is_cpu and not is_sound:
            return is_sound
        for parameter, view in self._views:
            view.grad = None if parameter.grad is None else parameter.grad.reshape(view.shape)
        for part in self._parts:
            for group in part.param_groups:
                group["lr"] = group.get("factor", 1) * self.rate(step)
            part.step()
        return is_sound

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
            own = [p for group in part.param_groups for p in group["params"]]
            for name, value in tensors.items():
                if name.startswith(f"optimiser.{number}."):
                    _, _, index, key = name.split(".")
                    state.setdefault(int(index), {})[key] = for_each_column(value, own[int(index)])
            part.load_state_dict({**part.state_dict(), "state": state})
