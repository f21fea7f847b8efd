import pytest
import torch

import torchcurv as tc
from scripts import scenes

every = pytest.mark.parametrize(
    "kind", [tc.SplittingSegmentation, tc.ALPDSegmentation, tc.ALMSegmentation]
)


@every
def test_noisy_grey_and_equally_bright_colours(kind):
    truth = scenes.shapes(64)[None]
    for image in (truth, torch.cat((truth, 1 - truth, 0 * truth))):
        mask = kind()(tc.noise.gaussian(image, 0.3, seed=0))
        assert 0 <= mask.min() <= mask.max() <= 1
        assert tc.metrics.dice(mask, truth) > 0.97


@every
def test_init_chooses_the_phase(kind):
    truth = scenes.shapes(64)
    assert tc.metrics.dice(kind()(truth, init=truth == 0), 1 - truth) > 0.99


@every
def test_logits_replace_the_image_and_get_gradients(kind):
    truth = scenes.shapes(64)
    logits = tc.noise.gaussian(2 * truth - 1, 0.7, seed=0).requires_grad_()
    mask = kind()(torch.zeros(64, 64), logits=logits)
    assert tc.metrics.dice(mask, truth) > 0.97 > tc.metrics.dice(logits > 0, truth)
    (mask - truth).square().sum().backward()
    assert (logits.grad * (2 * truth - 1)).sum() < 0
