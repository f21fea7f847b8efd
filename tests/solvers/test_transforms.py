"""No gradient is lost under torch.func, DDP or a subclass, and every solver exports."""

import functools
import itertools
from typing import NamedTuple

import pytest
import torch
import torch.distributed as dist
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jvp, vmap

import torchcurv as tc
from tests.helpers import partly_flat, through_onnx
from tests.solvers.cases import CASES, PLAIN, every_case, every_solver

close = torch.testing.assert_close


def slope(layer, f, weights):
    f = f.clone().requires_grad_()
    return torch.autograd.grad((layer(f) * weights).sum(), f)[0]


@every_case
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"checkpoint": True, "fused": True, "boundary": "periodic"}, marks=pytest.mark.slow
        ),
    ],
    ids=["", "all"],
)
def test_torch_func_in_any_nesting(case, options, monkeypatch):
    if options:  # Both ways of solving: matrix products are what small images get.
        monkeypatch.setattr("torchcurv.ops._spectral._prefers_products", lambda *_: False)
    f, direction = case.rand(2, 2, 1, 5, 6).double()
    weights, extras = case.rand(5, 6).double(), case.extras(f)
    wrapped, plain = case(2, **options), case(2, boundary=options.get("boundary", "neumann"))

    def layer(x):
        return wrapped(x, **extras)

    def loss(x):
        return (layer(x) * weights).sum()

    expected = slope(lambda x: plain(x, **extras), f, weights)
    assert expected.abs().sum() > 0
    close(vmap(layer)(f), plain(f, **extras))
    close(grad(lambda x: (vmap(layer)(x) * weights).sum())(f), expected)
    close(vmap(grad(loss))(f), expected)
    close(slope(vmap(layer), f, weights), expected)
    close(jvp(vmap(loss), (f,), (direction,))[1].sum(), (expected * direction).sum())
    with forward_ad.dual_level():
        along = forward_ad.unpack_dual(loss(forward_ad.make_dual(f, direction))).tangent
    close(along, (expected * direction).sum())
    ahead, behind = (grad(loss)(f + h * direction) for h in (1e-7, -1e-7))
    close(jvp(grad(loss), (f,), (direction,))[1], (ahead - behind) / 2e-7, rtol=1e-3, atol=1e-3)


@every_case
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("products", [False, True])
def test_vectorised_jacobians(case, boundary, products, monkeypatch):
    monkeypatch.setattr("torchcurv.ops._spectral._prefers_products", lambda *_: products)
    f, weights = case.rand(2, 1, 1, 4, 5).double()
    layer = functools.partial(case(2, boundary=boundary), **case.extras(f))
    rows = torch.autograd.functional.jacobian(lambda x: layer(x).flatten(), f, vectorize=True)
    close(torch.tensordot(weights.flatten(), rows, 1), slope(layer, f, weights))


@every_solver
def test_hand_written_adjoints_break_ties_on_flat_areas_as_autograd_does(case):
    f, weights, layer = partly_flat(case.rand(1, 1, 16, 12).double()), case.rand(16, 12), case(3)
    close(slope(layer, f, weights), grad(lambda x: (layer(x) * weights).sum())(f))


@every_solver
def test_per_sample_gradients_of_the_parameters(case):
    f, layer = torch.rand(2, 1, 5, 6).double(), case(learnable=True).double()
    loss = lambda weights, x: functional_call(layer, weights, x).square().sum()  # noqa: E731
    found = vmap(grad(loss), (None, 0))(dict(layer.named_parameters()), f)
    expected = torch.autograd.grad(layer(f[1]).square().sum(), layer.parameters())
    close([g[1] for g in found.values()], list(expected))


@pytest.fixture(scope="module")
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@every_solver
@pytest.mark.parametrize("grad_iters", [None, 1])
def test_default_ddp_takes_a_second_step(case, grad_iters, one_rank):
    layer = case(learnable=True, per_iteration=True, grad_iters=grad_iters)
    wrapped = torch.nn.parallel.DistributedDataParallel(layer)
    for _ in range(2):
        wrapped(torch.rand(2, 1, 6, 6)).sum().backward()
    assert all(p.grad is not None for p in layer.parameters())


class State(NamedTuple):
    u: torch.Tensor


class Learned(tc.Solver[State]):
    ranges = {"rate": tc.Range()}
    extras = ("guide",)

    def __init__(self, **options):
        super().__init__({"rate": 0.3}, 4, **options)
        self.conv = torch.nn.Conv2d(1, 1, 3, padding=1)

    def init(self, problem):
        return State(problem.f)

    def step(self, state, problem):
        return State(state.u + problem["rate"] * self.conv(state.u).tanh())


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"fused": True}])
def test_a_module_inside_a_subclass_gets_its_gradient(options):
    layer, f = Learned(**options), torch.rand(2, 1, 6, 6)
    weight, u = torch.randn(1, 1, 3, 3, requires_grad=True), f
    for _ in range(4):
        u = u + 0.3 * torch.conv2d(u, weight, layer.conv.bias, padding=1).tanh()
    found = functional_call(layer, {"conv.weight": weight}, f)
    close(*(torch.autograd.grad(x.square().sum(), weight) for x in (found, u)))
    layer(f).sum().backward()
    assert layer.conv.weight.grad.abs().sum() > 0


def test_a_mixins_step_is_the_one_that_runs():
    still = type("Still", (), {"step": lambda self, state, problem: state})
    f = torch.rand(6, 6)
    close(type("Mixed", (still, tc.TotalVariation), {})(num_iters=3)(f), f)


def test_a_misspelt_name_fails():
    class Misspelt(Learned):
        def step(self, state, problem):
            assert problem["guide"] is None
            return problem["rtae"]

    with pytest.raises(KeyError, match="no 'rtae'; it has guide, rate"):
        Misspelt()(torch.rand(4, 4))


EXPORTED = {
    **PLAIN,
    **{n: CASES[n] for n in ("momentum", "staggered", "TotalVariation-3d", "ElasticaLogits-3d")},
}


@pytest.mark.parametrize(
    ("name", "boundary"),
    [
        pytest.param(*pair, marks=() if pair == ("TotalVariation", "neumann") else pytest.mark.slow)
        for pair in itertools.product(EXPORTED, ("neumann", "periodic"))
    ],
)
def test_onnx_agrees_at_another_size(name, boundary):
    case = EXPORTED[name]
    options = {"inner_iters": 1} if name == "ElasticaBCD" else {}
    layer = case(1 if options else 2, boundary=boundary, learnable=True, **options)
    f = partly_flat(case.rand(2, 2, 21, 14))
    f[1] = 0
    if case.kind is tc.LearnedCurvature:
        with pytest.raises(Exception, match="one image size only"):
            through_onnx(layer, [f.clone()], [f])  # A failed export leaves its marks on the input.
        layer = case(1, boundary=boundary)
        return close(through_onnx(layer, [f], [f], False), layer(f), atol=1e-4, rtol=1e-3)
    close(through_onnx(layer, [case.rand(2, 2, 9, 12)], [f]), layer(f), atol=1e-4, rtol=1e-3)
