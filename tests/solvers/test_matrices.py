"""Operators as matrices, as objects with ``matvec``, and as lists."""

import deepinv
import numpy as np
import pylops
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator

import torchcurv as tc

close = torch.testing.assert_close
LAYER = tc.TotalVariation(0.01, num_iters=4)
FORMS = {
    "torch": lambda m: m,
    "coo": lambda m: m.to_sparse(),
    "csr": lambda m: m.to_sparse_csr(),
    "numpy": lambda m: m.numpy(),
    "scipy": lambda m: scipy.sparse.csr_array(m.numpy()),
    "scipy-matrix": lambda m: scipy.sparse.csc_matrix(m.numpy()),
    "LinearOperator": lambda m: aslinearoperator(m.numpy()),
    "pylops": lambda m: pylops.MatrixMult(m.numpy(), dtype=m.numpy().dtype),
}


def sensing(rows=20, dtype=torch.float64):
    matrix = torch.randn(rows, 30, dtype=dtype) * (torch.rand(rows, 30) < 0.5)
    pair = lambda u: u.flatten(1) @ matrix.T, lambda y: (y @ matrix.conj()).view(-1, 1, 5, 6)
    return matrix, pair, pair[0](torch.rand(2, 1, 5, 6, dtype=dtype))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_each_form_gives_the_pairs_image_and_gradient(form, dtype):
    matrix, pair, y = sensing(dtype=dtype)
    given, y = {"operator": FORMS[form](matrix), "shape": (5, 6)}, y.requires_grad_()
    found, expected = LAYER(y, **given), LAYER(y, operator=pair)
    close(found, expected)
    close(*(torch.autograd.grad(u.abs().square().sum(), y) for u in (found, expected)))
    close(LAYER(y[1].view(4, 5), **given), expected[1, 0])


def test_the_task_and_the_network_take_a_matrix_and_arrays():
    matrix, pair, y = sensing()
    found = tc.reconstruct(y[0].numpy(), FORMS["scipy"](matrix), shape=(5, 6), method="curvnet")
    assert isinstance(found, np.ndarray)
    close(torch.from_numpy(found), tc.reconstruct(y, pair, method="curvnet")[0, 0])
    net = tc.Reconstructor(width=4, stages=1).double()
    close(net(y, matrix, shape=(5, 6)), net(y, pair))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_torch_matrix_gets_its_gradient(sparse):
    matrix, _, y = sensing()
    places = matrix.nonzero().T

    def run(values):
        own = torch.sparse_coo_tensor(places, values, matrix.shape)
        return LAYER(y, operator=own if sparse else own.to_dense(), shape=(5, 6))

    assert torch.autograd.gradcheck(run, matrix[matrix != 0].requires_grad_(), fast_mode=True)


def test_channels_and_a_shape_that_the_operator_knows():
    matrix, _, y = sensing()
    close(LAYER(y[None], operator=matrix, shape=(5, 6)).shape, torch.Size((1, 2, 5, 6)))
    assert LAYER(y[0], operator=matrix, shape=(2, 3, 5)).shape == (2, 3, 5)
    assert LAYER(y[0], operator=pylops.Restriction((5, 6), [0, 1, 3, 5])).shape == (5, 6)


def test_a_list_is_the_operators_one_under_another():
    (top, pair, first), (bottom, _, second) = sensing(), sensing(7)
    weights, missing = 1 + torch.rand(20).double(), torch.arange(7) == 2
    found = LAYER(
        [first, second.masked_fill(missing, torch.nan)],
        operator=[pair, bottom],
        shape=(5, 6),
        weights=[weights, None],
        missing=[None, missing],
    )
    whole = {"operator": torch.cat((top, bottom)), "weights": torch.cat((weights, ~missing))}
    close(found, LAYER(torch.cat((first, second), 1), shape=(5, 6), **whole))


def test_deepinvs_stacked_physics_and_a_pair_of_its_methods():
    x, halves = torch.rand(1, 1, 8, 8), torch.rand(1, 8, 8) < 0.5
    parts = [deepinv.physics.Inpainting((1, 8, 8), keep.float()) for keep in (halves, ~halves)]
    physics = deepinv.physics.stack(*parts)
    close(LAYER(physics(x), operator=physics), LAYER(x, operator=(lambda u: u,) * 2))
    close(LAYER([p(x) for p in parts], operator=parts), LAYER(physics(x), operator=physics))
    close(LAYER(x, operator=(parts[0], parts[0])), LAYER(x, operator=parts[0]))
    assert tc.metrics.psnr(tc.reconstruct(physics(x), physics, 0.02), x) > 30


def test_sizes_that_do_not_agree_are_both_named():
    matrix, pair, y = sensing()
    for words, data, operator, shape in (
        ("36 pixels, but the matrix has 30 columns", y, matrix, (6, 6)),
        (r"\(2, 19\), but the matrix has 20 rows", y[:, 1:], matrix, (5, 6)),
        (r"\(6, 5\), but the operator's images are \(5, 6\)", y, pair, (6, 5)),
        ("has 3 items, but there are 2 operators", [y] * 3, [pair] * 2, None),
        ("is one Tensor, but there are 2 operators", y, [matrix] * 2, (5, 6)),
        (r"\(2, 1, 5, 6\), but operator 1 .* \(1, 1, 5, 6\)", [y, y[:1]], [pair] * 2, None),
    ):
        with pytest.raises(ValueError, match=words):
            tc.reconstruct(data, operator, shape=shape)
    with pytest.raises(TypeError, match="give the image's shape="):
        tc.reconstruct(y, matrix)
