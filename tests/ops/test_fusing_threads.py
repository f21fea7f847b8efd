"""``fusing`` beside other threads, and beside the user's own use of the compiler."""

import threading
from concurrent.futures import ThreadPoolExecutor

import torch
from torch._dynamo import config as dynamo
from torch._functorch import config as autograd
from torch.fx.experimental import _config as shapes

from torchcurv._utils.modes import plain
from torchcurv.ops._fusion import fusing, stage


def settings():
    return dynamo.recompile_limit, shapes.use_duck_shape, autograd.donated_buffer


def test_the_users_settings_hold_outside_a_stage(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    with dynamo.patch(recompile_limit=5):
        before = settings()
        with fusing():
            assert stage(settings)() == (128, False, False)
            assert settings() == before  # A user's operator runs here.
            dynamo.recompile_limit = 6
        assert settings() == (6, *before[1:])


def test_blocks_that_overlap_on_two_threads_leave_the_settings_as_they_were(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    before, entered, left = settings(), threading.Event(), threading.Event()

    def outlast():
        with fusing():
            entered.set()
            assert left.wait(60)
            return stage(settings)()

    with ThreadPoolExecutor(1) as pool:
        with fusing():
            other = pool.submit(outlast)
            assert entered.wait(60)
        left.set()
        assert other.result() == (128, False, False)
    assert settings() == before


def test_a_thread_runs_as_usual_while_another_compiles(monkeypatch):
    compile, beside, waiting = torch.compile, [], []

    def work(function):
        with fusing():
            return function(torch.ones(3))

    def backend(graph, inputs):
        if not waiting:
            beside.append(pool.submit(plain).result())
            waiting.append(pool.submit(work, stage(lambda x: x + 2)))
        return graph

    monkeypatch.setattr(torch, "compile", lambda f, **_: compile(f, backend=backend))
    with ThreadPoolExecutor(1) as pool:
        assert work(stage(lambda x: 2 * x)).sum() == 6
        assert waiting[0].result().sum() == 9
    assert beside == [True]
