"""How a solver's parameters are declared, stored, kept in range and read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_level

Value = Tensor | float

FORMAT_VERSION = 1
"""Of the state dicts of solvers and CurvNet."""

_MAX_LOG = 30.0
_MAX_LOGIT = 15.0


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take."""

    zero: bool = False
    below_one: bool = False
    no_map: str | None = None
    """Why the parameter cannot vary from pixel to pixel, if it cannot."""

    def check(self, name: str, value: Value) -> None:
        check_level(value, name, zero=self.zero)
        if self.below_one and (top := value.max() if isinstance(value, Tensor) else value) >= 1:
            raise ValueError(f"{name}={float(top):g} is out of range; use a value below 1")

    def check_shape(self, name: str, value: Value) -> None:
        if not isinstance(value, Tensor) or value.ndim < 2 or self.no_map is None:
            return
        if any(size != 1 for size in value.shape[-3:]):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but cannot be a map: {self.no_map}. "
                "Give a float or a (B,) tensor"
            )

    def encode(self, value: Tensor) -> Tensor:
        return value.logit() if self.below_one else value.log()

    def decode(self, raw: Tensor) -> Tensor:
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        if self.below_one:
            return raw.clamp(-_MAX_LOGIT, _MAX_LOGIT).sigmoid()
        return raw.clamp(-_MAX_LOG, _MAX_LOG).exp()


WEIGHT = Range(zero=True)
SPECTRAL = Range(no_map="it enters a spectral solve, which needs a constant coefficient")
SCALAR = Range(no_map="the algorithm takes one value of it for each image")
FRACTION = Range(below_one=True, no_map=SCALAR.no_map)


class Versioned(nn.Module):
    """A module whose state dict carries a format version and refuses a newer one."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        found = int(state_dict.get(prefix + "format_version", FORMAT_VERSION))
        if found > FORMAT_VERSION:
            raise ValueError(
                f"the state dict has format version {found}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade torchcurv"
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)


class Parametrised(Versioned):
    """Holds named values: fixed ones as buffers, learnable ones as unconstrained ``raw_<name>``.

    A learnable value is the exponential (or sigmoid) of its raw parameter, so no optimiser step
    can take it out of range. Either kind reads as the attribute ``<name>``.
    """

    _ranges: Mapping[str, Range]

    def __init__(
        self, values: Mapping[str, Value], learnable: bool | Iterable[str], copies: int | None
    ) -> None:
        super().__init__()
        if isinstance(learnable, bool):
            learnable = values if learnable else ()
        self.learnable = (learnable,) if isinstance(learnable, str) else tuple(learnable)
        for name in self.learnable:
            if name not in values:
                raise ValueError(f"learnable names {name!r}; choose from {', '.join(values)}")
        for name, value in values.items():
            allowed = self._ranges[name]
            allowed.check(name, value)
            allowed.check_shape(name, value)
            if isinstance(value, Tensor) and value.is_floating_point():
                stored = value.detach().clone()
            else:
                stored = torch.as_tensor(value, dtype=torch.get_default_dtype())
            if name not in self.learnable:
                self.register_buffer(name, stored)
                continue
            if (value.min() if isinstance(value, Tensor) else value) == 0:
                raise ValueError(
                    f"{name}=0 cannot be learned, since its logarithm is what is stored; "
                    "start from a small positive value"
                )
            raw = allowed.encode(stored)
            raw = raw if copies is None else torch.stack([raw] * copies)
            self.register_parameter(f"raw_{name}", nn.Parameter(raw))

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("learnable", ()):
            return self._ranges[name].decode(self._parameters[f"raw_{name}"])  # type: ignore[arg-type]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("learnable", ()):
            raise AttributeError(
                f"{name} is learned and cannot be assigned; pass {name}= to the call instead"
            )
        if name in self._ranges and not isinstance(value, Tensor):
            self._ranges[name].check(name, value)
            value = getattr(self, name).new_tensor(value)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        def show(value: Tensor) -> str:
            if value.ndim > 1 or value.is_meta:
                return f"<tensor {tuple(value.shape)}>"
            text = ", ".join(f"{v:.4g}" for v in value.detach().reshape(-1).tolist())
            return f"[{text}]" if value.ndim else text

        return ", ".join(f"{name}={show(getattr(self, name))}" for name in self._ranges)
