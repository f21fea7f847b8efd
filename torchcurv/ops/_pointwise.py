"""Pixelwise algebra of vector fields and proximal maps, all differentiable at zero."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import exporting, plain, recorded
from ._differences import Field
from ._fusion import stored


def tiny(x: Tensor) -> float:
    """A guard for squares: its root is the rounding error of a value near one."""
    return torch.finfo(x.dtype).eps ** 2 if x.dtype.itemsize > 2 else torch.finfo(x.dtype).tiny


def guarded(square: Tensor, least: float | None = None) -> Tensor:
    """A value that is not negative, kept off zero by :func:`tiny` or by ``least``."""
    least = tiny(square) if least is None else least
    # ONNX's optimiser drops the addition of any constant under 1e-8.
    return square.clamp(min=least) if exporting() else square + least


def total(x: Tensor) -> Tensor:
    """The sum over each image of a batch, with all axes kept."""
    return x.sum(within(x), keepdim=True)


def within(x: Tensor) -> tuple[int, ...]:
    """The axes of one image of a batch."""
    return tuple(range(1 if x.ndim > 3 else 0, x.ndim))


def spatial(x: Tensor) -> tuple[int, ...]:
    """The axes of one channel of a batch."""
    return tuple(range(2, x.ndim))


def zero_field(like: Tensor) -> Field:
    """For a batch."""
    return tuple(torch.zeros_like(like) for _ in spatial(like))


def _needs_custom_backward(*inputs: Tensor) -> bool:
    """Whether to help an eager backward pass, which pays for every operation."""
    return plain() and recorded(*inputs)


class _Dot(torch.autograd.Function):
    """Of two fields, or of one with itself. Autograd alone multiplies up to four times as often."""

    @staticmethod
    def forward(ctx: Any, count: int, *parts: Tensor) -> Tensor:
        ctx.count = count
        ctx.save_for_backward(*parts)
        return dot(parts[:count], parts[-count:])

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        parts = ctx.saved_tensors  # Under a checkpoint, they can be read only once.
        p, q = parts[: ctx.count], parts[ctx.count :]
        return None, *(scale(gradient[0], q + p) if q else scale(2 * gradient[0], p))


class _Norm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *p: Tensor) -> Tensor:
        length = norm(p)
        ctx.save_for_backward(length, *p)
        return length

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> Field:
        length, *p = ctx.saved_tensors
        return scale(gradient[0] / length, tuple(p))


class _Add(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: Tensor, *parts: Tensor) -> Field:
        p, q = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        ctx.save_for_backward(factor, *q)
        return add(p, q, factor)

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        factor, *q = ctx.saved_tensors
        own = dot(gradient, tuple(q)) if ctx.needs_input_grad[0] else None
        return own, *gradient, *scale(factor, gradient)


def pooled(x: Tensor, coupled: int) -> Tensor:
    """Give each run of ``coupled`` channels of a batch their sum.

    Every function here that takes ``coupled`` treats such a run as one longer vector.
    """
    if coupled == 1:
        return x
    runs = x.reshape(x.shape[0], x.shape[1] // coupled, coupled, *x.shape[2:])
    return runs.sum(2, keepdim=True).expand_as(runs).reshape(x.shape)


def dot(p: Field, q: Field, coupled: int = 1) -> Tensor:
    if coupled > 1:
        return pooled(dot(p, q), coupled)
    if _needs_custom_backward(*p, *q):
        return _Dot.apply(len(p), *p, *(() if p is q else q))
    product = p[0] * q[0]
    for left, right in zip(p[1:], q[1:], strict=True):
        product = torch.addcmul(product, left, right)
    return product


def exceeds(x: Tensor, y: Tensor | float) -> Tensor:
    """One where ``x > y``, else zero. Blending by it is exact, and on a CPU far quicker than
    ``torch.where``, which branches at each pixel."""
    return torch.relu(torch.sign((x - y).detach()))


def larger(x: Tensor, y: Tensor) -> Tensor:
    """``torch.maximum`` of finite values, with a quicker gradient."""
    return torch.lerp(y, x, exceeds(x, y)) if _needs_custom_backward(x, y) else torch.maximum(x, y)


def at_least(x: Tensor, floor: float) -> Tensor:
    """``x.clamp(min=floor)``, likewise."""
    return F.threshold(x, floor, floor)


def scale(factor: Tensor | float, p: Field) -> Field:
    return tuple(factor * component for component in p)


def add(p: Field, q: Field, factor: Tensor | float = 1.0) -> Field:
    """``p + factor·q``."""
    if isinstance(factor, Tensor):
        if _needs_custom_backward(factor, *q):
            return _Add.apply(factor, *p, *q)
        return tuple(torch.addcmul(x, factor, y) for x, y in zip(p, q, strict=True))
    return tuple(torch.add(x, y, alpha=factor) for x, y in zip(p, q, strict=True))


def subtract(p: Field, q: Field) -> Field:
    return tuple(x - y for x, y in zip(p, q, strict=True))


def norm(p: Field, coupled: int = 1) -> Tensor:
    """The length of each vector, with a finite gradient at zero.

    >>> tc.ops.norm((torch.tensor(3.0), torch.tensor(4.0)))
    tensor(5.)
    """
    if coupled == 1 and _needs_custom_backward(*p):
        return _Norm.apply(*p)
    return torch.sqrt(guarded(dot(p, p, coupled)))


def normalise(p: Field, coupled: int = 1) -> Field:
    """Unit vectors along ``p``, and zero where it vanishes."""
    return scale(norm(p, coupled).reciprocal(), p)


def soft_normal(p: Field, eps: Tensor | float, coupled: int = 1) -> Field:
    """Unit vectors along ``p`` that fade to zero where it is shorter than ``eps``."""
    return scale(torch.rsqrt(dot(p, p, coupled) + eps**2), p)


def shrink(p: Field, threshold: Tensor | float, coupled: int = 1) -> Field:
    """Shorten each vector by ``threshold``: the proximal map of ``threshold·|p|``.

    >>> tc.ops.shrink((torch.tensor(3.0), torch.tensor(4.0)), 2.5)
    (tensor(1.5000), tensor(2.))
    """
    return scale(torch.relu(1 - threshold / norm(p, coupled)), p)


def reflection(p: Field, threshold: Tensor, coupled: int = 1) -> Tensor:
    """The multiple of p that is ``2·shrink(p) − p``; compiled code stores it, not the field."""
    return stored(at_least(1 - 2 * threshold / norm(p, coupled), -1))


def project_ball(p: Field, coupled: int = 1) -> Field:
    """Project each vector onto the unit disc.

    >>> tc.ops.project_ball((torch.tensor(3.0), torch.tensor(4.0)))
    (tensor(0.6000), tensor(0.8000))
    """
    return scale(at_least(dot(p, p, coupled), 1).rsqrt(), p)


def positive_root(t: Tensor, c: Tensor) -> Tensor:
    """The root ``x ≥ 0`` of ``x² − t·x − c = 0`` for ``c ≥ 0``, without cancellation."""
    far = (torch.sqrt(guarded(t * t + 4 * c)) + t.abs()) / 2
    return torch.where(t > 0, far, c / far)


def project_aligned(
    x: Field, theta: Tensor, y: Field, gamma: Tensor, iters: int = 1, coupled: int = 1
) -> tuple[Tensor, Field]:
    """Minimise ``|q − x|² + γ|μ − y|²`` over ``q·μ = |q|, |μ| ≤ 1``; return θ and μ, ``q = θμ``.

    Either ``θ = 0``, or ``|μ| = 1`` and θ comes from ``iters`` steps of a fixed point that starts
    at ``theta = |x|`` (Deng, Glowinski and Tai, equations 34 to 46). The cheaper of the two wins.
    """
    pull = scale(gamma, y)
    for _ in range(iters):
        mu = normalise(add(pull, x, theta), coupled)
        theta = torch.relu(dot(x, mu, coupled))
    # With q = 0, μ is y cut back to the unit disc. An edge saves θ², and takes μ further from y.
    # The distances are taken directly: expanded, they cancel, and rounding would pick the winner.
    square = dot(y, y, coupled)
    cut = at_least(square, 1).rsqrt()
    with torch.no_grad():
        turn, excess = subtract(mu, y), cut - 1
        further = torch.addcmul(dot(turn, turn, coupled), square * excess, excess, value=-1)
        edge = exceeds(theta * theta, gamma * further)
        flat = 1 - edge
    return edge * theta, add(scale(edge, mu), y, flat * cut)


def prox_determinant(g: tuple[Field, ...], c: Tensor) -> tuple[Field, ...]:
    """The proximal map of ``c·|det G|`` for 2×2 matrices given by rows.

    G splits into a conformal part A and an anticonformal part B with ``2 det G = |A|² − |B|²``,
    and the map only rescales the two. From ``c = 1`` on, the result no longer depends on c, so c
    is held just under one, where the formula has no pole.
    """
    (g11, g12), (g21, g22) = g
    a, b = (g11 + g22, g21 - g12), (g11 - g22, g21 + g12)
    size_a, size_b = norm(a), norm(b)
    c = c.clamp(max=0.999)
    t = torch.clamp((size_a - size_b) / (size_a + size_b), -c, c)
    (a0, a1), (b0, b1) = scale(0.5 / (1 + t), a), scale(0.5 / (1 - t), b)
    return (a0 + b0, b1 - a1), (a1 + b1, a0 - b0)


def symmetric_solver(
    m11: Tensor, m12: Tensor, m22: Tensor, floor: float
) -> Callable[[Field], Field]:
    """Solves symmetric 2×2 systems by Cramer's rule, with the determinant kept above ``floor``."""
    inverse = at_least(m11 * m22 - m12 * m12, floor).reciprocal()
    return lambda r: ((m22 * r[0] - m12 * r[1]) * inverse, (m11 * r[1] - m12 * r[0]) * inverse)


def solve_rank_two(p: Field, q: Field, rhs: Field, floor: float, coupled: int = 1) -> Field:
    """Solve ``(I + p qᵀ + q pᵀ) x = rhs``, likewise."""
    if len(p) == 2 and coupled == 1:
        cross = p[0] * q[1] + p[1] * q[0]
        return symmetric_solver(1 + 2 * p[0] * q[0], cross, 1 + 2 * p[1] * q[1], floor)(rhs)
    # The matrix acts only in the plane of p and q, where it is the same 2×2 system.
    s, pp, qq, pr, qr = (
        1 + dot(p, q, coupled),
        dot(p, p, coupled),
        dot(q, q, coupled),
        dot(p, rhs, coupled),
        dot(q, rhs, coupled),
    )
    determinant = s * s - pp * qq
    adjugate = add(add(scale(determinant, rhs), p, qq * pr - s * qr), q, pp * qr - s * pr)
    return scale(determinant.clamp(min=floor).reciprocal(), adjugate)
