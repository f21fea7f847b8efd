import os
import subprocess
import sys

import pytest
import torch

import torchcurv as tc


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_new_sizes_and_values_do_not_recompile(boundary):
    def run(shape, a, num_iters=2):
        f = torch.rand(shape)
        fused, eager = (
            tc.TotalVariation(boundary=boundary, num_iters=num_iters, fused=on)(f, a=a)
            for on in (True, False)
        )
        torch.testing.assert_close(fused, eager)

    run((2, 1, 16, 16), 0.1)
    with torch.compiler.set_stance("fail_on_recompile"):
        run((3, 1, 21, 34), 0.2)
        run((5, 1, 64, 17), 0.03, num_iters=4)
        run((9, 1, 256, 256), 0.3)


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


def test_a_whole_layer_compiles_with_inductor():
    torch.compiler.reset()
    f, layer = torch.rand(2, 1, 9, 10), tc.TotalVariation(num_iters=1, fused=True)
    torch.testing.assert_close(torch.compile(layer, fullgraph=True)(f), layer(f))
