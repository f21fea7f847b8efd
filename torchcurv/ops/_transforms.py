"""Ways to apply a filter that the cosine (Neumann) or Fourier (periodic) basis makes diagonal.

Each has ``frequencies``: along every axis, the angular frequency of each entry of a symbol.
"""

import math

import torch
from torch import Tensor

from .._utils.modes import recorded, traced, writable
from ._fusion import fusing_only_for_triton, is_fusing, reordering_stage, stage
from ._lattice import Lattice


def _ramp(count: int, size: int, like: Tensor) -> Tensor:
    """``π k / size`` for k below ``count``; either may be a symbol."""
    whole = torch.ones(size, device=like.device, dtype=like.dtype).sum()
    return torch.arange(count, device=like.device, dtype=like.dtype) * (math.pi / whole)


def _phases(rows: Tensor, cols: Tensor, period: Tensor, like: Tensor) -> Tensor:
    """``2π·row·col / period``, reduced in integers, since single precision would lose it."""
    return ((rows[:, None] * cols) % period).to(like.dtype) * (2 * math.pi / period.to(like.dtype))


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal cosine transform (DCT-II) as a matrix, one frequency in each row."""
    k = torch.arange(size, device=like.device)
    count = torch.ones_like(k).sum()
    weights = ((1 + (k > 0).to(like.dtype)) / count.to(like.dtype)).sqrt()
    return torch.cos(_phases(k, 2 * k + 1, 4 * count, like)) * weights[:, None]


def _hartley_matrix(size: int, like: Tensor) -> Tensor:
    """The real form of the Fourier transform, for filters that are even along each axis."""
    k = torch.arange(size, device=like.device)
    count = torch.ones_like(k).sum()
    return torch.cos(_phases(k, k, count, like) - math.pi / 4) * (2 / count.to(like.dtype)).sqrt()


def products_are_rounded(x: Tensor) -> bool:
    """Whether the user has traded the precision of matrix products for speed, as with TF32."""
    if x.dtype != torch.float32 or traced() or not (x.is_cuda or x.is_cpu):
        return False
    backend = torch.backends.cuda.matmul if x.is_cuda else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return backend.fp32_precision in ("tf32", "bf16")


def _flat(x: Tensor, dim: int) -> Tensor:
    """``x.flatten(dim)``, for which vectorised Jacobians have no rule."""
    return x.reshape(*x.shape[:dim], math.prod(x.shape[dim:]))


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, with all its digits even where the user has allowed TF32."""
    return (
        (left.double() @ right.double()).to(left.dtype)
        if products_are_rounded(left)
        else left @ right
    )


def along_axis(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    """Multiply along one of the last three axes, at full precision.

    Along the last two, ``matrix`` may be a stack of them that broadcasts against ``x``.
    """
    if dim == -3:
        product = exact_product(matrix, _flat(x, -2))
        return product.reshape(*product.shape[:-1], *x.shape[-2:])
    return exact_product(x, matrix.mT) if dim == -1 else exact_product(matrix, x)


def _divided(z: Tensor, divisor: Tensor) -> Tensor:
    """``z / divisor``, over ``z`` unless a gradient needs that: fresh memory is slow."""
    return z.div_(divisor) if writable(z) and not recorded(divisor) else z / divisor


@stage
def _quotient(z: Tensor, shift: Tensor, symbol: Tensor) -> Tensor:
    return _divided(z, shift + symbol)


def _basis(like: Tensor, grid: Lattice, dim: int) -> tuple[Tensor, Tensor]:
    """The transform along an axis as a matrix, and the frequencies of its rows."""
    size = like.shape[dim]
    if grid.boundary == "periodic":
        return _hartley_matrix(size, like), 2 * _ramp(size, size, like)
    return dct_matrix(size, like), _ramp(size, size, like)


class _AcrossSlices:
    """The transform across a volume's slices, as a matrix product. An image has none."""

    def __init__(self, like: Tensor, grid: Lattice) -> None:
        bases = [_basis(like, grid, dim) for dim in grid.axes()[:-2]]
        self._matrix = bases[0][0] if bases else None
        self.frequencies = tuple(frequencies for _, frequencies in bases)

    def analyse(self, x: Tensor) -> Tensor:
        return x if self._matrix is None else along_axis(self._matrix, x, -3)

    def synthesise(self, z: Tensor) -> Tensor:
        return z if self._matrix is None else along_axis(self._matrix.T, z, -3)


def _between(left: Tensor, x: Tensor, right: Tensor) -> Tensor:
    """``left @ x @ right``; on a small image, the general product's overhead would double that."""
    shape = x.shape
    count = math.prod(shape[:-2])
    planes = torch.bmm(left.expand(count, -1, -1), x.reshape(count, shape[-2], shape[-1]))
    return torch.bmm(planes, right.expand(count, -1, -1)).view(shape)


class MatrixTransform:
    """A matrix product along each axis: quick for small sizes, and free of complex numbers.

    Not for use where :func:`products_are_rounded`.
    """

    def __init__(self, like: Tensor, grid: Lattice) -> None:
        self._across = _AcrossSlices(like, grid)
        (down, rows), (along, cols) = _basis(like, grid, -2), _basis(like, grid, -1)
        self._left, self._right = (down, down.T.contiguous()), (along.T.contiguous(), along)
        self.frequencies = *self._across.frequencies, rows, cols

    def divide(self, rhs: Tensor, shift: Tensor, symbol: Tensor) -> Tensor:
        z = _between(self._left[0], self._across.analyse(rhs), self._right[0])
        u = _between(self._left[1], _divided(z, shift + symbol), self._right[1])
        return self._across.synthesise(u)


def interleaved(z: Tensor) -> Tensor:
    return _flat(torch.view_as_real(z), -2)


def as_complex(z: Tensor) -> Tensor:
    return torch.view_as_complex(z.reshape(*z.shape[:-1], z.shape[-1] // 2, 2).contiguous())


class Fourier:
    """The periodic case by one real FFT, with symbols laid out like its interleaved result."""

    def __init__(self, like: Tensor, grid: Lattice) -> None:
        self._axes, self._size = grid.axes(), [like.shape[dim] for dim in grid.axes()]
        cols = _ramp(like.shape[-1] // 2 + 1, like.shape[-1], like)
        others = (2 * _ramp(n, n, like) for n in self._size[:-1])
        self.frequencies = (*others, 2 * torch.stack((cols, cols), -1).flatten())

    def divide(self, rhs: Tensor, shift: Tensor, symbol: Tensor) -> Tensor:
        with fusing_only_for_triton(rhs):
            z = _quotient(interleaved(torch.fft.rfftn(rhs, dim=self._axes)), shift, symbol)
        return torch.fft.irfftn(as_complex(z), self._size, self._axes)


def _even_then_odd(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The order 0, 2, 4, …, 5, 3, 1, and its inverse."""
    k = torch.arange(size, device=device)
    order = torch.minimum(even := 2 * k, 2 * size - 1 - even)
    return order, k.scatter(0, order, k)


@reordering_stage
def _permute(x: Tensor, order: tuple[Tensor, ...]) -> Tensor:
    """Reorder the rows, which are copied whole, and then the columns."""
    return x.index_select(-2, order[0]).gather(-1, order[1].expand_as(x))


@reordering_stage
def _divided_cosines(
    z: Tensor, twiddles: tuple[Tensor, ...], mirror: Tensor, shift: Tensor, symbol: Tensor
) -> Tensor:
    """All that :meth:`DCT.divide` does between its FFTs, in real numbers, which alone compile."""

    def times(x: Tensor, y: Tensor, twiddle: Tensor) -> tuple[Tensor, Tensor]:
        cos, sin = twiddle.unbind(-1)
        return x * cos - y * sin, x * sin + y * cos

    x, y = times(z[..., 0], z[..., 1], twiddles[0])
    first, second = (shift + symbol).unflatten(-1, (-1, 2)).unbind(-1)
    # The mirror's mirror is the row itself, which the compiler would gather once more.
    mx, my, m_first, m_second = (t[..., mirror, :] for t in (x, y, first, second))
    real, imaginary = (x - my) / first + (my + x) / m_second, (y + mx) / second - (mx - y) / m_first
    return torch.stack(times(real, imaginary, twiddles[1]), -1)


class DCT:
    """The Neumann case by one real FFT of the same size on reordered pixels (Makhoul, 1980).

    After a twiddle, a Fourier coefficient plus i times its mirror down the rows holds two cosine
    coefficients, of the frequencies ω and π − ω along the columns, as its real and imaginary part.
    """

    def __init__(self, like: Tensor, grid: Lattice) -> None:
        height, width = self._size = like.shape[-2], like.shape[-1]
        self._across = _AcrossSlices(like, grid)
        rows, cols = _ramp(height, height, like), _ramp(width // 2 + 1, width, like)
        pairs = torch.stack((cols, math.pi - cols), -1).flatten()
        self.frequencies = *self._across.frequencies, rows, pairs
        down, along = (torch.polar(torch.ones_like(w), w / -2) for w in (rows, cols))
        down[:1] *= 1 - 1j  # The first row is its own mirror, which adds a factor of 1 + i.
        # The way back includes the inverse FFT's scale, which would cost a pass of its own.
        back = (2 * height * width * down).reciprocal()
        self._twiddles = down[:, None] * along, back[:, None] * along.conj_physical()
        self._mirror = torch.arange(height, 0, -1, device=like.device) % height
        orders = zip(*(_even_then_odd(n, like.device) for n in self._size), strict=True)
        self._order, self._restore = orders

    def divide(self, rhs: Tensor, shift: Tensor, symbol: Tensor) -> Tensor:
        z = torch.fft.rfft2(_permute(self._across.analyse(rhs), self._order))
        if is_fusing():
            z, *twiddles = map(torch.view_as_real, (z, *self._twiddles))
            z = _divided_cosines(z, tuple(twiddles), self._mirror, shift, symbol)
            z = torch.view_as_complex(z.contiguous())
        else:  # In place, since fresh memory costs a large image more than the sums do.
            z = z.mul_(self._twiddles[0]).add_(z.index_select(-2, self._mirror), alpha=1j)
            z = as_complex(_quotient(interleaved(z), shift, symbol))
            z = z.add_(z.index_select(-2, self._mirror), alpha=-1j).mul_(self._twiddles[1])
        u = torch.fft.irfft2(z, self._size, norm="forward")
        return self._across.synthesise(_permute(u, self._restore))
