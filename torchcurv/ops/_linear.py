"""Blur with its adjoint, and conjugate gradients."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ._differences import Boundary
from ._fusion import stage
from ._padding import extension_index, fast_size
from ._pointwise import total
from ._spectral import Spectrum

LinearMap = Callable[[Tensor], Tensor]


class Blur:
    """Convolution with a kernel whose centre is at ``size // 2``, by FFT.

    Past the edge the image is mirrored (Neumann) or wrapped (periodic).
    """

    def __init__(self, kernel: Tensor, like: Tensor, boundary: Boundary) -> None:
        self.kernel, self.size = kernel, (like.shape[-2], like.shape[-1])
        self._taps = kernel.shape[-2], kernel.shape[-1]
        self._index = [
            extension_index(n, (k - 1) // 2, k // 2, boundary == "periodic", like.device)
            for n, k in zip(self.size, self._taps, strict=True)
        ]
        self._grid = [fast_size(n + k - 1) for n, k in zip(self.size, self._taps, strict=True)]
        self._transfer = torch.fft.rfft2(kernel, s=self._grid)

    def __call__(self, u: Tensor) -> Tensor:
        extended = u.index_select(-2, self._index[0])[..., self._index[1]]
        full = torch.fft.irfft2(
            torch.fft.rfft2(extended, s=self._grid) * self._transfer, self._grid
        )
        valid = full.narrow(-2, self._taps[0] - 1, self.size[0])
        return valid.narrow(-1, self._taps[1] - 1, self.size[1]).contiguous()

    def adjoint(self, r: Tensor) -> Tensor:
        placed = F.pad(r, (self._taps[1] - 1, 0, self._taps[0] - 1, 0))
        z = torch.fft.rfft2(placed, s=self._grid) * self._transfer.conj_physical()
        out = torch.fft.irfft2(z, self._grid)
        for dim, size, index in zip((-2, -1), self.size, self._index, strict=True):
            shape = list(out.shape)
            shape[dim] = size
            out = out.new_zeros(shape).index_add(dim, index, out.narrow(dim, 0, index.shape[0]))
        return out

    def power(self, spectrum: Spectrum) -> tuple[Tensor, ...]:
        """The symbol of ``KᵀK``.

        It is exact if the boundary is periodic or the kernel symmetric about both axes, and
        otherwise the mean over the kernel's mirror images: a good preconditioner.
        """
        symbol = []
        for frequencies in spectrum.frequencies:
            rows, cols = (
                w[:, None] * torch.arange(k, device=w.device, dtype=w.dtype)
                for w, k in zip(frequencies, self._taps, strict=True)
            )
            cc, cs, sc, ss = (
                left @ self.kernel @ right.T
                for left in (rows.cos(), rows.sin())
                for right in (cols.cos(), cols.sin())
            )
            if spectrum.boundary == "periodic":
                symbol.append((cc - ss) ** 2 + (cs + sc) ** 2)
            else:
                symbol.append(cc**2 + ss**2 + cs**2 + sc**2)
        return tuple(symbol)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, or zero once an image is solved; the backward pass squares the guard."""
    live = bottom > torch.finfo(bottom.dtype).tiny ** 0.4
    return torch.where(live, top, 0) / torch.where(live, bottom, 1)


@stage
def _descend(x: Tensor, r: Tensor, d: Tensor, image: Tensor, rz: Tensor) -> tuple[Tensor, Tensor]:
    length = _ratio(rz, total(d * image))
    return torch.addcmul(x, length, d), torch.addcmul(r, -length, image)


@stage
def _redirect(r: Tensor, z: Tensor, d: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
    rz = total(r * z)
    return torch.addcmul(z, _ratio(rz, previous), d), rz


def conjugate_gradient(
    matrix: LinearMap, rhs: Tensor, iters: int, preconditioner: LinearMap | None = None
) -> Tensor:
    """Take ``iters`` steps from zero towards ``matrix(x) = rhs``, each image on its own.

    ``rhs`` is ``(B, C, H, W)``, and both maps are symmetric and positive definite.

    >>> weights = torch.tensor([1.0, 2.0]).view(1, 1, 1, 2)
    >>> tc.ops.conjugate_gradient(lambda x: weights * x, torch.ones(1, 1, 1, 2), 2).flatten()
    tensor([1.0000, 0.5000])
    """
    x, r, d = torch.zeros_like(rhs), rhs, torch.zeros_like(rhs)
    rz = rhs.new_zeros(rhs.shape[0], 1, 1, 1)
    for _ in range(iters):
        d, rz = _redirect(r, r if preconditioner is None else preconditioner(r), d, rz)
        x, r = _descend(x, r, d, matrix(d), rz)
    return x
