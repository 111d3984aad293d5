"""The docs, the packaging and the three scripts stay in step."""

import ast
import math
import re
import shlex
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest
import torch
import tyro
from helpers import ROOT, run
from packaging.requirements import Requirement
from scipy.integrate import quad

import cql_atari
import cql_continuous
import cql_tabular

SCRIPTS = {module.__name__: module for module in (cql_continuous, cql_atari, cql_tabular)}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", read(f"docs/{page}.md"), re.DOTALL)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_scripts_header_lists_what_it_imports_at_the_projects_versions(name):
    source = read(f"{name}.py")
    header = tomllib.loads(re.sub("(?m)^# ", "", re.match(r"# /// script\n(.*?)# ///\n", source, re.DOTALL)[1]))
    required = [Requirement(line) for line in read("requirements.txt").splitlines() if not line.startswith("#")]
    listed = {item.name: item.specifier for item in map(Requirement, header["dependencies"])}
    assert listed.items() <= {item.name: item.specifier for item in required}.items()
    imported = set(re.findall(r"(?m)^(?:import|from) (\w+)", source)) - sys.stdlib_module_names
    names = {{"PIL": "pillow", "ale_py": "ale-py"}.get(module, module) for module in imported}
    assert names | ({"tensorboard"} if "SummaryWriter" in source else set()) == listed.keys()
    project = tomllib.loads(read("pyproject.toml"))["project"]
    assert header["requires-python"] == project["requires-python"]
    assert project["scripts"][name.replace("_", "-")] == f"{name}:cli"


def test_importing_the_scripts_does_nothing():
    program = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import {', '.join(SCRIPTS)}"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout == b""
    assert not list(Path().iterdir())


def test_the_scripts_shared_parts_are_identical():
    continuous, atari, tabular = (read(f"{name}.py") for name in SCRIPTS)
    assert continuous.split("# From here on")[1] == atari.split("# From here on")[1]
    shared = [node for node in ast.parse(tabular).body if getattr(node, "name", "") in ("UserError", "require")]
    assert len(shared) == 2 and all(ast.get_source_segment(tabular, node) in continuous for node in shared)


def test_the_tutorials_excerpts_are_the_scripts_own_lines():
    excerpts = [block.split("\n", 1) for block in python_blocks("tutorial") if block.startswith("# cql_")]
    assert len(excerpts) == 5
    for title, excerpt in excerpts:
        assert any(textwrap.indent(excerpt, " " * depth) in read(title[2:]) for depth in (4, 8, 12)), excerpt


def test_the_tutorials_code_runs_and_its_loss_agrees_with_quadrature():
    names = {}
    for block in python_blocks("tutorial"):
        if not block.startswith("# cql_"):
            exec(block, names)

    def critic(obs, actions):
        return obs[:, 0] + 2 * actions[:, 0] - 3 * actions[:, 0] ** 2

    def sample_policy(obs):
        actions, log_prob = cql_continuous.TanhNormal(0 * obs[:, None], 0 * obs[:, None]).sample(1)
        return actions[:, 0], log_prob[:, 0]

    obs, gap = torch.randn(5000, 1), math.log(quad(lambda a: math.exp(2 * a - 3 * a**2), -1, 1)[0])
    loss = names["critic_loss"](critic, sample_policy, obs, 0 * obs, obs[:, 0] + 2, alpha=3.0)
    assert loss.item() == pytest.approx(2 + 3 * gap, abs=0.08)


def test_the_manuals_code_runs(monkeypatch):
    train, load = python_blocks("usage")
    monkeypatch.setattr(cql_continuous, "record_demo", lambda record=cql_continuous.record_demo: record(size=50))
    run(env_id="hopper-demo", dataset=None, run_dir="runs/demo")
    monkeypatch.setattr(cql_continuous, "main", lambda args: args)
    names = {}
    exec(train + load, names)
    assert names["last_evaluation"].hidden_size == 64 and names["actions"].shape == (1, 3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_parse_and_its_links_lead_somewhere(page):
    text = read(page)
    for name, flags in re.findall(r"python (cql_\w+)\.py([^`\n#]*)", text):
        tyro.cli(SCRIPTS[name].Args, args=shlex.split(flags))
    for grid in re.findall(r"--grid ([\w-]+)", text):
        assert grid in tomllib.loads(read("benchmarks/grids.toml"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", read(target))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
