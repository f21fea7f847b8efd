"""What a passing run of ``scripts/check-gpu`` cannot show: that it notices and survives a fault."""

import pytest
import torch

import torchcurv as tc
from scripts.check_gpu import correctness, runner
from scripts.check_gpu.runner import Check, Setup, Stage, Table
from scripts.check_gpu.speed import chambolle_pock

TABLE = Table("Trials", ("value",))


class Fault:
    """A check that is a line of Python. A worker can load it without this module."""

    def __init__(self, code):
        self.code = code

    def __reduce__(self):
        return eval, (f"lambda setup: {self.code}",)


@pytest.mark.slow
def test_a_part_goes_on_past_an_error_and_a_crash_and_ends_in_time(tmp_path):
    codes = {"error": "1 / 0", "crash": "__import__('os')._exit(3)", "fine": "[print('said') or 7]"}
    checks = [Check(TABLE, name, Fault(code)) for name, code in codes.items()]
    hang = Check(TABLE, "hang", Fault("__import__('time').sleep(600)"))
    setup = Setup("cpu", tmp_path, None)
    assert runner.run_part("a", [Stage(checks)], setup, tmp_path, 600) == [False, False, True]
    table, log = ((tmp_path / name).read_text("utf-8") for name in ("a.md", "a.log"))
    assert "ZeroDivisionError" in table and "status 3" in table and "| fine | 7 |" in table
    assert "Traceback" in log and "said" in log
    assert runner.run_part("b", [Stage([hang])], setup, tmp_path, 1) == [False]
    assert runner.run_part("c", [Stage([hang])], setup, tmp_path, 0) == [False]
    assert "no time left" in (tmp_path / "c.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("mode", "fault"),
    [
        ("eager", lambda u: 1.001 * u),
        ("eager", lambda u: u.detach() + 1.1 * (u - u.detach())),
        ("eager", lambda u: u * torch.nan),
        ("graph", lambda u: u + 0 * u.sum().item()),
    ],
)
def test_a_wrong_result_or_gradient_or_a_wait_fails_the_comparison(
    mode, fault, tmp_path, monkeypatch
):
    setup, forward = Setup("cpu", tmp_path, None), correctness.Call.forward
    assert correctness.compare("TotalVariation", mode, setup) == [0, 0, 0]
    monkeypatch.setattr(correctness.Call, "forward", lambda *given: fault(forward(*given)))
    with pytest.raises(AssertionError, match=r"errors|capture"):
        correctness.compare("TotalVariation", mode, setup)


def test_the_plain_peer_solves_the_same_problem_as_our_tv():
    f = torch.rand(1, 1, 16, 16)
    expected = tc.TotalVariation(0.04, num_iters=300)(f)
    torch.testing.assert_close(chambolle_pock(f), expected, atol=2e-3, rtol=0)
