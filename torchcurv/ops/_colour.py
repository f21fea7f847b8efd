"""An orthonormal opponent colour space, in which white noise keeps its level."""

import torch
from torch import Tensor

_ROOT2, _ROOT3, _ROOT6 = 2**0.5, 3**0.5, 6**0.5


def decorrelate(x: Tensor) -> Tensor:
    """A batch in RGB to brightness and two colour differences; other counts pass through."""
    if x.shape[1] != 3:
        return x
    r, g, b = x.unbind(1)
    purple = r + b
    pink = torch.sub(purple, g, alpha=2)
    return torch.stack(((purple + g) / _ROOT3, (r - b) / _ROOT2, pink / _ROOT6), 1)


def recorrelate(x: Tensor) -> Tensor:
    """The inverse of :func:`decorrelate`."""
    if x.shape[1] != 3:
        return x
    light, warm, pink = x.unbind(1)
    light = light / _ROOT3
    purple, green = (torch.add(light, pink, alpha=share / _ROOT6) for share in (1, -2))
    red, blue = (torch.add(purple, warm, alpha=share / _ROOT2) for share in (1, -1))
    return torch.stack((red, green, blue), 1)
