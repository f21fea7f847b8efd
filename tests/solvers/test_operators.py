"""Solvers with a user's operator."""

import deepinv
import pytest
import torch

import torchcurv as tc
from scripts import scenes

close = torch.testing.assert_close
both = pytest.mark.parametrize("kind", [tc.TotalVariation, tc.ElasticaBCD])


def sensing(rows, side, gain=1.0):
    matrix = gain * torch.randn(rows, side * side).double() / rows**0.5
    return matrix, (
        lambda u: u.flatten(1) @ matrix.T,
        lambda y: (y @ matrix).view(-1, 1, side, side),
    )


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("gain", [1, 100])
def test_tv_reaches_the_minimum_of_a_general_optimiser(fidelity, gain):
    (_, operator), a = sensing(24, 6, gain), 0.05 * gain ** (2 if fidelity == "l2" else 1)
    y = operator[0](scenes.shapes(6).double()[None, None]) + 0.02 * gain * torch.randn(1, 24)

    def energy(u, eps=0.0):
        misfit = (operator[0](u) - y) ** 2
        data = misfit.sum() / 2 if fidelity == "l2" else (misfit + (gain * eps) ** 2).sqrt().sum()
        down, along = (torch.diff(u, dim=d, append=u.narrow(d, 5, 1)) for d in (2, 3))
        return data + a * (down**2 + along**2 + eps**2).sqrt().sum()

    peer = torch.zeros(1, 1, 6, 6, dtype=torch.float64, requires_grad=True)
    for eps in (1e-2, 1e-4):
        optimiser = torch.optim.LBFGS([peer], max_iter=300, line_search_fn="strong_wolfe")

        def closure(eps=eps):
            peer.grad, value = None, energy(peer, eps) / a
            value.backward()
            return value

        optimiser.step(closure)
    result = tc.TotalVariation(a, fidelity=fidelity).solve(
        y, operator=operator, tol=1e-6, max_iters=800, history=True
    )
    assert energy(result.image) < 1.002 * energy(peer)
    close(result.energies[-1, 0], energy(result.image), rtol=1e-5, atol=0)


@both
def test_compressed_sensing_has_a_batch_of_vectors_for_data(kind):
    (_, operator), clean = sensing(100, 12), scenes.shapes(12).double().expand(3, 1, -1, -1)
    y, layer = operator[0](clean), kind(a=0.002, num_iters=150)
    u = layer(
        y, operator=operator, **({"b": 1e-4, "penalty": 0.003} if kind is tc.ElasticaBCD else {})
    )
    assert tc.metrics.psnr(u, clean).min() > 25
    assert torch.autograd.gradcheck(
        lambda y: kind(num_iters=2)(y, operator=operator), y[:1].requires_grad_(), fast_mode=True
    )


@both
def test_multi_coil_mri_has_complex_data_and_a_complex_image(kind):
    y, x = scenes.grid(16)
    coils = torch.stack([torch.exp(-((x - c) ** 2 + y**2) / 200 + 0.1j * c) for c in (-8, 0, 8)])
    kept = (torch.arange(16) % 2 == 0) | ((torch.arange(16) + 2) % 16 < 5)

    def forward(u):
        return kept * torch.fft.fft2(u[:, :, None] * coils, norm="ortho")

    def adjoint(k):
        return (coils.conj() * torch.fft.ifft2(kept * k, norm="ortho")).sum(2)

    clean = (scenes.shapes(16) * (0.6 + 0.8j)).expand(2, 1, -1, -1)
    weights = {"b": 1e-4, "penalty": 0.003} if kind is tc.ElasticaBCD else {}
    u = kind(a=0.002, num_iters=40, **weights)(forward(clean), operator=(forward, adjoint))
    assert u.dtype == torch.complex64
    assert (u - clean).abs().mean() < (adjoint(forward(clean)) - clean).abs().mean() / 10


def test_a_deepinv_physics_a_mask_on_its_data_and_a_single_image():
    physics = deepinv.physics.Downsampling((1, 12, 12), "bilinear", 2)
    y, layer = physics.A(torch.rand(2, 1, 12, 12)), tc.TotalVariation(0.01, num_iters=5)
    missing = torch.eye(6).bool()
    u = layer(y.masked_fill(missing, torch.nan), operator=physics, missing=missing)
    close(layer(y[1, 0], operator=physics, missing=missing), u[1, 0])
    with pytest.raises(ValueError, match="its own adjoint"):
        layer(y, operator=(lambda u: u, physics.A_adjoint))


def test_a_first_guess_near_the_minimiser_saves_iterations():
    f = tc.noise.gaussian(scenes.shapes(24), 0.1, seed=0)
    missing = torch.rand(24, 24) < 0.7
    goal = tc.TotalVariation(num_iters=600)(f, missing=missing)
    flat = f.masked_fill(missing, f[~missing].mean())
    cold, warm = (tc.TotalVariation(num_iters=3)(f, missing=missing, init=u) for u in (flat, goal))
    assert tc.metrics.psnr(warm, goal) > tc.metrics.psnr(cold, goal) + 8
    close(tc.TotalVariation(num_iters=600)(f, missing=missing, init=1 - f), goal, atol=0.01, rtol=0)
