"""CurvNet: a small network that steers an unrolled elastica solver."""

from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_batch, check_choice, check_count, like_input
from ..ops._colour import decorrelate, recorrelate
from ..ops._differences import Field
from ..ops._padding import pad_to_fast
from ..solvers._parameters import Versioned
from ..solvers._splitting import ElasticaSplitting
from ._unet import STRIDE, UNet
from ._units import NOISE_LEVEL, noise_units, sigma_argument

_OUTPUTS = {"elastica": 4, "tv": 3, "none": 1}


class Maps(NamedTuple):
    """What the network chose: the input's shape and unit, and opponent channels for colour."""

    a: Tensor
    b: Tensor
    offset: Field


class CurvNet(Versioned):
    """A Gaussian denoiser in which a CNN chooses the energy and a solver lowers it.

    The CNN predicts maps a and b and a field v. A few iterations of :class:`ElasticaSplitting`,
    with learned steps, then lower ``Σ (a + b κ²)|∇u − v| + (lam/2)‖u − f‖²``. It sees the image in
    units of sigma, so the result is the same in any unit and under any offset. Three channels are
    denoised in an opponent colour space, and any other number one by one.

    Args:
        regulariser: ``"elastica"``; ``"tv"`` for ``b = 0``; ``"none"`` for the CNN alone, which
            then predicts the noise.
        width: channels of the CNN at half resolution.
        num_iters: iterations of the solver.
        fused: run the solver through ``torch.compile``.

    >>> model = tc.CurvNet.pretrained()
    >>> image, maps = model(torch.rand(1, 3, 40, 50), 0.1, return_maps=True)
    >>> image.shape == maps.a.shape
    True
    """

    def __init__(
        self,
        regulariser: str = "elastica",
        *,
        width: int = 32,
        num_iters: int = 4,
        fused: bool = False,
    ) -> None:
        super().__init__()
        check_choice(regulariser, "regulariser", _OUTPUTS)
        self.regulariser = regulariser
        self.network = UNet(_OUTPUTS[regulariser], check_count(width, "width"))
        self.solver = None
        if regulariser != "none":
            self.solver = ElasticaSplitting(
                b=0.0,
                tau=0.5,
                num_iters=num_iters,
                learnable=("lam", "tau"),
                per_iteration=True,
                fused=fused,
            )

    @classmethod
    def pretrained(cls, *, fused: bool = False) -> "CurvNet":
        """The shipped model, for noise from 0 to 75/255 of the image's range."""
        from ._weights import load

        with resources.as_file(resources.files(__package__) / "curvnet.safetensors") as path:
            model = load(path, fused=fused)
        assert isinstance(model, CurvNet)
        return model

    def forward(self, x: Tensor, sigma: Tensor | float, *, return_maps: bool = False) -> Any:
        """Denoise ``x``, whose noise has the standard deviation ``sigma``: a float or ``(B,)``.

        Returns the image, or with ``return_maps`` the image and its maps ``(a, b, offset)``.
        """
        if return_maps and self.solver is None:
            raise ValueError("return_maps=True needs a regulariser other than 'none'")
        batch = as_batch(x)
        scaled, unit = noise_units(decorrelate(batch), sigma_argument(sigma, batch))
        f = pad_to_fast(scaled.flatten(0, 1)[:, None], STRIDE)

        def restored(plane: Tensor) -> Tensor:
            return unit * plane[..., : x.shape[-2], : x.shape[-1]].reshape(batch.shape)

        fields = self.network(f * (0.5 / NOISE_LEVEL)).split(1, dim=1)
        if self.solver is None:
            return like_input(batch + recorrelate(restored(NOISE_LEVEL * fields[0])), x)
        # Bounded weights bound how far the result can move from the input, in units of sigma.
        a = torch.sigmoid(fields[2] - 2)
        b = 0.2 * torch.sigmoid(fields[3] - 3) if self.regulariser == "elastica" else None
        offset = NOISE_LEVEL * fields[0], NOISE_LEVEL * fields[1]
        change = self.solver(f, a=a, b=b, offset=offset) - f
        image = like_input(batch + recorrelate(restored(change)), x)
        if not return_maps:
            return image
        planes = (a, torch.zeros_like(a) if b is None else b, *offset)
        a, b, down, along = (like_input(restored(plane), x) for plane in planes)
        return image, Maps(a, b, (down, along))
