"""The docs, the packaging and the three scripts stay in step."""

import ast
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
import speed_worker
import tyro
from helpers import ROOT, write_dopamine
from packaging.requirements import Requirement

import cql_atari
import cql_continuous
import cql_tabular

SCRIPTS = {module.__name__: module for module in (cql_continuous, cql_atari, cql_tabular)}
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def imported_by(name):
    """The packages that a file imports, anywhere in its text."""
    nodes = list(ast.walk(ast.parse(read(name))))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {module.split(".")[0] for module in modules}


def test_the_scripts_the_package_and_the_sweep_are_independent():
    def ours(name):
        return {module for module in imported_by(name) if module.startswith("cql_")}

    assert ours("cql_atari.py") == ours("cql_tabular.py") == ours("benchmarks/sweep.py") == set()
    assert read("cql_continuous.py").count("import cql_utils") == 1
    for path in (ROOT / "cql_utils").rglob("*.py"):
        assert path.stem == "upgrade" or ours(path) <= {"cql_utils"}


def test_the_two_scripts_with_networks_have_the_same_last_section():
    title = "# --- The settings and the run folder."
    assert read("cql_continuous.py").split(title)[1] == read("cql_atari.py").split(title)[1]


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_scripts_header_lists_what_it_imports_at_the_projects_versions(name):
    source = read(f"{name}.py")
    header = tomllib.loads(
        re.sub("(?m)^# ", "", re.match(r"# /// script\n(.*?)# ///\n", source, re.DOTALL)[1])
    )
    required = [
        Requirement(line)
        for line in read("requirements.txt").splitlines()
        if not line.startswith("#")
    ]
    listed = {item.name: item.specifier for item in map(Requirement, header["dependencies"])}
    assert listed.items() <= {item.name: item.specifier for item in required}.items()
    libraries = imported_by(f"{name}.py") - sys.stdlib_module_names
    libraries -= {"cql_utils", "wandb", "moviepy"}  # these are optional
    if "import cql_utils" in source:  # the header lets `uv run` use a copy of the package too
        libraries.add("psutil")
    if "SummaryWriter" in source:
        libraries.add("tensorboard")
    packages = {"PIL": "pillow", "ale_py": "ale-py", "google": "protobuf"}
    assert {packages.get(library, library) for library in libraries} == listed.keys()
    project = tomllib.loads(read("pyproject.toml"))["project"]
    assert header["requires-python"] == project["requires-python"]
    assert project["scripts"][name.replace("_", "-")] == f"{name}:cli"


def test_the_speed_benchmark_gives_d3rlpy_quicks_sizes():
    args = cql_continuous.Args(quick=True)
    assert (args.hidden_size, args.batch_size, args.cql_num_actions) == speed_worker.QUICK_SIZES


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_parse_and_its_links_lead_somewhere(page):
    text = read(page)
    write_dopamine(Path("my-log"))
    for name, flags in re.findall(r"python (cql_\w+)\.py([^`\n#]*)", text):
        added_by_a_recipe = {"--cal-ql"}
        words = [word for word in shlex.split(flags) if word not in added_by_a_recipe]
        tyro.cli(SCRIPTS[name].Args, args=words)
    for grid in re.findall(r"--grid ([\w-]+)", text):
        assert grid in tomllib.loads(read("benchmarks/grids.toml"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor and target.suffix == ".md":
            headings = re.findall(r"(?m)^#+ (.*)", read(target))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_every_cap_has_its_reason_beside_it():
    lines = [*read("requirements.txt").splitlines(), *read("pyproject.toml").splitlines()]
    assert all("  # " in line for line in lines if re.search(r"<\d", line))
