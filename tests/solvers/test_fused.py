"""The fused path. A test here fails if Inductor falls back, and skips if there is no compiler.

Compiling takes minutes, so only a few solvers are compiled unless ``pytest -m slow`` asks for all.
"""

import os
import shutil
import subprocess
import sys
from unittest import mock

import pytest
import torch
from torch._dynamo.utils import counters
from torch._inductor import exc

import torchcurv as tc
from tests.solvers.cases import CASES, PLAIN, gradients
from torchcurv.ops import _fusion, _spectral, _transforms

close = torch.testing.assert_close
QUICK = ("TotalVariation", "ElasticaSplitting")
SLOW = (
    *(name for name in PLAIN if name not in QUICK),
    "ElasticaSplitting-3d",
    "momentum",
    "staggered",
)


@pytest.fixture
def compiled(monkeypatch):
    if not shutil.which(os.environ.get("CXX", "g++")) and not shutil.which("cl"):
        pytest.skip("the fused path needs a C++ compiler")
    monkeypatch.setattr(_fusion, "_failures", failures := {})
    yield
    assert not failures, "it fell back, so eager was compared with eager"
    assert counters["stats"]["unique_graphs"] > 0, "torch.compile is switched off"


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_fused_agrees_with_eager(name, compiled):
    case = CASES[name]
    f = torch.rand(2, 1, *[5] * case.volume, 19, 21)
    expected, found = (
        gradients(case, case(2, learnable=True, fused=on), f) for on in (False, True)
    )
    close(found[:2], expected[:2], rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("boundary", ["neumann", pytest.param("periodic", marks=pytest.mark.slow)])
def test_new_sizes_and_values_do_not_recompile(boundary, compiled, monkeypatch):
    monkeypatch.setattr(_fusion, "_OWN_SHAPES", 0)

    def run(shape, a, num_iters=2):
        f = torch.rand(shape)
        layers = (
            tc.TotalVariation(boundary=boundary, num_iters=num_iters, fused=on)
            for on in (True, False)
        )
        close(*(layer(f, a=a) for layer in layers))

    run((2, 1, 16, 16), 0.1)
    run((2, 1, 240, 256), 0.1)  # Larger images take the FFT, and with it one more stage.
    with torch.compiler.set_stance("fail_on_recompile"):
        run((3, 1, 21, 34), 0.2)
        run((5, 1, 64, 17), 0.03, num_iters=4)
        run((9, 1, 256, 256), 0.3)


def test_only_the_first_few_large_shapes_get_code_of_their_own(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda _, dynamic, **__: lambda x: not dynamic)
    has_own_code = _fusion.stage(abs)
    with _fusion.fusing():
        found = [has_own_code(torch.empty(n, 512)) for n in (8, 512, 513, 514, 515, 512, 8)]
    assert found == [False, True, True, True, False, True, False]


@pytest.mark.parametrize("shape", [(2, 1, 12, 16), (1, 2, 9, 7)])
def test_the_fused_form_of_the_cosine_solve_is_the_eager_one(shape, monkeypatch):
    monkeypatch.setattr(_spectral, "_prefers_products", lambda *_: False)
    case, f = CASES["ElasticaSplitting"], torch.rand(shape, dtype=torch.float64)
    expected = gradients(case, case(2, learnable=True).double(), f)
    monkeypatch.setattr(_transforms, "is_fusing", asked := mock.Mock(return_value=True))
    close(gradients(case, case(2, learnable=True).double(), f), expected)
    assert asked.called


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "curvnet"])
def test_a_fused_task_with_an_operator_agrees_with_the_eager_one(method, compiled):
    y = tc.noise.gaussian(torch.linspace(0, 1, 24).expand(24, 24) ** 2, 0.02)
    results = [tc.deblur(y, torch.ones(3, 3), method=method, fused=on) for on in (False, True)]
    close(*results, rtol=0, atol=2e-3)


def test_a_second_backward_pass_follows_the_first(compiled):
    f = torch.rand(2, 1, 19, 21, requires_grad=True)
    layer = tc.ElasticaSplitting(num_iters=2, learnable=True, fused=True)
    layer(f).square().sum().backward()  # This one compiles the backward pass, and retains nothing.
    loss = layer(f).square().sum()
    close(*(torch.autograd.grad(loss, f, retain_graph=True) for _ in range(2)))


def test_one_stage_that_fails_leaves_the_others_compiled_and_gives_its_cause(monkeypatch):
    def compiler(function, **_):
        def fails(*_):
            cause = RuntimeError("C++ compile error\n\nkernel.cpp:3: error: no such intrinsic")
            raise exc.InductorError(cause, None)

        return fails if function is abs else lambda x: "compiled"

    monkeypatch.setattr(_fusion, "_failures", {})
    monkeypatch.setattr(torch, "compile", compiler)
    with pytest.warns(RuntimeWarning, match="abs.*no such intrinsic"), _fusion.fusing():
        assert [_fusion.stage(f)(-1) for f in (abs, int)] == [1, "compiled"]


def test_a_fused_result_that_needs_no_gradient_has_none(compiled):
    assert not tc.TotalVariation(num_iters=2, fused=True)(torch.rand(2, 1, 16, 16)).requires_grad


@pytest.mark.slow
def test_without_a_compiler_it_warns_once_and_runs(tmp_path):
    program = """
import warnings, torch, torchcurv as tc
f = torch.rand(8, 8)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    results = [tc.TotalVariation(fused=on)(f) for on in (True, True, False)]
assert torch.equal(results[0], results[2])
assert sum("running eagerly" in str(w.message) for w in caught) == 1
"""
    env = {**os.environ, "CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("kind", [exc.TritonMissing, exc.GPUTooOldForTriton])
def test_without_triton_it_warns_once_and_runs(kind, monkeypatch):
    def broken(*_):
        error = kind.__new__(kind)
        RuntimeError.__init__(error, "mock")
        raise error

    monkeypatch.setattr(_fusion, "_failures", {})
    monkeypatch.setattr(torch, "compile", lambda *_, **__: broken)
    double = _fusion.stage(lambda x: 2 * x)
    with pytest.warns(RuntimeWarning, match="running eagerly") as caught, _fusion.fusing():
        assert [double(1), double(2)] == [2, 4]
    assert len(caught) == 1


@pytest.mark.slow
def test_a_whole_layer_compiles_with_inductor(compiled):
    torch.compiler.reset()
    f, layer = torch.rand(2, 1, 9, 10), tc.TotalVariation(num_iters=1, fused=True)
    close(torch.compile(layer, fullgraph=True)(f), layer(f))
