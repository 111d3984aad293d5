"""What worked with the first release still does, and trains to the same weights."""

import ast
import inspect
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from helpers import CPU, ROOT, arrays, checkpoint, import_file, save, tiny_settings

import cql_atari
import cql_continuous
import cql_tabular

RELEASE = "e1560b2"


@pytest.fixture
def released(monkeypatch):
    """Import a script as it was at the release."""
    monkeypatch.setitem(sys.modules, "pooch", ModuleType("pooch"))  # only its downloads need this

    def load(script):
        command = ["git", "show", f"{RELEASE}:{script.__name__}.py"]
        shown = subprocess.run(command, cwd=ROOT, capture_output=True)
        if shown.returncode:
            pytest.skip("needs the repository's history")
        Path(f"old_{script.__name__}.py").write_bytes(shown.stdout)
        return import_file(f"old_{script.__name__}.py")

    return load


@pytest.mark.parametrize("script", [cql_continuous, cql_atari, cql_tabular])
def test_every_name_argument_and_default_stays(released, script):
    old = released(script)
    assert asdict(old.Args()).items() <= asdict(script.Args()).items()
    for node in ast.parse(inspect.getsource(old)).body:
        if not isinstance(node, ast.FunctionDef | ast.ClassDef) or node.name == "UserError":
            continue
        before, now = getattr(old, node.name), getattr(script, node.name)
        pairs = [] if node.name == "Args" else [(before, now)]
        for method in node.body if isinstance(node, ast.ClassDef) else []:
            if isinstance(method, ast.FunctionDef) and method.name != "__init__":
                pairs.append((getattr(before, method.name), getattr(now, method.name)))
        for before, now in pairs:
            names = list(inspect.signature(before).parameters)
            parameters = list(inspect.signature(now).parameters.values())
            assert [parameter.name for parameter in parameters[: len(names)]] == names
            assert all(added.default is not added.empty for added in parameters[len(names) :])


def weights_after_six_steps(script, act_dim, settings):
    torch.manual_seed(3)
    args = script.Args(**settings)
    rewards = torch.randn(40)
    terminals = (torch.rand(40) < 0.2).float()
    if hasattr(script, "Replay"):
        frames = torch.randint(256, (40, 84, 84), dtype=torch.uint8)
        actions = torch.randint(act_dim, (40,))
        data = script.Replay(frames, actions, rewards, terminals, torch.arange(3, 39), CPU)
        agent = script.CQL(act_dim, args, CPU)
    else:
        obs, next_obs = torch.randn(2, 40, 7)
        data = script.Batch(obs, 2 * torch.rand(40, act_dim) - 1, rewards, next_obs, terminals)
        agent = script.CQL(7, act_dim, args, CPU)
    for step in range(1, 7):
        agent.update(script.sample(data, 8), step)
    return agent.state_dict()


PRESETS = {"hopper-medium-v2": 3, "hopper-demo": 3, "antmaze-umaze-v2": 8}
PRESETS |= {"door-human-v1": 28, "kitchen-mixed-v0": 9}
VARIANTS = [
    *({"cql_variant": variant} for variant in ("h", "rho", "var")),
    dict(paper=True),
    dict(cql_resample=True),
    dict(cql_alpha=0.0, bc_steps=3),
    dict(cql_alpha=1.0, cql_threshold=-5.0),
    dict(cql_pointwise=True, cql_lagrange=False, num_critics=3),
]


@pytest.mark.parametrize(("env_id", "act_dim"), PRESETS.items())
def test_continuous_weights_are_the_same(released, env_id, act_dim):
    scripts = released(cql_continuous), cql_continuous
    for variant in VARIANTS:
        settings = dict(env_id=env_id, hidden_size=16) | variant
        old, new = (weights_after_six_steps(script, act_dim, settings) for script in scripts)
        torch.testing.assert_close(new, old, rtol=0, atol=0)


@pytest.mark.parametrize("env_id", ["Pong", "breakout-demo"])
def test_atari_weights_are_the_same(released, env_id):
    settings = dict(env_id=env_id, num_channels=2, target_network_frequency=2)
    scripts = released(cql_atari), cql_atari
    old, new = (weights_after_six_steps(script, 4, settings) for script in scripts)
    torch.testing.assert_close(new, old, rtol=0, atol=0)


def test_tabular_results_are_the_same(released):
    scripts = released(cql_tabular), cql_tabular
    old, new = (script.solve(script.Problem(script.Args())) for script in scripts)
    torch.testing.assert_close({name: new[name] for name in old}, old, rtol=0, atol=1e-6)


@pytest.mark.parametrize("script", [cql_continuous, cql_atari])
def test_a_released_run_continues_as_it_would_have(released, script):
    """Even where the file would now be read in another way."""
    old = released(script)
    log = arrays(obs_dim=3, next_obs=np.ones((20, 3)))
    log["observations"][:, 0] = 20
    save(log)
    settings = tiny_settings(script)
    old.main(old.Args(**settings | dict(run_dir="whole", total_timesteps=8)))
    old.main(old.Args(**settings))
    for steps in (6, 8):
        script.main(script.Args(run_dir="run", total_timesteps=steps))
    whole, continued = checkpoint("whole"), checkpoint("run")
    torch.testing.assert_close(continued["agent"], whole["agent"], rtol=0, atol=0)
    assert continued["history"][-1].keys() == whole["history"][-1].keys()


def test_real_rows_give_the_same_transitions_and_no_new_warning(released, reference, capsys):
    scripts = released(cql_continuous), cql_continuous
    ids = {"antmaze-umaze-v0": "antmaze-umaze-v2", "door-human-dapg": "door-human-v1"}
    files = sorted(reference.glob("d4rl_rows/*.npz"))
    assert len(files) == 8
    for path in files:
        env_id = ids.get(path.stem, path.stem)
        env = cql_continuous.make_env(env_id)
        results = []
        for script in scripts:
            _, stats = script.load_dataset(script.Args(env_id=env_id, dataset=path), env)
            results.append((stats, capsys.readouterr().err.count("Warning")))
        assert results[0] == results[1], path.name
