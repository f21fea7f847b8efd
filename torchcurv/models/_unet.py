"""The small convolutional network inside CurvNet."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

STRIDE = 4
"""Input sizes are multiples of this."""


class Residual(nn.Module):
    def __init__(self, width: int, depth: int = 2) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(depth))

    def forward(self, x: Tensor) -> Tensor:
        y = self.convs[0](x)
        for conv in self.convs[1:]:
            y = conv(y.relu_())
        return y.add_(x)


class UNet(nn.Module):
    """Two levels, at half and quarter resolution; blind to a constant added to its input."""

    def __init__(self, outputs: int, width: int) -> None:
        super().__init__()
        inner = width * 3 // 2
        self.head = nn.Conv2d(4, width, 3)
        self.encode = nn.Sequential(Residual(width), Residual(width))
        self.down = nn.Conv2d(width, inner, 2, stride=2)
        self.middle = Residual(inner, 3)
        self.up = nn.ConvTranspose2d(inner, width, 2, stride=2)
        self.decode = Residual(width, 3)
        self.tail = nn.Conv2d(width, 4 * outputs, 3, padding=1)
        with torch.no_grad():
            for parameter in self.tail.parameters():
                parameter.mul_(0.1)

    def forward(self, x: Tensor) -> Tensor:
        device, dtype = x.device.type, self.head.weight.dtype
        if torch.is_autocast_enabled(device) and dtype == torch.float32:
            dtype = torch.get_autocast_dtype(device)
        # Filters that sum to zero cancel brightness, which takes full precision.
        with torch.autocast(device, enabled=False):
            weight = self.head.weight.to(x.dtype)
            weight = weight - weight.mean((1, 2, 3), keepdim=True)
            bias = None if self.head.bias is None else self.head.bias.to(x.dtype)
            y = F.pixel_unshuffle(F.pad(x, (2, 2, 2, 2), "replicate"), 2)
            y = F.conv2d(y.contiguous(memory_format=torch.channels_last), weight, bias)
        y = self.encode(y.to(dtype))
        y = self.decode(self.up(self.middle(self.down(y))).add_(y))
        return F.pixel_shuffle(self.tail(y).to(x.dtype).contiguous(), 2)
