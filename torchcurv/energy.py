"""The regularisers as loss terms, for images or volumes.

With ``reduction="none"`` each gives ``(B,)`` for a batch and a scalar for one image. ``"sum"`` adds
those up, and ``"mean"`` divides that by the number of elements, like ``F.mse_loss``. A tensor with
five axes is a batch of volumes; ``spatial_dims`` and ``spacing`` are as for the solvers.
"""

from collections.abc import Sequence

from torch import Tensor

from ._utils.checks import as_batch, batch_parameter, check_choice, check_level, per_image
from .ops._densities import elastica_density, gaussian_curvature_density
from .ops._differences import Field, grad
from .ops._lattice import Boundary, Lattice, lattice
from .ops._pointwise import norm, total

__all__ = ["elastica", "gaussian_curvature", "total_variation"]


def _slope(
    u: Tensor, boundary: Boundary, dims: int | None, spacing: Sequence[float] | None
) -> tuple[Field, Lattice]:
    grid = lattice(boundary, 3 if dims is None and getattr(u, "ndim", 0) == 5 else dims, spacing)
    return grad(as_batch(u, "u", len(grid.axes())), grid), grid


def _reduced(density: Tensor, u: Tensor, reduction: str) -> Tensor:
    check_choice(reduction, "reduction", ("none", "sum", "mean"))
    if reduction == "none":
        return per_image(total(density), u, density.ndim - 2)
    return density.sum() if reduction == "sum" else density.mean()


def total_variation(
    u: Tensor,
    *,
    boundary: Boundary = "neumann",
    reduction: str = "none",
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """``Σ |∇u|``, summed over channels.

    >>> round(tc.energy.total_variation(torch.tensor([[0.0, 1.0, 3.0]])).item(), 4)
    3.0
    """
    return _reduced(norm(_slope(u, boundary, spatial_dims, spacing)[0]), u, reduction)


def elastica(
    u: Tensor,
    a: Tensor | float = 1.0,
    b: Tensor | float = 1.0,
    *,
    eps: float | None = None,
    boundary: Boundary = "neumann",
    reduction: str = "none",
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Euler's elastica, ``Σ (a + b κ²)|∇u|``, where κ is the curvature of the level lines.

    In a volume κ is the sum of the level surfaces' two curvatures, which gives Willmore's energy.
    ``a`` and ``b`` are floats, ``(B,)`` tensors or maps.

    By default a normal fades where the slope is under half of the next pixel's. That changes
    nothing on smooth images, and bounds the gradient in any unit, so the energy is safe as a loss.
    With ``eps``, it is slopes well under that which have no direction. ``eps=0`` gives the energy
    that the solvers report, whose gradient has no bound beside flat areas.

    >>> edge = torch.tensor([[0.0, 1.0], [0.0, 1.0]])
    >>> round(tc.energy.elastica(edge, a=1.0, b=0.0).item(), 4)
    2.0
    """
    slope, grid = _slope(u, boundary, spatial_dims, spacing)
    weights = batch_parameter(a, slope[0], "a"), batch_parameter(b, slope[0], "b")
    if eps is not None and not isinstance(eps, Tensor):
        check_level(eps, "eps")
    return _reduced(elastica_density(slope, *weights, eps, grid), u, reduction)


def gaussian_curvature(
    u: Tensor,
    *,
    boundary: Boundary = "neumann",
    reduction: str = "none",
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """``Σ |det D²u| / (1 + |∇u|²)^(3/2)``: the total absolute Gaussian curvature of the graph of u.

    For a volume, whose graph has four dimensions, the power is 2.

    >>> tc.energy.gaussian_curvature(torch.arange(4.0).square().expand(4, 4))  # a cylinder
    tensor(0.)
    """
    slope, grid = _slope(u, boundary, spatial_dims, spacing)
    return _reduced(gaussian_curvature_density(slope, grid), u, reduction)
