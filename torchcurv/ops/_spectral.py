"""Linear solves that are diagonal in the Fourier (periodic) or cosine (Neumann) basis."""

import math
from typing import Any

import torch
from torch import Tensor

from ._differences import Boundary, check_boundary
from ._fusion import stage


@stage
def _divide_pair(
    z: Tensor, twin: Tensor, rows: Tensor, shift: Tensor, near: Tensor, far: Tensor
) -> Tensor:
    mirror = twin.index_select(-2, rows)
    return torch.addcdiv((z + mirror) / (shift + near), z - mirror, shift + far)


def _interleaved(z: Tensor) -> Tensor:
    return torch.view_as_real(z).flatten(-2)


def _complex(z: Tensor) -> Tensor:
    return torch.view_as_complex(z.unflatten(-1, (-1, 2)).contiguous())


def _even_then_odd(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The order 0, 2, 4, …, 5, 3, 1, and its inverse."""
    k = torch.arange(size, device=device)
    order = torch.minimum(2 * k, 2 * (size - k) - 1)
    return order, torch.where(k % 2 == 0, k // 2, size - 1 - k // 2)


def _permute(x: Tensor, index: Tensor) -> Tensor:
    """Reorder each image's pixels; ``index`` is ``(H, W)`` and counts through the flat image."""
    flat = x.flatten(-2)
    if x.requires_grad or torch.compiler.is_compiling():
        return flat.gather(-1, index.flatten().expand_as(flat)).view(x.shape)
    # Gathering row by row lets threads share one image, but its gradient would be H times too big.
    return flat.unsqueeze(-2).expand(*x.shape[:-1], -1).gather(-1, index.expand_as(x))


class Spectrum:
    """The tables that solve ``(shift + S) u = rhs`` on one grid, where S defaults to ``−Δ``.

    The cosine transform is one real FFT of the same size on reordered pixels (Makhoul, 1980).
    After a twiddle, each Fourier coefficient and its mirror down the rows hold four cosine
    coefficients in the real and imaginary parts of their sum and difference. So a *symbol* is a
    tuple of real tables laid out like the interleaved FFT: one if periodic, two if Neumann.
    """

    def __init__(self, like: Tensor, boundary: Boundary) -> None:
        self.boundary = boundary
        height, width = self.size = like.shape[-2], like.shape[-1]
        rows = torch.arange(height, device=like.device, dtype=like.dtype) * (math.pi / height)
        cols = torch.arange(width // 2 + 1, device=like.device, dtype=like.dtype) * (
            math.pi / width
        )
        if boundary == "periodic":
            self.frequencies = [(2 * rows, 2 * torch.stack((cols, cols), -1).flatten())]
        else:
            self.frequencies = [
                (rows, torch.stack((cols, math.pi - cols), -1).flatten()),
                (math.pi - rows, torch.stack((math.pi - cols, cols), -1).flatten()),
            ]
            down = torch.complex(torch.cos(rows / 2), -torch.sin(rows / 2))[:, None]
            up = torch.complex(torch.cos(rows / 2), torch.sin(rows / 2))[:, None]
            along = torch.complex(torch.cos(cols / 2), -torch.sin(cols / 2))
            back = torch.complex(torch.cos(cols / 2), torch.sin(cols / 2))
            self._mirror = -torch.arange(height, device=like.device) % height
            self._twiddles = down * along, up.index_select(0, self._mirror) * along, up * (back / 2)
            orders = zip(*(_even_then_odd(n, like.device) for n in self.size), strict=True)
            self._order, self._restore = (r[:, None] * width + c for r, c in orders)
        self.stiffness = tuple(
            4 * torch.sin(r / 2)[:, None] ** 2 + 4 * torch.sin(c / 2) ** 2
            for r, c in self.frequencies
        )
        """The symbol of ``−Δ``."""

    def solve(self, rhs: Tensor, shift: Tensor, symbol: tuple[Tensor, ...] | None = None) -> Tensor:
        """Solve for u; ``shift`` is constant over each image."""
        recorded = torch.is_grad_enabled() and (rhs.requires_grad or shift.requires_grad)
        if symbol is None and recorded and not torch.compiler.is_compiling():
            return _Solve.apply(rhs, shift, self)
        symbol = self.stiffness if symbol is None else symbol
        if self.boundary == "periodic":
            z = _interleaved(torch.fft.rfft2(rhs)) / (shift + symbol[0])
            return torch.fft.irfft2(_complex(z), s=self.size)
        forward, mirrored, backward = self._twiddles
        z = torch.fft.rfft2(_permute(rhs, self._order))
        pair = _interleaved(z * forward), _interleaved(z * mirrored)
        z = _divide_pair(*pair, self._mirror, shift, *symbol)
        return _permute(torch.fft.irfft2(_complex(z) * backward, s=self.size), self._restore)


class _Solve(torch.autograd.Function):
    """The solve is its own adjoint: quicker than autograd through the FFTs, and it keeps only u."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rhs: Tensor, shift: Tensor, spectrum: Spectrum) -> Tensor:
        return spectrum.solve(rhs, shift, spectrum.stiffness)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, shift, ctx.spectrum = inputs
        ctx.save_for_backward(shift, output)
        ctx.save_for_forward(shift, output)

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        shift, u = ctx.saved_tensors
        back = ctx.spectrum.solve(gradient[0], shift)
        return back, -(back * u).sum_to_size(shift.shape) if ctx.needs_input_grad[1] else None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        shift, u = ctx.saved_tensors
        return ctx.spectrum.solve(tangents[0] - tangents[1] * u, shift)


def solve_screened_poisson(
    rhs: Tensor, shift: Tensor | float, boundary: Boundary = "neumann"
) -> Tensor:
    """Solve ``(shift − Δ) u = rhs`` exactly, with one pair of FFTs.

    ``shift`` is positive: a float, or a tensor whose last two axes have size one.

    >>> u = torch.rand(5, 7)
    >>> rhs = 2 * u - tc.ops.div(tc.ops.grad(u))
    >>> torch.allclose(tc.ops.solve_screened_poisson(rhs, 2.0), u, atol=1e-5)
    True
    """
    check_boundary(boundary)
    if not isinstance(shift, Tensor):
        if not shift > 0:
            raise ValueError(f"shift={shift} makes the system singular; use a positive value")
        shift = rhs.new_full((), shift)
    elif any(size != 1 for size in shift.shape[-2:]):
        raise ValueError(
            f"shift has shape {tuple(shift.shape)}, but a spectral solve needs it constant over "
            "each image; give its last two axes size 1"
        )
    wide = rhs.to(torch.promote_types(rhs.dtype, torch.float32))
    return Spectrum(wide, boundary).solve(wide, shift).to(rhs.dtype)
