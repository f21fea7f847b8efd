import numpy as np
import pytest
import scipy.ndimage
import torch

import torchcurv as tc
from tests.helpers import near
from torchcurv.ops._linear import Blur, chebyshev
from torchcurv.ops._spectral import Spectrum
from torchcurv.tasks._inpaint.level_lines import biharmonic
from torchcurv.tasks._inpaint.unknowns import Unknowns

SIZES = [(1, 1), (1, 5), (4, 1), (2, 2), (5, 7), (6, 9), (8, 4)]
boundaries = pytest.mark.parametrize("boundary", ["neumann", "periodic"])


def second_difference(n, boundary):
    matrix = np.zeros((n, n))
    for i in range(n if boundary == "periodic" else n - 1):
        row = np.eye(n)[(i + 1) % n] - np.eye(n)[i]
        matrix += np.outer(row, row)
    return matrix


@boundaries
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_gradient_and_divergence_are_adjoint(size, boundary, backward):
    u, *p = torch.randn(3, 2, *size, dtype=torch.float64)
    g = tc.ops.grad(u, boundary, backward=backward)
    divergence = tc.ops.div(tuple(p), boundary, backward=backward)
    assert (g[0] * p[0] + g[1] * p[1]).sum() == near(-(u * divergence).sum(), abs=1e-12)


@boundaries
@pytest.mark.parametrize("backward", [False, True])
def test_traced_differences_equal_eager_ones(boundary, backward):
    def both(u, p, q):
        kind = {"boundary": boundary, "backward": backward}
        return torch.stack((*tc.ops.grad(u, **kind), tc.ops.div((p, q), **kind)))

    torch.compiler.reset()
    inputs = [torch.randn(2, 5, 6, requires_grad=True) for _ in range(3)]
    eager, traced = both(*inputs), torch.compile(both, backend="aot_eager", fullgraph=True)(*inputs)
    torch.testing.assert_close(traced, eager)
    weights = torch.randn_like(eager)
    gradients = [torch.autograd.grad(out, inputs, weights) for out in (eager, traced)]
    torch.testing.assert_close(*gradients)


@boundaries
@pytest.mark.parametrize("size", SIZES)
def test_spectral_solve_equals_dense_solve(size, boundary):
    rows, cols = (second_difference(n, boundary) for n in size)
    stiffness = np.kron(rows, np.eye(size[1])) + np.kron(np.eye(size[0]), cols)
    rhs, shifts = torch.randn(2, 1, *size, dtype=torch.float64), [0.03, 7.0]
    shift = torch.tensor(shifts, dtype=torch.float64).view(2, 1, 1, 1)
    found = tc.ops.solve_screened_poisson(rhs, shift, boundary)
    for u, b, s in zip(found, rhs, shifts, strict=True):
        expected = np.linalg.solve(s * np.eye(b.numel()) + stiffness, b.flatten().numpy())
        np.testing.assert_allclose(u.flatten(), expected, atol=1e-10)


@boundaries
def test_spectral_solve_has_first_and_second_derivatives(boundary):
    def solve(rhs, shift):
        return tc.ops.solve_screened_poisson(rhs, shift, boundary)

    inputs = [torch.rand(shape).double().requires_grad_() for shape in ((2, 3, 4), (2, 1, 1))]
    assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize("shift", [0.0, torch.ones(4, 4)])
def test_spectral_solve_refuses_a_bad_shift(shift):
    with pytest.raises(ValueError, match="shift"):
        tc.ops.solve_screened_poisson(torch.ones(4, 4), shift)


@boundaries
@pytest.mark.parametrize("taps", [(1, 1), (3, 5), (4, 2), (13, 11)])
def test_blur_equals_scipy_and_has_its_adjoint(taps, boundary):
    (u, r), kernel = torch.randn(2, 1, 1, 7, 9).double(), torch.rand(1, 1, *taps).double()
    blur = Blur(kernel, u, boundary)
    mode = "wrap" if boundary == "periodic" else "reflect"
    np.testing.assert_allclose(
        blur(u)[0, 0], scipy.ndimage.convolve(u[0, 0], kernel[0, 0], mode=mode)
    )
    assert (blur(u) * r).sum() == near((u * blur.adjoint(r)).sum())


@boundaries
def test_blur_symbol_inverts_the_normal_equations(boundary):
    u, kernel = torch.randn(1, 1, 7, 10).double(), torch.rand(1, 1, 3, 5).double()
    if boundary == "neumann":
        kernel = kernel + kernel.flip(2) + kernel.flip(3) + kernel.flip(2, 3)
    blur, spectrum = Blur(kernel, u, boundary), Spectrum(u, boundary, even=False)
    rhs = blur.adjoint(blur(u)) + u
    torch.testing.assert_close(spectrum.solve(rhs, u.new_ones(()), blur.power(spectrum)), u)


def test_conjugate_gradient_solves_each_image_and_rests_once_solved():
    root = torch.randn(6, 6).double()
    matrix, rhs = root @ root.T + torch.eye(6), torch.randn(2, 1, 1, 6).double()
    rhs[1] = 0
    found = tc.ops.conjugate_gradient(lambda x: x @ matrix, rhs, 40)
    torch.testing.assert_close(found, rhs @ matrix.inverse())


def test_chebyshev_leaves_each_image_the_error_of_its_own_polynomial():
    values, steps = torch.linspace(0.001, 1, 50).double(), [1, 7, 40]
    found = chebyshev(lambda x: values * x, values.expand(3, 1, 1, -1), steps)
    for x, n in zip(found.flatten(1), steps, strict=True):
        top, polynomial = np.cosh(3 / n), np.polynomial.Chebyshev.basis(n)
        expected = polynomial(top - (1 + top) * values.numpy()) / polynomial(top)
        np.testing.assert_allclose(1 - x.numpy(), expected, atol=1e-10)


@pytest.mark.parametrize("few", [0, 100], ids=["whole", "listed"])
@pytest.mark.parametrize("planes", [1, 2])
def test_unknown_pixels_come_to_the_dense_solution(few, planes, monkeypatch):
    monkeypatch.setattr("torchcurv.tasks._inpaint.unknowns._FEW", few)
    u, missing = torch.rand(3, 2, 6, 7).double(), torch.rand(3, planes, 6, 7) < 0.3
    missing[2] = False
    unknowns, found = Unknowns(missing), u
    for _ in range(12):
        found = biharmonic(found, unknowns, [40])
    down, along = (second_difference(n, "neumann") for n in (6, 7))
    rows = np.kron(down, np.eye(7)) + np.kron(np.eye(6), along)
    flat = (t.expand_as(u).reshape(6, -1).numpy() for t in (u, missing, found))
    for x, free, result in zip(*flat, strict=True):
        expected = x.copy()
        expected[free] = np.linalg.lstsq(rows[:, free], -rows[:, ~free] @ x[~free])[0]
        np.testing.assert_allclose(result, expected, atol=1e-8)
