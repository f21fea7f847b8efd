"""``tc.reconstruct`` on data with the faults of real instruments, and on data without them."""

import re
import warnings

import deepinv
import pytest
import torch
import torch.nn.functional as F

import torchcurv as tc
from scripts import scenes
from torchcurv.solvers._tuning import descent
from torchcurv.solvers._tuning.settings import read
from torchcurv.training._operators import radon

SIDE = 32
RADIUS = torch.hypot(*scenes.grid(SIDE))
BODY = (0.4 * (RADIUS < 13) + 0.4 * scenes.shapes(SIDE) * (RADIUS < 11))[None, None]
CT = radon((SIDE, SIDE), torch.arange(24) * torch.pi / 24, "cpu")
SINOGRAM = CT[0](BODY)
PEAK = float(SINOGRAM.max())


def score(u, truth=BODY):
    return float(-10 * (u - truth).abs().square().mean().log10())


def run(y, operator, *sigma, **options):
    """The image, and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        u = tc.reconstruct(y, operator, *sigma, **{"method": "curvnet"} | options)
    return u, " ".join(str(w.message) for w in caught)


def faint(y=SINOGRAM):
    return y + 0.005 * PEAK * torch.randn_like(y)


def mri(maps, lines):
    return (
        lambda u: lines * torch.fft.fft2(maps * u, norm="ortho"),
        lambda k: (maps.conj() * torch.fft.ifft2(lines * k, norm="ortho")).sum(1, keepdim=True),
    )


def coils():
    down, along = scenes.grid(SIDE)
    places = 16 * torch.tensor([1, 1j, -1, -1j])[:, None, None]
    lines = (torch.arange(SIDE) % 3 == 0) | (torch.fft.fftfreq(SIDE).abs() < 0.1)
    return torch.exp(-((along + 1j * down - places).abs() ** 2) / 500) * places / 16, lines


def faulty(kind):
    y = faint()
    if kind == "zingers":
        y[0, 0, [3, 11, 20], [20, 30, 17]] += 2 * PEAK
    elif kind == "rings":
        y[..., [10, 19, 30]] += 0.1 * PEAK
    elif kind == "photons":
        y = (
            -(torch.poisson(200 * (-4 * SINOGRAM / PEAK).exp()).clamp(min=0.5) / 200).log()
            * PEAK
            / 4
        )
    else:
        operator = mri(*coils())
        y, levels = operator[0](BODY), torch.tensor([0.01, 0.2, 0.01, 0.01])[:, None, None]
        return y + coils()[1] * levels * torch.randn_like(y), operator
    return y, CT


@pytest.mark.parametrize(
    ("kind", "method", "words"),
    [
        ("zingers", "tv", "3 outlier(s)"),
        ("rings", "auto", "19, 30 along axis -1"),
        ("photons", "auto", ""),
        ("coil", "curvnet", "index 1 along axis -3"),
    ],
)
def test_uneven_noise_is_found_and_named_unless_weights_are_given(kind, method, words):
    y, operator = faulty(kind)
    u, said = run(y, operator, method=method)
    even, silent = run(y, operator, method=method, weights=torch.ones(1))
    assert score(u) > score(even) + 3
    assert words in said and "less weight" not in silent


@pytest.mark.parametrize(("seed", "method"), [(1, "auto"), (2, "auto"), (1, "learned-curvature")])
def test_a_bad_coil_is_mended_as_well_as_by_its_true_weights(seed, method):
    torch.manual_seed(seed)
    (y, operator), weights = faulty("coil"), torch.tensor([400.0, 1, 400, 400])[:, None, None]
    found, told = (run(y, operator, method=method, weights=w)[0] for w in (None, weights))
    assert score(found) > score(told) - 1


def test_photon_noise_is_found_where_the_object_fills_the_view():
    x = F.avg_pool2d(0.6 * scenes.shapes(256)[None, None] + 0.4 * scenes.circles()[None, None], 4)
    ct = radon((64, 64), torch.arange(48) * torch.pi / 48, "cpu")
    unit = float(ct[0](x).max()) / 4
    y = -unit * (torch.poisson(200 * (-ct[0](x) / unit).exp()).clamp(min=0.5) / 200).log()
    assert score(run(y, ct)[0], x) > score(run(y, ct, weights=torch.ones(1))[0], x) + 3


def test_a_ring_that_the_image_would_hide_is_found():
    y = faint()
    y[..., 20] += 0.1 * PEAK  # Near the centre, a ring is short and costs the prior little.
    u, said = run(y, CT)
    assert " 20" in said and "along axis -1" in said
    assert score(u) > score(run(y, CT, weights=torch.ones(1))[0]) + 3


def test_the_errors_of_a_hand_written_model_are_not_taken_for_faults():
    x, keep = BODY + 0.6 * ((RADIUS - 12).abs() < 0.6), torch.rand(SIDE, SIDE) < 0.7
    y = keep * tc.noise.gaussian(x, 0.01)
    assert "less weight" not in run(y, (keep.mul,) * 2, method="tv", strength=10)[1]


def test_a_faulty_image_leaves_the_rest_of_its_batch_alone():
    y = faint()
    u, said = run(torch.cat((y, faulty("zingers")[0])), CT)
    assert score(u[:1], run(y, CT)[0]) > 55 and "in image 1," in said and "image 0" not in said


@pytest.mark.parametrize("level", [0.0, 0.004])
@pytest.mark.parametrize("name", ["ct", "mask", "reduction", "blur", "mri"])
def test_fine_detail_is_not_taken_for_a_fault(name, level):
    x = 0.3 * (RADIUS < 12).float()[None, None]  # Its rim meets the same detectors in every view.
    x[..., 9, 20], x[..., 21, 4:28], x[..., 15:17, 15:17] = 3, 1, 2
    keep, blur = torch.rand(SIDE, SIDE) < 0.6, lambda u: F.avg_pool2d(u, 3, 1, 1)
    operator = {
        "ct": CT,
        "mask": (keep.mul,) * 2,
        "reduction": (lambda u: F.avg_pool2d(u, 2), lambda y: F.interpolate(y, SIDE) / 4),
        "blur": (blur, blur),
        "mri": mri(*coils()),
    }[name]
    y = operator[0](x)
    assert run(y + level * (y != 0) * torch.randn_like(y), operator, method="auto")[1] == ""


def test_bounds_help_and_exact_data_does_no_harm():
    y = SINOGRAM + 0.06 * PEAK * torch.randn_like(SINOGRAM)
    assert score(run(y, CT, bounds=(0, None))[0]) > score(run(y, CT)[0])
    operator = mri(torch.ones(1, 1, 1), coils()[1])
    blind, exact = (run(operator[0](BODY), operator, sigma)[0] for sigma in (None, 0.0))
    torch.testing.assert_close(exact, blind)


def physics(noise):
    return deepinv.physics.LinearPhysics(
        lambda u, **_: CT[0](u), lambda y, **_: CT[1](y), noise_model=noise
    )


def test_deepinvs_noise_models_are_used():
    net, exact = tc.Reconstructor(width=4, stages=1), physics(deepinv.physics.GaussianNoise(0.0))
    torch.testing.assert_close(net(SINOGRAM, exact), net(SINOGRAM, CT))
    dark = physics(deepinv.physics.LogPoissonNoise(100.0, 4.5 / PEAK))
    y = dark(BODY)
    assert y.isinf().any()
    even = run(y.nan_to_num(posinf=1.2 * PEAK), CT, weights=torch.ones(1))[0]
    u, said = run(y, dark)
    assert score(u) > score(even) + 3 and not said
    counts = physics(deepinv.physics.PoissonNoise(0.005, normalize=False))
    y, scaled = counts(BODY), physics(deepinv.physics.PoissonNoise(0.005))
    assert score(run(y, counts)[0], run(0.005 * y, scaled)[0]) > 55


def test_what_no_coil_sees_is_zero_but_a_hole_is_filled():
    maps, lines = coils()
    operator = mri(maps * (RADIUS < 14), lines)
    u = run(operator[0](BODY), operator)[0]
    assert not u[..., RADIUS >= 14].any() and score(u) > 28
    keep = RADIUS > 3
    assert run(keep * (BODY + 1), (keep.mul,) * 2)[0].min() > 0.9


def test_a_wrong_geometry_is_named():
    for shift, side in ((2, "end"), (-2, "start")):
        u, said = run(faint().roll(shift, -1), CT, method="auto")
        assert f"{side} of axis -1" in said and "off centre" in said and "weight" not in said
        assert float(re.search(r"([\d.]+) cell", said)[1]) == pytest.approx(2, abs=0.1)
        assert score(u) > score(run(faint(), CT, method="auto")[0]) - 1.5

    def narrow(side):
        whole = radon((side, side), torch.arange(24) * torch.pi / 24, "cpu", 2 + side // 32)
        ends = (whole[0](torch.ones(side, side)).shape[-1] - 17) // 2
        return lambda u: F.pad(whole[0](u), (-ends, -ends)), lambda y: whole[1](
            F.pad(y, (ends, ends))
        )

    y = faint(narrow(32)[0](BODY + (BODY > 0) * (RADIUS > 11) * scenes.grid(SIDE)[1].abs() / 12))
    assert "wider than the detector" in run(y, narrow(16))[1]
    assert "wider" not in run(y, narrow(32))[1]


def test_other_messages_name_the_true_cause():
    operator, lines = mri(torch.ones(1, 1, 1), coils()[1]), coils()[1]
    y = operator[0](BODY)
    assert run(y + lines * torch.randn_like(y), operator)[1] == ""
    with pytest.raises(ValueError, match=r"NaN or Inf values; .* missing=$"):
        tc.reconstruct(SINOGRAM / SINOGRAM, CT)
    ramp = 0.1 + 10 * torch.fft.fftfreq(SIDE).abs()
    for factor, words in ((ramp, "density compensation"), (3, "norm='ortho'")):
        with pytest.raises(ValueError, match=words):
            tc.reconstruct(y, (operator[0], lambda k, factor=factor: operator[1](factor * k)))


def test_a_false_edge_in_the_first_guess_does_not_stay(monkeypatch):
    few = radon((SIDE, SIDE), (torch.arange(6) + 0.3) * torch.pi / 6, "cpu")
    guess, sigma = BODY.roll(2, -1).expand(3, -1, -1, -1), torch.tensor(0.001 * PEAK)
    y = few[0](BODY).expand(3, -1, -1, -1)
    data = tc.DataTerm.build(y + sigma * torch.randn(y.shape), few, init=guess)
    problem = data, read(data, sigma, descent.looks_of(data, guess)), False, None
    solver = tc.LearnedCurvature(edge_aware=True)
    annealed = descent.from_guess(solver, *problem)
    monkeypatch.setattr(descent, "_ANNEALING", (1.0, 1.0))
    assert score(annealed) > score(descent.from_guess(solver, *problem)) + 0.3
