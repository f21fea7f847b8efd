"""Migrations of stored objects. Each class that needs one names it in a single line."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def restore_stored(self: Any, state: dict[str, Any]) -> None:
    """An image file's form, whose later fields take their defaults."""
    self.__init__(**state)


def restore_unet(self: Any, state: dict[str, Any]) -> None:
    """It once had no buffer for its first layer's matrix, and none of its optional parts."""
    nn.Module.__setstate__(self, state)
    self._add_integral()
    for name, _ in getattr(self, "optional_parts", ()):
        setattr(self, name, getattr(self, name, None))


def load_profiled_unet(self: Any, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
    """The shipped one once had none of its optional parts, so the weights decide which it has."""
    for name, kind in self.optional_parts if f"{prefix}tail.weight" in state else ():
        is_stored = f"{prefix}{name}.up.weight" in state
        if is_stored != (getattr(self, name) is not None):
            part = kind(self.head.out_channels).to(self.head.weight) if is_stored else None
            setattr(self, name, part)
    nn.Module._load_from_state_dict(self, state, prefix, *args)


def for_each_column(stored: Tensor, like: Tensor) -> Tensor:
    """A prior's slopes, and an optimiser's moments of them, once had one value for each row."""
    is_old = like.ndim == 3 and stored.shape == like.shape[:2]
    return stored[..., None].expand_as(like).clone() if is_old else stored


def restore_prior(self: Any, state: dict[str, Any]) -> None:
    """Format 1 has such slopes, and no rule. One of zeros leaves the plain rule as it is."""
    nn.Module.__setstate__(self, state)
    self.format_version = torch.full_like(self.format_version, self._format)
    if "rule" not in self._buffers:
        self.register_buffer("rule", self.levels[0].pools.new_zeros(self._rule_shape))
    for level in self.levels:
        slopes = level.pool_slopes
        slopes.data = for_each_column(slopes.data, level.pools.expand(len(slopes), -1, -1))


def load_prior(self: Any, state: dict[str, Tensor], prefix: str) -> None:
    """The same for its weights."""
    for k, level in enumerate(self.levels):
        if (key := f"{prefix}levels.{k}.pool_slopes") in state:
            state[key] = for_each_column(state[key], level.pool_slopes)
            state.setdefault(f"{prefix}rule", torch.zeros_like(self.rule))
    if (key := f"{prefix}format_version") in state:
        state[key] = state[key].clamp(min=self._format)


def load_estimator(self: Any, state: dict[str, Tensor], *args: Any, **kwargs: Any) -> None:
    """Format 1 has other names for two parts. Formats 1 and 2 have fewer features, and the new ones
    get no weight. Nor do they have the last output, which then says that nothing is overrated.
    """
    for key in [key for key in state if key.startswith(("tell.", "think."))]:
        state[key.replace("tell", "broadcast").replace("think", "update")] = state.pop(key)
    if (weight := state.get("embed.0.weight")) is not None:
        state["embed.0.weight"] = F.pad(weight, (0, self.embed[0].in_features - weight.shape[1]))
    if (bias := state.get("decide.2.bias")) is not None and len(bias) < len(self.decide[2].bias):
        state["decide.2.weight"] = F.pad(state["decide.2.weight"], (0, 0, 0, 1))
        state["decide.2.bias"] = F.pad(bias, (0, 1), value=-10)
    nn.Module._load_from_state_dict(self, state, *args, **kwargs)


def allow_old_profiles(profile: type) -> None:
    """Let ``torch.load`` open a noise profile that names its private module."""
    torch.serialization.add_safe_globals([(profile, "torchcurv.noise._profile.NoiseProfile")])
