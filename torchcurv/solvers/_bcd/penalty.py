"""The smoothed penalty objective Ψ of He, Wang and Chen, (4.2), and its derivatives."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops._differences import Field, div, grad
from ...ops._lattice import Boundary
from ...ops._pointwise import add, dot, scale


class Weights(NamedTuple):
    a: Tensor
    b: Tensor
    sigma: Tensor
    eps: Tensor
    mu: Tensor


class Penalty(NamedTuple):
    """Ψ's regulariser at one slope and one field w."""

    length: Tensor
    """``|∇u|`` smoothed by ε."""
    value: Tensor
    """σ times the smoothed plus function (4.1) of the constraint ``|∇u| − w·∇u − 2ε``."""
    rate: Tensor
    """Its derivative in the constraint."""
    bound: Tensor
    """The least second derivative of a parabola that touches it here and lies above it."""


def penalty(slope: Field, w: Field, weights: Weights) -> Penalty:
    _, _, sigma, eps, mu = weights
    length = torch.sqrt(dot(slope, slope) + eps * eps)
    z = length - dot(w, slope) - 2 * eps
    ramp = (z / mu + 0.5).clamp(0, 1)
    value = mu / 2 * ramp * ramp + torch.relu(z - mu / 2)
    return Penalty(length, sigma * value, sigma * ramp, sigma / torch.maximum(mu, 2 * z.abs()))


def length_weight(w: Field, weights: Weights, boundary: Boundary) -> Tensor:
    """``a + b (div w)²``, the weight on the length."""
    return weights.a + weights.b * div(w, boundary) ** 2


def density(slope: Field, w: Field, weight: Tensor, weights: Weights) -> Tensor:
    here = penalty(slope, w, weights)
    return weight * here.length + here.value


def gradient_in_u(
    slope: Field, w: Field, weight: Tensor, here: Penalty, boundary: Boundary
) -> Tensor:
    return -div(add(scale((weight + here.rate) / here.length, slope), w, -here.rate), boundary)


def gradient_in_w(w: Field, stiffness: Tensor, pull: Field, boundary: Boundary) -> Field:
    """``stiffness`` is ``2b|∇u|``, and ``pull`` is the penalty's rate times the slope."""
    bend = grad(stiffness * div(w, boundary), boundary)
    return -bend[0] - pull[0], -bend[1] - pull[1]
