"""The public surface, the direction of imports, and every example in docstrings and the manual."""

import ast
import doctest
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcurv as tc

ROOT = Path(__file__).parents[1]
LEVELS = ["_migrations", "_utils", "ops", "data", "noise", "energy", "metrics", "priors"]
LEVELS += ["solvers", "models", "tasks", "_weights", "io", "training", "cli"]


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public(value) if inspect.ismodule(value) else [pytest.param(value, id=name)]


@pytest.mark.parametrize("thing", list(public(tc)))
def test_each_public_name_has_an_example_that_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"tc": tc, "torch": torch}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_imports_point_one_way():
    for path in (ROOT / "torchcurv").glob("*/**/*.py"):
        parts = path.relative_to(ROOT / "torchcurv").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                for target in set(targets) & set(LEVELS):
                    assert LEVELS.index(target) < LEVELS.index(parts[0]), (path, target)


def test_the_solvers_and_tasks_load_nothing_heavy():
    program = "import sys, torchcurv as tc; tc.denoise, tc.inpaint, tc.CurvNet; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    heavy = {
        "matplotlib",
        "PIL",
        "tifffile",
        "torchvision",
        "tensorboard",
        "scipy",
        "torch._dynamo",
    }
    assert not heavy & set(loaded)


def test_no_two_files_import_each_other_in_a_circle():
    graph = {}
    for path in (ROOT / "torchcurv").glob("*/**/*[a-z].py"):
        nodes = (n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom))
        graph[path] = {
            path.with_name(f"{name}.py")
            for node in nodes
            if node.level == 1
            for name in ([node.module] if node.module else [alias.name for alias in node.names])
        }
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.slow
def test_a_type_checker_knows_the_public_api(tmp_path):
    from mypy import api

    lines = [
        "import torch, torchcurv as tc",
        "tc.load('w').solve(torch.rand(2, 2)).image",
        "tc.TotalVariation()(torch.rand(2, 2), a=0.1, missing=None).sum()",
        "tc.TotalVariation()(torch.rand(2, 2), mising=None)",
        "tc.ElasticaSplitting()(torch.rand(2, 2), tua=0.1)",
        "tc.denoize",
    ]
    (program := tmp_path / "user.py").write_text("\n".join(lines), "utf-8")
    report = api.run([str(program)])[0]
    assert re.findall(r"user.py:(\d): error", report) == ["4", "5", "6"]
