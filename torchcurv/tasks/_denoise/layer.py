"""The denoising task as a layer."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..._utils.checks import as_batch, check_level, like_input
from ..._utils.modes import full_precision, traced
from ..._utils.pickles import public
from ...models._curvnet import CurvNet
from ...noise._profile import NoiseProfile
from ...noise._units import noise_argument
from .methods import Method, check_method, pick, warn_if_unheeded
from .task import denoise, denoise_batch, run_tiled

_TASK_OPTIONS = ("noise", "strength", "outliers", "missing", "volume", "spacing", "tile")


def _called_as_transform() -> bool:
    """Whether the caller is one of torchvision's containers, which pass an image and its label.

    Nothing else tells the label 3 from a noise of three counts.
    """
    frame: Any = sys._getframe(2)
    while frame is not None and frame.f_globals.get("__name__") == nn.Module.__module__:
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__", "").startswith("torchvision.")


@public()
class Denoiser(nn.Module):
    """:func:`denoise` as a module, called as ``prior(x, sigma)``. It keeps no state between calls.

    With a float tensor and ``sigma`` it is a pure layer: it reads no value, so it never waits for
    the device, compiles and exports as one graph, and works under ``torch.func``. It therefore
    does not look for NaN, and takes a negative value in a tensor ``sigma`` for zero. ``sigma`` may
    be a map. The real and imaginary parts of a complex image are denoised apart, each at
    ``sigma``. The keywords of :func:`denoise` are passed on to it, and others are ignored, as
    deepinv's denoisers do. Inside torchvision's ``Compose`` it is blind, and passes a label on.
    Given a :class:`CurvNet` or a solver as ``method``, it has their parameters, and can be trained.
    A ``sigma`` in the constructor serves every call that has none, as in ``nn.Sequential``.

    >>> prior = tc.Denoiser(method="tv")
    >>> prior(torch.rand(2, 3, 16, 16), torch.tensor([0.1, 0.2])).shape
    torch.Size([2, 3, 16, 16])
    """

    _held: tuple[Any, Tensor, Any]

    sigma: float | None = None

    def __init__(
        self,
        method: str | nn.Module = "curvnet",
        *,
        sigma: float | None = None,
        fused: bool = False,
    ) -> None:
        super().__init__()
        check_method(method)
        if sigma is not None:
            check_level(sigma, "sigma")
        self.method, self.fused = method, fused
        self.sigma = None if sigma is None else float(sigma)
        self._hold(torch.empty(0, dtype=torch.float32))

    def _hold(self, like: Tensor) -> None:
        """Keep the shipped method at hand for traced graphs, outside the parameters and state."""
        kinds = (torch.float32,) if like.is_mps else (torch.float32, torch.float64)
        kinds = kinds if isinstance(self.method, str) else ()  # type: ignore[assignment]
        held = {dtype: pick(self.method, like.to(dtype), self.fused) for dtype in kinds}
        self.__dict__["_held"] = (self.method, like, held)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        like = fn(self._held[1])
        self._hold(like.to(torch.promote_types(like.dtype, torch.float32)))
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_held": self._held[1]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._hold(state.get("_held", torch.empty(0, dtype=torch.float32)))

    def _method_for(self, x: Tensor) -> Method:
        name, like, held = self._held
        if traced() and name == self.method and like.device == x.device:
            return held[x.dtype]
        return pick(str(self.method), x, self.fused)

    def forward(
        self, x: Tensor, sigma: Tensor | float | NoiseProfile | None = None, **options: Any
    ) -> Any:
        if sigma is not None and not traced() and _called_as_transform():
            return self.forward(x), sigma
        sigma = self.sigma if sigma is None and options.get("noise") is None else sigma
        if isinstance(x, Tensor) and x.is_complex():
            return torch.complex(*(self.forward(y, sigma, **options) for y in (x.real, x.imag)))
        options = {name: options[name] for name in _TASK_OPTIONS if options.get(name) is not None}
        floats = isinstance(x, Tensor) and x.is_floating_point()
        if sigma is None or isinstance(sigma, NoiseProfile) or options or not floats:
            return denoise(x, sigma, method=self.method, fused=self.fused, **options)
        warn_if_unheeded(self.method, sigma=sigma)
        batch = as_batch(x, "input", 3 if x.ndim == 5 else 2)
        if isinstance(sigma, (list, tuple, np.ndarray)):
            sigma = torch.stack([torch.as_tensor(value) for value in sigma])
        noise = noise_argument(sigma, batch)
        if batch.shape[0] == 0:
            return x.clone()
        # On a GPU, autocast may speed up a network's hidden layers, as it does in CurvNet itself.
        is_network = self.method == "curvnet" or isinstance(self.method, CurvNet)
        may_cast = is_network and x.is_cuda and x.ndim < 5
        with contextlib.nullcontext() if may_cast else full_precision(x):
            if isinstance(self.method, str) and (x.ndim < 5 or self.method == "curvnet"):
                u = run_tiled(self._method_for(batch), batch, noise, None)
            else:
                u = denoise_batch(batch, noise, self.method, None, self.fused)
        return like_input(u, x)

    def extra_repr(self) -> str:
        named = [f"method={self.method!r}"] * isinstance(self.method, str)
        return ", ".join(named + [f"sigma={self.sigma}"] * (self.sigma is not None))
