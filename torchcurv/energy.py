"""The regularisers as loss terms. Each gives ``(B,)`` for a batch and a scalar for one image."""

from torch import Tensor

from ._checks import as_batch, batch_parameter, per_image
from .ops._densities import elastica_density, gaussian_curvature_density
from .ops._differences import Boundary, grad
from .ops._pointwise import norm, total

__all__ = ["elastica", "gaussian_curvature", "total_variation"]


def total_variation(u: Tensor, *, boundary: Boundary = "neumann") -> Tensor:
    """``Σ |∇u|``, summed over channels.

    >>> round(tc.energy.total_variation(torch.tensor([[0.0, 1.0, 3.0]])).item(), 4)
    3.0
    """
    return per_image(total(norm(grad(as_batch(u, "u"), boundary))), u)


def elastica(
    u: Tensor,
    a: Tensor | float = 1.0,
    b: Tensor | float = 1.0,
    *,
    eps: float = 0.0,
    boundary: Boundary = "neumann",
) -> Tensor:
    """Euler's elastica, ``Σ (a + b κ²)|∇u|``, where κ is the curvature of the level lines.

    ``a`` and ``b`` are floats, ``(B,)`` tensors or maps. Slopes well under ``eps`` count as having
    no direction; as a training loss, about 1 % of the image's range gives a smoother gradient.
    A flat area has no normal either, so even a straight edge pays ``b`` if it is one pixel sharp.

    >>> edge = torch.tensor([[0.0, 1.0], [0.0, 1.0]])
    >>> round(tc.energy.elastica(edge, a=1.0, b=0.0).item(), 4)
    2.0
    """
    batch = as_batch(u, "u")
    weights = batch_parameter(a, batch, "a"), batch_parameter(b, batch, "b")
    return per_image(total(elastica_density(grad(batch, boundary), *weights, eps, boundary)), u)


def gaussian_curvature(u: Tensor, *, boundary: Boundary = "neumann") -> Tensor:
    """``Σ |det D²u| / (1 + |∇u|²)^(3/2)``: the total absolute Gaussian curvature of the graph of u.

    >>> tc.energy.gaussian_curvature(torch.arange(4.0).square().expand(4, 4))  # a cylinder
    tensor(0.)
    """
    slope = grad(as_batch(u, "u"), boundary)
    return per_image(total(gaussian_curvature_density(slope, boundary)), u)
