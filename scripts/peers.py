"""The peers, each at its best setting. A result is the mean PSNR over the images given."""

import functools
from collections.abc import Callable, Iterable, Sequence

import cv2
import numpy as np
import torch
from skimage import restoration
from torch import Tensor, nn

import torchcurv as tc

Images = Sequence[Tensor]
"""Each of shape ``(1, H, W)``."""


def mean_psnr(results: Iterable[Tensor], clean: Images) -> float:
    return float(
        np.mean([float(tc.metrics.psnr(u, x)) for u, x in zip(results, clean, strict=True)])
    )


def on_arrays(
    function: Callable[..., np.ndarray], images: Images, *arguments: object
) -> list[Tensor]:
    return [torch.from_numpy(function(x[0].numpy(), *arguments).copy())[None] for x in images]


def summit(score: Callable[[float], float], start: float, ratio: float) -> float:
    """The best point of a geometric grid, found by walking uphill from ``start``."""
    best = score(start)
    for factor in (ratio, 1 / ratio):
        while (found := score(start * factor)) > best:
            best, start = found, start * factor
    return start


def climb(score: Callable[[float], float], start: float, ratio: float) -> float:
    """The score there."""
    score = functools.cache(score)
    return score(summit(score, start, ratio))


def best_tv(clean: Images, noisy: Images, sigma: float) -> float:
    def score(weight: float) -> float:
        return mean_psnr(on_arrays(restoration.denoise_tv_chambolle, noisy, weight), clean)

    return climb(score, 1.3 * sigma**1.25, 1.1)


def best_non_local_means(clean: Images, noisy: Images) -> float:
    """OpenCV's, on 8-bit grey or RGB, with its strengths tuned on up to eight of the images."""

    def run(x: Tensor, *strengths: float) -> Tensor:
        array = (255 * x).round().byte().permute(1, 2, 0).contiguous().numpy()
        if len(x) == 1:
            return torch.from_numpy(cv2.fastNlMeansDenoising(array, None, strengths[0]))[None] / 255
        result = cv2.fastNlMeansDenoisingColored(array[..., ::-1], None, *strengths)
        return torch.from_numpy(result).permute(2, 0, 1).flip(0) / 255

    step = -(-len(noisy) // 8)

    @functools.cache
    def score(*strengths: float) -> float:
        return mean_psnr((run(x, *strengths) for x in noisy[::step]), clean[::step])

    light = colour = 255 * 10 ** (-mean_psnr(noisy, clean) / 20)
    light = summit(lambda h: score(h, colour), light, 1.2)
    if len(noisy[0]) == 3:
        colour = summit(lambda h: score(light, h), colour, 1.4)
    return mean_psnr((run(x, light, colour) for x in noisy), clean)


def best_log_tv(clean: Tensor, noisy: Tensor) -> float:
    def score(weight: float) -> float:
        u = tc.TotalVariation(weight, num_iters=100)(noisy.log()).exp()
        return float(tc.metrics.psnr(u * noisy.mean() / u.mean(), clean))

    return climb(score, 0.12, 1.1)


def best_deconvolutions(sharp: Images, soft: Images, kernel: Tensor) -> dict[str, float]:
    """Both peers get a mirrored margin; without it they ring, and are easy to beat."""
    psf, margin = kernel.numpy(), 3 * max(kernel.shape)

    def score(method: Callable[..., np.ndarray], setting: float) -> float:
        def run(x: np.ndarray) -> np.ndarray:
            padded = np.pad(x.clip(1e-3), margin, "symmetric")
            return method(padded, psf, setting)[margin:-margin, margin:-margin]

        return mean_psnr(on_arrays(run, soft), sharp)

    return {
        "wiener": climb(lambda s: score(restoration.wiener, s), 0.01, 1.4),
        "richardson_lucy": climb(lambda n: score(restoration.richardson_lucy, round(n)), 20, 1.4),
    }


def dncnn_shape() -> nn.Module:
    """17 layers of 64 channels with batch norm folded away; the weights do not affect its speed."""
    layers: list[nn.Module] = []
    for inputs, outputs in ((1, 64), *[(64, 64)] * 15, (64, 1)):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1]).eval()
