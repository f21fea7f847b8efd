"""An integer result keeps its type, unless that would change its total by over 1 %."""

import numpy as np
import pytest
import torch

import torchcurv as tc
from torchcurv._utils.arrays import needs_floats


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([0.3, 0.3, 0.3, 0.3], torch.uint16, True),
        ([0.3, 0.3, 0.3, 0.3], torch.uint8, True),
        ([0.3, 0.7, 0.2, 0.8], torch.uint16, False),
        ([100.4, 100.4, 100.4, torch.nan], torch.uint16, False),
        ([-100.4, 100.6, -50.4, 50.2], torch.int16, False),
        ([10.0, 10.0, 10.0, 50000.0], torch.int16, True),
        ([-20.0, 10.0, 10.0, 400.0], torch.uint16, True),
        ([-20.0, 10.0, 10.0, 400.0], torch.uint8, False),
        ([0.0, 0.0, 0.0, 0.0], torch.uint16, False),
        ([0.3, 0.3, 0.3, 0.3], torch.float16, False),
    ],
)
def test_each_image_is_judged_by_its_own_total(values, dtype, expected):
    batch = torch.tensor([values, [100.0] * 4])
    assert needs_floats(batch, dtype).tolist() == [expected, False]


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4"])
def test_few_photons_come_back_as_floats(dtype):
    counts = np.random.default_rng(0).poisson(0.3, (48, 48)).astype(dtype)
    counts[0, 0], missing = 99, np.pad([[True]], (0, 47))
    with pytest.warns(UserWarning, match="comes back as floats") as caught:
        result = tc.denoise_poisson_gaussian(counts, 1, 0, missing=missing)
    assert caught[0].filename == __file__
    assert result.dtype.kind == "f" and result[0, 0] == 99
    assert result[~missing].mean() == pytest.approx(counts[~missing].mean(), rel=0.02)
    assert tc.segment(counts + 100 * missing.astype(dtype)).dtype.kind != "f"
