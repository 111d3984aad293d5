"""The line between the scripts and cql_utils, and the direction of imports."""

import graphlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, imported_by, package_modules_of, python_without_the_install

import cql_utils

MODULES = {f"cql_utils.{path.stem}" for path in (ROOT / "cql_utils").glob("*.py")}
MODULES -= {"cql_utils.__init__"}
deep = pytest.mark.parametrize("script", ["cql_continuous", "cql_atari"])


def group(title):
    """One row of the table in the package's docstring."""
    row = re.search(rf"(?m)^{title} +(.*(?:\n +.*)*)", cql_utils.__doc__)[1]
    return {f"cql_utils.{name}" for name in re.findall(r"\w+", row)}


def test_imports_run_one_way():
    graphlib.TopologicalSorter({name: imported_by(name) for name in MODULES}).prepare()  # no cycle
    shared, continuous, atari = map(group, ["shared", "continuous", "Atari"])
    assert shared | continuous | atari == MODULES
    for members in (shared, continuous, atari):
        for module in members:
            ours = {name for name in imported_by(module) if name.startswith("cql_")}
            assert ours <= members | shared, module
    assert package_modules_of("cql_continuous") & (continuous | atari) == continuous
    assert package_modules_of("cql_atari") & (continuous | atari) == atari
    assert not any(name.startswith("cql_") for name in imported_by("cql_tabular"))


@pytest.mark.parametrize(
    ("script", "own", "other"),
    [("cql_continuous", "mujoco", "ale_py"), ("cql_atari", "ale_py", "mujoco")],
)
@pytest.mark.slow
def test_importing_a_script_does_nothing_and_loads_only_its_own_simulator(script, own, other):
    program = f"import sys, cql_tabular, {script}; sys.modules['{own}']"
    program += f"; assert '{other}' not in sys.modules"
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, check=True)
    assert done.stdout == b"" and not os.listdir()


@deep
@pytest.mark.slow
def test_a_copy_inside_a_package_finds_cql_utils_beside_it(script):
    shutil.copytree(ROOT / "cql_utils", "lab/agents/cql_utils")
    shutil.copy(ROOT / f"{script}.py", "lab/agents")
    program = f"from lab.agents import {script} as script; print(script.flags.__file__)"
    done = python_without_the_install("-c", program)
    assert Path(done.stdout.strip()) == Path("lab/agents/cql_utils/flags.py").absolute(), done
