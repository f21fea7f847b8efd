"""Blur with its adjoint, and iterative solves."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import plain
from ._fusion import stage
from ._lattice import Boundary
from ._padding import extension_index, fast_size
from ._pointwise import total, within
from ._spectral import Spectrum
from ._transforms import along_axis, as_complex, interleaved

LinearMap = Callable[[Tensor], Tensor]

# Chebyshev's iteration cuts all but the slowest part of the error by the cosh of this.
_DAMPING = 3.0


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
        ctx.maps, ctx.is_real = (adjoint, apply), not x.is_complex()
        return apply(x)

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        back = _Linear.apply(gradient[0], *ctx.maps)
        return back.real if ctx.is_real else back, None, None


def with_adjoint(apply: LinearMap, adjoint: LinearMap) -> tuple[LinearMap, LinearMap]:
    """The same pair, with each as the other's backward pass; neither need be differentiable."""
    return lambda x: _Linear.apply(x, apply, adjoint), lambda r: _Linear.apply(r, adjoint, apply)


class Blur:
    """Convolution of a batch with a kernel whose centre is at ``size // 2``, by FFT.

    Past the edge the image is mirrored (Neumann) or wrapped (periodic).
    """

    def __init__(self, kernel: Tensor, like: Tensor, boundary: Boundary) -> None:
        self.kernel, self._axes = kernel, tuple(range(2 - like.ndim, 0))
        self._sides = [(dim, like.shape[dim], kernel.shape[dim]) for dim in self._axes]
        self.wraps = boundary == "periodic" and all(k <= n for _, n, k in self._sides)
        """Whether the FFT's own wrapping is the right one, so that nothing is extended."""
        if self.wraps:
            self._grid = [n for _, n, _ in self._sides]
            room = [m for _, n, k in reversed(self._sides) for m in (0, n - k)]
            kernel = F.pad(kernel, room).roll([-(k // 2) for *_, k in self._sides], self._axes)
        else:
            self._grid = [fast_size(n + k - 1) for _, n, k in self._sides]
            self._index = [
                extension_index(n, (k - 1) // 2, k // 2, boundary == "periodic", like.device)
                for _, n, k in self._sides
            ]
        self.transfer = torch.fft.rfftn(kernel, self._grid, self._axes)
        self._back = self.transfer.conj().resolve_conj()

    def _filtered(self, x: Tensor, transfer: Tensor) -> Tensor:
        z = torch.fft.rfftn(x, self._grid, self._axes) * transfer
        return torch.fft.irfftn(z, self._grid, self._axes)

    def __call__(self, u: Tensor) -> Tensor:
        if self.wraps:
            return self._filtered(u, self.transfer)
        for dim, index in zip(self._axes, self._index, strict=True):
            u = u[..., index] if dim == -1 else u.index_select(dim, index)
        u = self._filtered(u, self.transfer)
        for dim, size, taps in self._sides:
            u = u.narrow(dim, taps - 1, size)
        return u.contiguous()

    def adjoint(self, r: Tensor) -> Tensor:
        if self.wraps:
            return self._filtered(r, self._back)
        placed = F.pad(r, [n for *_, taps in reversed(self._sides) for n in (taps - 1, 0)])
        out = self._filtered(placed, self._back)
        for (dim, size, _), index in zip(self._sides, self._index, strict=True):
            shape = list(out.shape)
            shape[dim] = size
            out = out.new_zeros(shape).index_add(dim, index, out.narrow(dim, 0, index.shape[0]))
        return out

    def solve(self, rhs: Tensor, base: Tensor, w: Tensor, guess: Tensor, steps: int) -> Tensor:
        """Conjugate gradients on ``(S + KᵀwK) x = rhs``, for a blur that :attr:`wraps`.

        ``base`` is the symbol of S, and the symbol ``guess`` preconditions. The unknowns are
        Fourier coefficients, so a step takes two FFTs, where among the pixels it would take six.
        """
        grid, axes = self._grid, self._axes
        # A real FFT leaves out the conjugates of these columns, so they count twice in a sum.
        columns = torch.arange(self.transfer.shape[-1], device=rhs.device)
        root = (1 + (2 * columns % grid[-1] > 0).to(rhs.dtype)).sqrt()
        forward, back = self.transfer / root, self._back * root

        def matrix(z: Tensor) -> Tensor:
            seen = torch.fft.irfftn(as_complex(z) * forward, grid, axes, "ortho")
            blurred = interleaved(torch.fft.rfftn(w * seen, grid, axes, "ortho") * back)
            return torch.addcmul(blurred, base, z)

        z = interleaved(torch.fft.rfftn(rhs, grid, axes, "ortho") * root)
        z = conjugate_gradient(matrix, z, steps, lambda r: r / guess)
        return torch.fft.irfftn(as_complex(z) / root, grid, axes, "ortho")

    def power(self, spectrum: Spectrum) -> Tensor:
        """The symbol of ``KᵀK``.

        It is exact if the boundary is periodic or the kernel symmetric about every axis, and
        otherwise the mean over the kernel's mirror images: a good preconditioner.
        """
        parts = [self.kernel]  # Cosine and sine parts; if periodic, real and imaginary.
        for w, (dim, _, taps) in zip(spectrum.frequencies, self._sides, strict=True):
            phase = w[:, None] * torch.arange(taps, device=w.device, dtype=w.dtype)
            parts = [along_axis(m, x, dim) for x in parts for m in (phase.cos(), phase.sin())]
            if spectrum.boundary == "periodic" and len(parts) == 4:
                parts = [parts[0] - parts[3], parts[1] + parts[2]]
        return sum((x * x for x in parts[1:]), parts[0] ** 2)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, or zero once an image is solved; the backward pass squares the guard."""
    return top / bottom.masked_fill(bottom <= torch.finfo(bottom.dtype).tiny ** 0.4, torch.inf)


@stage
def _descend(x: Tensor, r: Tensor, d: Tensor, image: Tensor, rz: Tensor) -> tuple[Tensor, Tensor]:
    length = _ratio(rz, total(d * image))
    return torch.addcmul(x, length, d), torch.addcmul(r, length, image, value=-1)


@stage
def _redirect(r: Tensor, z: Tensor, d: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
    rz = total(r * z)
    return torch.addcmul(z, _ratio(rz, previous), d), rz


class _Mode(threading.local):
    at_rest = False


_mode = _Mode()


@contextlib.contextmanager
def solves_at_rest() -> Iterator[None]:
    """Differentiate each :func:`conjugate_gradient` in this block as a linear solve.

    At a fixed point its residual is rounding error, and so the derivative of its steps is too.
    """
    before, _mode.at_rest = _mode.at_rest, True
    try:
        yield
    finally:
        _mode.at_rest = before


def is_at_rest() -> bool:
    return plain() and _mode.at_rest and torch.is_grad_enabled()


class _SolveBackwards(torch.autograd.Function):
    """Each backward pass goes on from the last one's solution, as the iterations before it did."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, matrix: LinearMap, solve: LinearMap) -> Tensor:
        ctx.matrix, ctx.solve, ctx.last = matrix, solve, torch.zeros_like(residual)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor, None, None]:
        rest = gradient[0] - ctx.matrix(ctx.last)
        size = rest.abs().amax(within(rest), keepdim=True)
        size = torch.where(size > 0, size, 1)
        solution = ctx.last + size * ctx.solve(rest / size)
        ctx.last = solution.nan_to_num(0, 0, 0)
        return solution, None, None


def conjugate_gradient(
    matrix: LinearMap, rhs: Tensor, iters: int, preconditioner: LinearMap | None = None
) -> Tensor:
    """Take ``iters`` steps from zero towards ``matrix(x) = rhs``, each image on its own.

    ``rhs`` is a batch of images or volumes, and both maps are symmetric and positive definite.

    >>> weights = torch.tensor([1.0, 2.0]).view(1, 1, 1, 2)
    >>> tc.ops.conjugate_gradient(lambda x: weights * x, torch.ones(1, 1, 1, 2), 2).flatten()
    tensor([1.0000, 0.5000])
    """
    if is_at_rest():
        solve = torch.no_grad()(lambda r: conjugate_gradient(matrix, r, iters, preconditioner))
        x = solve(rhs)
        return x + _SolveBackwards.apply(rhs - matrix(x), matrix, solve)
    x = rz = rhs.new_zeros(rhs.shape[0], *(1,) * (rhs.ndim - 1))
    r = d = rhs  # The first direction forgets d.
    for _ in range(iters):
        d, rz = _redirect(r, r if preconditioner is None else preconditioner(r), d, rz)
        x, r = _descend(x, r, d, matrix(d), rz)
    return x if iters > 0 else torch.zeros_like(rhs)


def chebyshev(matrix: LinearMap, rhs: Tensor, steps: Sequence[int]) -> Tensor:
    """Go from zero towards ``matrix(x) = rhs``, in one number of steps or one for each image.

    The eigenvalues lie in [0, 1]. Unlike conjugate gradients it is linear and takes no sums, so a
    step has few operations, and rounding errors are not amplified.
    """
    count = rhs.new_tensor(steps).view(-1, 1, 1, 1).clamp(min=1)
    k = torch.arange(max(steps), device=rhs.device, dtype=rhs.dtype).view(-1, 1, 1, 1, 1)
    angle = _DAMPING / count
    before, now, after = (torch.cosh(torch.minimum(k + j, count) * angle) for j in (-1, 0, 1))
    gain = 2 * (1 + torch.cosh(angle)) * now / after
    going = (k < count) / (1 + (k == 0))
    x, r, d = torch.zeros_like(rhs), rhs, torch.zeros_like(rhs)
    for inertia, stride in zip(going * before / after, going * gain, strict=True):
        d = torch.addcmul(inertia * d, stride, r)
        x, r = x + d, r - matrix(d)
    return x
