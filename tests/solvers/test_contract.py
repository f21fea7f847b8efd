"""What every solver promises. A solver is held to it by being listed in ``BY_NAME``."""

import copy
import pickle

import pytest
import torch

import torchcurv as tc
from tests.helpers import fake_cuda
from tests.solvers.cases import (
    CASES,
    PLAIN,
    VOLUMES,
    boundaries,
    every_case,
    every_solver,
    gradients,
    hole,
    in_any_dimension,
    over,
)
from torchcurv.solvers import BY_NAME

close = torch.testing.assert_close


def tight(case):
    """The head's weights act only once its dual has reached them, which takes many iterations."""
    return {"a": 0.02, "b": 0.02} if case.kind is tc.ElasticaLogits else {}


def test_every_exported_solver_is_listed():
    exported = [getattr(tc, name) for name in tc.__all__]
    solvers = {k for k in exported if isinstance(k, type) and issubclass(k, tc.Solver)}
    assert solvers - {tc.Solver} == set(BY_NAME.values())


@every_case
@boundaries
def test_any_shape_comes_back_and_the_input_stays(case, boundary):
    layer = case(boundary=boundary)
    for shape in [(1, 1), (1, 7), (5, 1), (2, 2), (3, 13, 11), (2, 2, 6, 9)]:
        for dtype in (torch.float32, torch.float64):
            f = case.rand(*shape, dtype=dtype).transpose(-1, -2)
            before = f.clone()
            u = case.run(layer, f)
            axis = -3 - case.volume
            channels = f.narrow(axis, 0, 1).shape if case.segments and f.ndim >= -axis else f.shape
            assert (u.shape, u.dtype) == (channels, dtype)
            assert u.isfinite().all()
            assert torch.equal(f, before)


@every_case
def test_solve_matches_forward_and_resumes(case):
    f, layer = case.rand(2, 1, 12, 10).double(), case(6)
    first = layer.solve(f, tol=0, max_iters=4, history=True, **case.extras(f))
    second = layer.solve(f, tol=0, max_iters=2, state=first.state, **case.extras(f))
    close(second.image, case.run(layer, f))
    assert first.energies.shape == (5, 2)
    assert first.iterations.tolist() == [4, 4]
    assert not first.converged.any()


@every_solver
def test_solve_stops_each_image_on_its_own(case):
    f = 0.6 * torch.rand(2, 1, 12, 12).double() + (torch.arange(12) > 5)
    f[1] = 0.5 + 1e-3 * f[1]
    # A segmenter's own start is already about as low in energy as its end.
    poor = (
        {"init": 0.3 * torch.rand(12, 12) + 0.5 * (torch.arange(12) > 3)} if case.segments else {}
    )
    both = case().solve(f, tol=2e-3, history=True, **poor)
    assert both.converged.all()
    assert both.energies[-1, 0] < both.energies[0, 0]
    for index in range(2):
        alone = case().solve(f[index], tol=2e-3, **poor)
        assert alone.iterations == both.iterations[index]
        close(alone.image, both.image[index])


@every_case
def test_images_and_calls_are_independent(case, monkeypatch):
    f, layer = case.rand(3, 2, 9, 8).double(), case()
    values = {n: getattr(layer, n).double() * torch.tensor([1.0, 0.5, 0.8]) for n in case.names}
    together = case.run(layer, f, **values)
    for i in range(3):
        close(case.run(layer, f[i], **{n: float(v[i]) for n, v in values.items()}), together[i])
    assert torch.equal(case.run(layer, f, **values), together)
    close(case.run(case(**values), f), together)
    monkeypatch.setattr("torchcurv.solvers._core.calls._CHUNK_PIXELS", 300)
    close(case.run(layer, f, **values), together)


@in_any_dimension
def test_maps_act_locally_or_are_refused(case):
    f, layer = case.rand(1, 1, 8, 8), case(5, **tight(case))
    for name in case.names:
        flat = getattr(layer, name).expand(8, 8)
        if case.kind.ranges[name].no_map is None:
            close(layer(f, **{name: flat}), layer(f))
            assert not torch.allclose(layer(f, **{name: 3 * flat * torch.eye(8)}), layer(f))
        else:
            with pytest.raises(ValueError, match=f"{name} .*cannot be a map: "):
                layer(f, **{name: flat})


@every_solver
@pytest.mark.parametrize("sign", [1, -1])
def test_learned_values_stay_in_range(case, sign):
    layer = case(learnable=True, per_iteration=True)
    for name in case.names:
        close(getattr(layer, name), getattr(case(), name).expand(3))
        assert f"{name}=[" in repr(layer)
    sum(sign * p.sum() for p in layer.parameters()).backward()
    torch.optim.SGD(layer.parameters(), 1e6).step()
    for name, allowed in case.kind.ranges.items():
        allowed.check(name, getattr(layer, name))


def test_a_fixed_parameter_can_be_assigned_and_a_learned_one_cannot():
    layer, f = tc.TotalVariation(learnable="lam"), torch.rand(8, 8)
    layer.a = 0.25
    assert torch.equal(layer(f), tc.TotalVariation(0.25)(f))
    with pytest.raises(AttributeError, match="learned"):
        layer.lam = 2.0


@every_solver
def test_each_iteration_takes_its_own_value(case):
    f, name = torch.rand(8, 8).double(), case.names[0]
    layer = case(2, learnable=name, per_iteration=True).double()
    with torch.no_grad():
        next(layer.parameters())[1] += 0.5
    early, late = getattr(layer, name).tolist()
    state = layer.solve(f, max_iters=1, **{name: early}).state
    close(layer.solve(f, max_iters=1, state=state, **{name: late}).image, layer(f))


@every_case
@boundaries
def test_gradcheck(case, boundary):
    layer = case(boundary=boundary)
    f = (0.1 + case.rand(2, 1, 5, 6).double()).requires_grad_()
    values = [getattr(layer, name).double().requires_grad_() for name in case.names]

    def function(f, *values):
        return case.run(layer, f, **dict(zip(case.names, values, strict=True)))

    assert torch.autograd.gradcheck(function, (f, *values), eps=1e-7, fast_mode=True)


@in_any_dimension
def test_gradients_reach_every_parameter(case):
    channels = 3 if case.kind is tc.LearnedCurvature else 1  # Some of its weights are for RGB.
    f = case.rand(2, channels, 12, 12, requires_grad=True)
    layer = case(5, learnable=True, **tight(case))
    extras = hole(f) if case.kind is tc.ElasticaALM else {}  # r3 acts only with a mask.
    layer(f, **extras).square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in (f, *layer.parameters()))


@every_case
def test_gradients_are_finite_where_the_image_is_flat(case):
    f = torch.zeros(4, 1, 16, 16)
    f[1] = 0.5
    f[2, :, 4:12, 4:12] = torch.rand(8, 8)
    f[3] = (3 * torch.rand(16, 16).cumsum(1) / 8).clamp(max=1)
    f = (f[:, :, None].repeat(1, 1, 2, 1, 1) if case.volume else f).requires_grad_()
    layer = case(25, learnable=True)
    (case.run(layer, f) * torch.randn(16, 16)).sum().backward()
    assert all(p.grad is None or p.grad.isfinite().all() for p in (f, *layer.parameters()))


@over(PLAIN | VOLUMES | {"momentum": CASES["momentum"]})
def test_checkpoint_and_truncation(case):
    f = case.rand(2, 1, 16, 16).double()
    u, full, memory = gradients(case, case(12, learnable=True), f)
    same, recomputed, less = gradients(case, case(12, learnable=True, checkpoint=True), f)
    close((same, recomputed), (u, full))
    assert less < memory / 2
    same, truncated, less = gradients(case, case(12, learnable=True, grad_iters=2), f)
    close(same, u)
    assert less < memory / 2
    assert truncated[0].abs().sum() > 0
    close(gradients(case, case(12, learnable=True, grad_iters=12), f)[1], full)


@every_solver
def test_boundaries(case):
    f = torch.rand(1, 1, 12, 12).double()
    periodic = case(boundary="periodic")
    if case.kind is not tc.ElasticaBCD:  # Its sweep order has a seam.
        shift = (4, 8) if case.kind is tc.LearnedCurvature else (3, 6)  # It halves images twice.
        close(periodic(f.roll(shift, (2, 3))), periodic(f).roll(shift, (2, 3)))
    step = torch.zeros(1, 1, 8, 64).double() + (torch.arange(64) >= 32)
    step = 0.2 + 0.6 * step
    # A segmenter's data would press the mask to 0 and 1, and hide what the boundary does.
    given = {"init": step, "eta": 1e-6} if case.segments else {}
    wrapped, walled = (layer(step, **given)[0, 0, 0] for layer in (periodic, case()))
    assert abs(walled[0] - walled[5]) < abs(wrapped[0] - wrapped[5]) / 10


@every_case
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_computes_in_float32(case, dtype):
    f, layer = case.rand(1, 3, 7, 11).to(dtype), case()
    extras = case.extras(f.float())
    expected = layer(f.float(), **extras)
    assert torch.equal(layer(f, **extras), expected.to(dtype))
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer(f.float(), **extras), expected)
    assert layer.to(dtype)(f, **extras).isfinite().all()


@every_solver
def test_copies_and_state_dicts(case):
    f, layer = torch.rand(8, 8), case(learnable=case.names[0], per_iteration=True)
    with torch.no_grad():
        next(layer.parameters()).add_(0.3)
    loaded = case(learnable=case.names[0], per_iteration=True)
    loaded.load_state_dict(layer.state_dict())
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(f), layer(f))
    assert getattr(layer.to(torch.float64), case.names[1]).dtype == torch.float64
    with pytest.raises(ValueError, match="format version 99"):
        loaded.load_state_dict({**layer.state_dict(), "format_version": torch.tensor(99)})


@over(CASES, quick=("TotalVariation", "momentum"))
def test_traces_as_one_graph(case):
    torch.compiler.reset()
    f, layer = (
        case.rand(2, 1, 6, 7),
        case(1 + ("momentum" in case.settings), learnable=True, per_iteration=True),
    )
    expected, extras = case.run(layer, f), case.extras(f)
    close(torch.compile(layer, fullgraph=True, backend="eager")(f, **extras), expected)
    close(torch.export.export(layer, (f,), extras).module()(f, **extras), expected)


@every_case
@boundaries
def test_runs_on_a_fake_cuda_device(case, boundary):
    """Fake tensors have no values, so this also rules out any branch on data."""
    with fake_cuda():
        f = case.rand(2, 3, 9, 7, device="cuda")
        assert case.run(case(2, boundary=boundary), f).device == f.device


@every_case
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("fused", [False, True])
def test_cuda_agrees_with_cpu(case, fused):
    f = case.rand(2, 1, 33, 20).double()
    expected = gradients(case, case(learnable=True), f)[:2]
    found = gradients(case, case(learnable=True, fused=fused).cuda(), f.cuda())[:2]
    close(found, expected, check_device=False, rtol=1e-4, atol=1e-6)


@every_solver
def test_an_empty_batch_passes_through(case):
    f, layer = torch.rand(0, 2, 5, 6, requires_grad=True), case(learnable=True)
    u = layer(f)
    assert u.shape == (0, 1 if case.segments else 2, 5, 6)
    u.sum().backward()
    assert all(p.grad is not None for p in (f, *layer.parameters()))
    assert layer.solve(f).converged.shape == (0,)


@every_solver
def test_bad_arguments_are_named(case):
    layer, f, name = case(), torch.rand(2, 1, 4, 4), case.names[0]
    attempts = [
        (TypeError, "torch.int64", lambda: layer(f.long())),
        (TypeError, "ndarray", lambda: layer(f.numpy())),
        (ValueError, r"\(4,\)", lambda: layer(f[0, 0, 0])),
        (ValueError, "empty", lambda: layer(f[..., :0])),
        (ValueError, "spatial_dims=3", lambda: layer(f[None])),
        (TypeError, "'weight'", lambda: layer(f, weight=1.0)),
        (ValueError, f"{name}=-1", lambda: layer(f, **{name: -1.0})),
        (ValueError, f"{name}=nan", lambda: case(**{name: float("nan")})),
        (TypeError, f"{name}='1'", lambda: case(**{name: "1"})),
        (ValueError, "3 values for 2 images", lambda: layer(f, **{name: torch.ones(3)})),
        (ValueError, f"{name}=-1", lambda: layer.solve(f, **{name: -torch.ones(2)})),
        (ValueError, "num_iters=0", lambda: case(0)),
        (ValueError, "'wrap'", lambda: case(boundary="wrap")),
        (ValueError, "'zeta'", lambda: case(learnable=["zeta"])),
        (ValueError, "NaN", lambda: layer.solve(f / 0)),
        (ValueError, "state", lambda: layer.solve(f[0], state=layer.solve(f, max_iters=1).state)),
    ]
    if not layer.can_couple:
        attempts.append((TypeError, "real and imaginary", lambda: layer(f + 1j)))
    for error, words, attempt in attempts:
        with pytest.raises(error, match=words):
            attempt()


@every_solver
def test_solve_reports_divergence_of_one_image(case):
    f = torch.rand(2, 1, 8, 8)
    f[1] *= 3e38
    extras = {"init": torch.rand(8, 8)} if case.segments else {}
    with pytest.warns(RuntimeWarning, match=r"diverged on image\(s\) \[1\]"):
        result = case().solve(f, max_iters=5, **extras)
    assert result.diverged.tolist() == [False, True]
    assert result.image.isfinite().all()


@pytest.mark.parametrize("name", ["tv-missing", "alm-missing", "bcd-both"])
def test_values_under_the_mask_do_not_matter(name):
    f, layer = torch.rand(9, 9), CASES[name]()
    extras = CASES[name].extras(f)
    spoilt = f.masked_fill(extras["missing"], torch.nan)
    assert torch.equal(layer.solve(spoilt, max_iters=3, **extras).image, layer(f, **extras))
    with pytest.raises(ValueError, match="missing has shape"):
        layer(f, missing=torch.ones(4, 4, dtype=torch.bool))
    with pytest.raises(TypeError, match="boolean"):
        layer(f, missing=torch.ones(9, 9))
