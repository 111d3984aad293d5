"""Each script, run for a moment from its command line as a user would run it.

These need only the base install. `.ci/run` repeats them on the newest releases of the libraries,
with TensorFlow installed beside them.
"""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, arrays, metrics, python_without_the_install, save

SHORT = "--total-timesteps 4 --batch-size 8 --eval-episodes 1 --no-cuda --run-dir run"


def python(*words):
    """Run Python to a clean end, and return what it printed."""
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def run_alone(name, flags, **variables):
    """Run a copy of a script in this folder, where cql_utils is not found."""
    Path("tensorflow.py").write_text("raise ImportError")  # it is not in any script's header
    return python_without_the_install(shutil.copy(ROOT / name, "."), *flags.split(), **variables)


def printed_alone(name, flags, **variables):
    """Run a copy of a script to a clean end, and return what it printed."""
    done = run_alone(name, flags, **variables)
    assert done.returncode == 0, done.stderr
    assert not re.search("warning|deprecated", done.stdout + done.stderr, re.IGNORECASE), done
    return done.stdout


def test_continuous():
    Path("cache").mkdir()  # where conftest.py has put D4RL's cache
    data = arrays(20, obs_dim=17, act_dim=6)
    save(data | {"next_observations": data["observations"] + 1}, "cache/halfcheetah_medium-v2.hdf5")
    flags = f"--env-id halfcheetah-medium-v2 --quick --exp-name 表 {SHORT}"
    printed = printed_alone("cql_continuous.py", flags, PYTHONIOENCODING="cp1252")  # as on Windows
    (evaluation,) = metrics()
    assert f"normalised score {evaluation['eval/normalized_score']:.1f}" in printed
    assert Path("run/policy.pt2").exists() and Path("run/checkpoint.pt").exists()


def test_continuous_says_when_it_needs_the_package():
    flags = f"--env-id maze2d-umaze-v1 --dataset {save(arrays(obs_dim=4, act_dim=2))} {SHORT}"
    done = run_alone("cql_continuous.py", flags)
    assert re.fullmatch("Error: .*maze2d-umaze-v1 needs the package cql_utils .*\n", done.stderr)
    assert "did you mean" not in done.stderr
    assert "normalised score" in python(ROOT / "cql_continuous.py", *flags.split())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--env-id hoper-medium-v2", "needs the package .* did you mean hopper-medium-v2"),
        ("--dataset log.npz", "--dataset needs the package"),
    ],
)
def test_continuous_alone_names_a_likely_typo_and_reads_no_file(flags, words):
    done = run_alone("cql_continuous.py", flags)
    assert done.returncode and re.fullmatch(f"Error: .*{words}.*\n", done.stderr)


def test_atari():
    small = "--data-fraction 0.0003 --eval-max-steps 20"
    printed = printed_alone("cql_atari.py", f"--env-id breakout-demo {small} {SHORT}")
    (evaluation,) = metrics()
    assert f"Policy:  return {evaluation['eval/episodic_return']:.1f}" in printed
    assert Path("run/policy.pt2").exists() and Path("run/checkpoint.pt").exists()


def test_tabular():
    flags = "--env-id random --num-datasets 1 --run-dir 表"  # which Windows' cp1252 cannot show
    variables = dict(MPLBACKEND="module://a_notebooks.backend", PYTHONIOENCODING="cp1252")
    printed = printed_alone("cql_tabular.py", flags, **variables)
    returns = json.loads(Path("表/run.json").read_text())["returns"]
    assert f"earned {returns['CQL(H)']['true']:.1f}" in printed
    assert Path("表/figure.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs torch's CUDA build")
@pytest.mark.parametrize("renderer", ["osmesa", "egl"])
@pytest.mark.parametrize("renders_first", [False, True])
def test_software_rendering_does_not_crash_triton(renderer, renders_first, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", renderer)
    monkeypatch.delenv("PYOPENGL_PLATFORM", raising=False)
    render = "import mujoco; context = mujoco.GLContext(8, 8); context.make_current()"
    if subprocess.run([sys.executable, "-c", render], capture_output=True).returncode:
        pytest.skip(f"needs {renderer}")
    steps = [f"import sys; sys.path.insert(0, {str(ROOT)!r}); import cql_continuous as cql", render]
    if renders_first:
        steps.reverse()
    agent = "print(cql.CQL(1, 1, cql.Config()).act_dim); import triton; context.free()"
    assert python("-c", "\n".join([*steps, agent]))[0] == "1"


READ_WHAT_TENSORFLOW_WROTE = """
import numpy as np

frame = np.arange(84 * 84).reshape(84, 84, 1).astype("u1")
example = tf.train.Example()
feature = example.features.feature
feature["observations"].bytes_list.value.append(tf.io.encode_png(frame).numpy())
feature["actions"].int64_list.value.append(3)
feature["clipped_rewards"].float_list.value.append(-1)
feature["discounts"].float_list.value.append(0)
with tf.io.TFRecordWriter("shard", "GZIP") as writer:
    writer.write(example.SerializeToString())

row, *_ = cql_atari.read_unplugged("shard", 1)
assert (row.frame == frame[:, :, 0]).all() and row[1:] == (3, -1, True, True, False)
"""


@pytest.mark.skipif(not importlib.util.find_spec("tensorflow"), reason="needs TensorFlow")
@pytest.mark.parametrize("ours_last", [True, False])
def test_a_program_that_imports_tensorflow_and_mujoco_itself(ours_last):
    imports = ["import cql_atari, cql_continuous", "import mujoco, tensorflow as tf"]
    program = [
        f"import sys; sys.path.insert(0, {str(ROOT)!r})",
        *(reversed(imports) if ours_last else imports),
        f"words = '--env-id none --dataset {save(arrays())} {SHORT}'.split()",
        "cql_continuous.main(cql_continuous.parse_args(words))",
        READ_WHAT_TENSORFLOW_WROTE,
    ]
    python("-c", "\n".join(program))
    assert metrics()[-1]["step"] == 4
