"""What users pickled with a release loads and gives what it gave.

Each file in ``stored`` is named after the commit that wrote it, and holds an input and, for each
public class, an object with its result.
"""

import gzip
import inspect
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcurv as tc

STORED = sorted(Path(__file__).with_name("stored").glob("*.pt.gz"))
assert len(STORED) >= 3


class Unpickler(pickle.Unpickler):
    """Some files also hold a ``Problem``, which lives for one call and is nothing users store."""

    def find_class(self, module, name):
        is_internal = name in ("Problem", "Spectrum") or module == "torchcurv.ops._transforms"
        return type(name, (), {}) if is_internal else super().find_class(module, name)


def opened(path):
    stream = io.BytesIO(gzip.decompress(path.read_bytes()))
    return torch.load(stream, pickle_module=sys.modules[__name__], weights_only=False)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name[:7])
def test_a_releases_pickles_load_and_run(path, tmp_path):
    kept = opened(path)
    x, close = kept["x"], torch.testing.assert_close
    for name, (solver, image, result, later) in kept["solvers"].items():
        assert type(solver) is getattr(tc, name)
        close(solver(x), image)
        close(solver.solve(x, max_iters=2, state=result.state).image, later)
        assert repr(pickle.loads(pickle.dumps(solver))) == repr(solver)
    for network, image in kept["networks"]:
        close(network(x, 0.1), image, atol=1e-5, rtol=0)
    for denoiser, image in kept["denoisers"]:  # A task may have become better.
        assert (denoiser(x, 0.1) - image).std() < 0.3 * (x - image).std()
    tc.io.write(tmp_path / "a.png", kept["file"])
    close(tc.io.read(tmp_path / "a.png").pixels, kept["file"].pixels)
    if "reconstructor" in kept:
        net, image = kept["reconstructor"]
        # The last bit of x moves this result by 3e-5, and so does another processor.
        close(net(x, kernel=torch.ones(3, 3) / 9), image, atol=1e-4, rtol=0)
    if "profile" in kept:
        assert tc.denoise(x, noise=kept["profile"]).std() < x.std()
        assert isinstance(torch.load(io.BytesIO(kept["profile alone"])), tc.noise.NoiseProfile)
        assert kept["range"].zero


def test_an_old_path_works_before_anything_is_imported():
    program = "import pickle; pickle.loads(b'ctorchcurv.solvers._result\\nResult\\n.')"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_public_classes_pickle_under_their_public_names():
    for module in (tc, tc.noise, tc.io):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                assert pickle.dumps(kind, 0).startswith(f"c{module.__name__}\n{name}\n".encode())


def test_the_source_of_every_public_class_is_found_and_each_protocol_names_it_alike():
    for module in (tc, tc.noise, tc.io):
        for name in module.__all__:
            if isinstance(kind := getattr(module, name), type):
                assert f"class {name}" in inspect.getsource(kind)
                for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
                    data = pickle.dumps(kind, protocol)
                    assert pickle.loads(data) is kind and b"._" not in data


def test_torchs_private_names_stand_in_one_module():
    files = Path(tc.__file__).parent.rglob("*.py")
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["torch_private.py"]
