"""What worked with each release still does, and trains to the same weights."""

import ast
import copy
import functools
import importlib.util
import inspect
import pickle
import re
import subprocess
import sys
from dataclasses import asdict, fields
from pathlib import Path
from types import ModuleType, SimpleNamespace
from unittest.mock import Mock

import cloudpickle
import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    ROOT,
    agent_and_batch,
    arrays,
    checkpoint,
    import_file,
    run,
    save,
    tiny_settings,
)

import cql_atari
import cql_continuous
import cql_tabular
from cql_utils import d4rl, downloads, envs, errors, runs

pytestmark = pytest.mark.slow
FIRST, SECOND, THIRD, FOURTH, FIFTH = "e1560b2", "1856364", "ccf1062", "61a2a83", "a62411b"
both = pytest.mark.parametrize("script", [cql_continuous, cql_atari], ids=["continuous", "atari"])


def git(*words):
    done = subprocess.run(["git", *words], cwd=ROOT, capture_output=True)
    if done.returncode:
        pytest.skip("needs the repository's history")
    return done.stdout


@pytest.fixture(params=[FIRST, SECOND])  # whose scripts stand alone
def release(request):
    return request.param


@pytest.fixture
def released(release, monkeypatch):
    """Import a script as it was at the release."""
    for library in ("pooch", "tfrecord"):  # only its downloads need these
        monkeypatch.setitem(sys.modules, library, ModuleType(library))

    def load(script):
        path = Path(f"{script.__name__}_{release}.py")
        path.write_bytes(git("show", f"{release}:{script.__name__}.py"))
        return import_file(path)

    return load


@pytest.mark.parametrize("script", [cql_continuous, cql_atari, cql_tabular])
def test_every_name_argument_and_default_stays(release, released, script):
    old = released(script)
    assert asdict(old.Args()).items() <= asdict(script.Args()).items()
    starred = {}
    exec(f"from {script.__name__} import *", starred)
    assert not {"d4rl", "envs", "runs"} & starred.keys()
    for node in ast.parse(Path(old.__file__).read_bytes()).body:
        if not isinstance(node, ast.FunctionDef | ast.ClassDef):
            continue
        before, now = getattr(old, node.name), starred[node.name]
        pairs = [] if node.name == "Args" else [(before, now)]
        if node.name in ("UserError", "DatasetStats"):
            continue
        for method in node.body if isinstance(node, ast.ClassDef) else []:
            if isinstance(method, ast.FunctionDef) and method.name != "__init__":
                pairs.append((getattr(before, method.name), getattr(now, method.name)))
        for before, now in pairs:
            old_parameters = inspect.signature(before).parameters
            parameters = inspect.signature(now).parameters
            assert old_parameters.keys() <= parameters.keys(), node.name
            for name, parameter in parameters.items():
                was = old_parameters.get(name)
                needed = parameter.default is parameter.empty
                assert not needed or (was and was.default is was.empty), (node.name, name)
                if was and was.kind != was.KEYWORD_ONLY:
                    assert list(parameters).index(name) == list(old_parameters).index(name)


def defined_in(source):
    """The public names that a module's text defines, each with its statement."""
    nodes = {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            nodes[node.name] = node
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                nodes |= {name: node for name in ast.unparse(target).strip("()").split(", ")}
    return {name: node for name, node in nodes.items() if name[0] != "_" and name.isidentifier()}


@pytest.mark.parametrize("release", [THIRD, FOURTH, FIFTH])
def test_every_name_and_argument_of_a_packaged_release_stays(release):
    files = git("ls-tree", "-r", "--name-only", release).decode().split()
    files = [file for file in files if re.fullmatch(r"cql_\w+(/[a-z]\w+)?\.py", file)]
    assert len(files) == 21
    for file in files:
        module = importlib.import_module(file.removesuffix(".py").replace("/", "."))
        for name, node in defined_in(git("show", f"{release}:{file}")).items():
            now = getattr(module, name)
            if isinstance(node, ast.FunctionDef):
                before = [argument.arg for argument in node.args.args]
                parameters = list(inspect.signature(now).parameters.values())
                assert [parameter.name for parameter in parameters[: len(before)]] == before
                inspect.signature(now).bind(*before[: len(before) - len(node.args.defaults)])


@pytest.mark.parametrize("script", [cql_continuous, cql_atari, cql_tabular])
def test_every_released_object_still_copies_and_pickles(released, script):
    old = released(script)
    starred = {}
    exec(f"from {script.__name__} import *", starred)
    for name in defined_in(Path(old.__file__).read_bytes()):
        before, now = getattr(old, name), starred[name]
        assert not isinstance(before, dict | list | set | str) or isinstance(now, type(before))
        for duplicate in (copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))):
            try:
                duplicate(before)
            except (pickle.PicklingError, AttributeError, TypeError):
                continue
            assert repr(duplicate(now)) == repr(now) or duplicate(now) == now, name


def test_a_copy_of_the_tasks_is_apart_and_the_checksums_are_a_table():
    for duplicate in (copy.copy, copy.deepcopy, lambda tasks: tasks.copy()):
        duplicate(cql_continuous.TASKS)["hopper"] = cql_continuous.TASKS["pen"]
        assert d4rl.TASKS["hopper"].horizon == 1000
    assert dict(re.findall(r"(\S+) (\w+)", cql_continuous.CHECKSUM_TABLE)) == d4rl.CHECKSUMS


@both
def test_a_job_that_refers_to_a_script_can_be_sent_to_a_worker(script):
    spec = importlib.util.spec_from_file_location("unregistered", script.__file__)
    unregistered = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(unregistered)
    for module in (script, unregistered):
        job = cloudpickle.dumps(lambda seed, module=module: module.Args(seed=seed))
        assert pickle.loads(job)(3).seed == 3
    del sys.modules["unregistered"]


@both
def test_an_agent_that_a_release_pickled_loads_and_trains(released, script):
    old = released(script)
    agent, batch = agent_and_batch(old)
    pickled = pickle.dumps(agent, protocol=0)  # in which a module's name is plain text
    loaded = pickle.loads(pickled.replace(old.__name__.encode(), script.__name__.encode()))
    assert type(loaded) is script.CQL
    for each in (agent, loaded):
        torch.manual_seed(0)
        each.update(batch, 1)
    torch.testing.assert_close(loaded.state_dict(), agent.state_dict(), rtol=0, atol=0)
    assert len(loaded.act(batch.obs)) == 8


@both
def test_an_agent_takes_a_namespace_of_the_released_settings(released, script):
    _, batch = agent_and_batch(script)
    settings = SimpleNamespace(**asdict(released(script).Args()))
    sizes = (3, 2) if script is cql_continuous else (3,)
    agent = script.CQL(*sizes, settings, CPU)
    assert agent.args is settings and agent.update(batch, 1).isfinite()


@pytest.mark.parametrize("env_id", ["hopper-demo", "antmaze-umaze-v2", "pen-human-v1"])
def test_an_old_runs_record_gains_nothing_from_todays_presets(release, released, env_id):
    old = released(cql_continuous)
    words = ["--env-id", env_id] + ([] if release == FIRST else ["--quick"])
    record = asdict(old.parse_args(words))
    plain = {field.name: field.default for field in fields(cql_continuous.Args)}
    assert asdict(cql_continuous.Args(**record)) == plain | record
    without_its_place = {name: record[name] for name in record.keys() - {"seed", "run_dir"}}
    assert asdict(cql_continuous.Args(**without_its_place)) == plain | record


def test_assigning_to_a_moved_name_has_its_effect_until_it_is_put_back(monkeypatch, server):
    server.faults = [503] * 3
    said = []
    with monkeypatch.context() as patch:
        patch.setattr(cql_continuous, "PAUSES", (0,))
        patch.setattr(cql_continuous, "warn", said.append)
        with pytest.raises(cql_continuous.UserError, match="503"):
            cql_continuous.download("hopper-medium-v2")
        cql_continuous.scale_actions(np.full((1, 1), 5), np.zeros(1), np.ones(1))
    assert len(server.requests) == 2 and "out of bounds" in said[0]
    assert len(downloads.PAUSES) == 4 and envs.warn is errors.warn is cql_continuous.warn


def test_a_downloader_with_the_released_arguments_can_replace_ours(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cql_continuous, "download_from", lambda _, path, __: path.write_text("mine"))
        assert cql_continuous.download("hopper-medium-v2").read_text() == "mine"
    assert d4rl.download_from is cql_continuous.download_from


def test_a_copy_of_the_packaged_release_runs_on_todays_package_without_its_speed_code():
    source = git("show", f"{THIRD}:cql_continuous.py").decode()
    Path("edited.py").write_text(source.replace("bf16_linear", "my_linear"), encoding="utf-8")
    edited = import_file("edited.py")
    assert edited.main(edited.Args(**tiny_settings(cql_continuous)))["step"] == 4


def test_a_changed_row_of_the_tasks_has_its_effect(monkeypatch):
    task = cql_continuous.Task("Hopper-v4", 7, (0, 10), {"gamma": 0.5})
    monkeypatch.setitem(cql_continuous.TASKS, "hopper", task)
    assert cql_continuous.Args().gamma == 0.5 and d4rl.normalized_score("hopper-demo", 1) == 10
    assert envs.time_limit(envs.make_env("hopper-demo")) == 7
    cql_continuous.TASKS.update(hopper=task._replace(horizon=8))
    assert d4rl.TASKS["hopper"].horizon == 8
    assert cql_continuous.TASKS["antmaze"].preset is cql_continuous.ANTMAZE


def train_in_a_loop_of_its_own(agent, policy, data, stats, run_dir, evaluate):
    for _ in cql_continuous.train_steps(agent, data, agent.args.total_timesteps):
        pass
    return evaluate()


@pytest.mark.parametrize("release", [FOURTH, FIFTH])
def test_the_averaged_actor_is_the_same_in_a_program_that_replaces_parts(released, monkeypatch):
    settings = dict(policy_tau=0.001, policy_lr=0.01, total_timesteps=30)
    expected = run(released(cql_continuous), run_dir="old", **settings)["eval/episodic_return"]
    assert run(**settings)["eval/episodic_return"] == expected
    torch.testing.assert_close(checkpoint()["agent"], checkpoint("old")["agent"], rtol=0, atol=0)

    wrapped = Mock(wraps=cql_continuous.averaged_actor)
    for name, value in {"train": train_in_a_loop_of_its_own, "averaged_actor": wrapped}.items():
        with monkeypatch.context() as patch:
            patch.setattr(cql_continuous, name, value)
            assert run(run_dir=name, **settings)["eval/episodic_return"] == expected
    wrapped.assert_called_once()


ON_THE_WAY = "open_log load_checkpoint print_settings check_args check choose_device print_summary"
ON_THE_WAY += " health_warnings save_run restore claim atomic free_memory"


@pytest.mark.parametrize(
    ("script", "other", "names"),
    [
        (cql_continuous, cql_atari, "make_transitions load_own_file make_eval_env print_advice"),
        (cql_atari, cql_continuous, "open_sources find_replay_files make_envs"),
    ],
)
def test_a_program_that_wraps_the_released_functions_sees_its_calls(
    script, other, names, monkeypatch
):
    expected = run(script, run_dir="plain")
    called = set()

    def wrapper(name, function, *given, **named):
        called.add(name)
        arguments = inspect.signature(function).bind(*given, **named).arguments
        assert "args" not in arguments or isinstance(arguments["args"], script.Args)
        return function(*given, **named)

    names = f"{names} {ON_THE_WAY}".split()
    for name in names:
        monkeypatch.setattr(script, name, functools.partial(wrapper, name, getattr(script, name)))
    assert run(script)["eval/q_estimate"] == expected["eval/q_estimate"]
    assert called == set(names)
    assert run(other, run_dir="other")["step"] == 4
    monkeypatch.undo()
    assert runs.open_log.__name__ == "open_log"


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
    if cql_tabular.WORST_CASE in old:
        # That release let rounding break this method's ties, so its choice depends on the CPU.
        old_q, old_policy = old.pop(cql_tabular.WORST_CASE)
        new_q, new_policy = new[cql_tabular.WORST_CASE]
        torch.testing.assert_close(new_q, old_q, rtol=0, atol=1e-6)
        torch.testing.assert_close(
            old_q[new_policy == 1], old_q[old_policy == 1], rtol=1e-12, atol=0
        )
    torch.testing.assert_close({name: new[name] for name in old}, old, rtol=0, atol=1e-6)


@both
@pytest.mark.parametrize("release", [FIFTH])
def test_a_quick_run_of_the_last_release_continues_and_its_pickled_average_follows(
    released, script
):
    old = released(script)
    settings = tiny_settings(script) | dict(quick=True)
    old.main(old.Args(**settings | dict(run_dir="whole", total_timesteps=14)))
    old.main(old.Args(**settings))
    pickled = pickle.dumps(old.load_agent("run")[0], protocol=0)
    script.main(script.Args(run_dir="run", total_timesteps=14))
    torch.testing.assert_close(checkpoint()["agent"], checkpoint("whole")["agent"], rtol=0, atol=0)
    record = asdict(old.Args(**settings | dict(run_dir="new")))
    assert getattr(script.Args(**record), "q_scale", 1) == 1

    agent = pickle.loads(pickled.replace(old.__name__.encode(), script.__name__.encode()))
    name = "network" if script is cql_atari else "actor"
    trained, average = (getattr(agent, prefix + name).head.bias for prefix in ("", "averaged_"))
    trained.grad = torch.ones_like(trained)
    agent.optimizer.step()
    assert torch.equal(average, trained)


@both
def test_a_released_run_continues_as_it_would_have(release, released, script):
    """Even where the file would now be read in another way."""
    old = released(script)
    log = arrays(obs_dim=3, next_obs=np.ones((20, 3)))
    log["observations"][:, 0] = 20
    save(log)
    settings = tiny_settings(script)
    if script is cql_continuous and release != FIRST:
        settings["quick"] = True  # whose preset has gained settings since
    old.main(old.Args(**settings | dict(run_dir="whole", total_timesteps=8)))
    old.main(old.Args(**settings))
    for steps in (6, 8):
        script.main(script.Args(run_dir="run", total_timesteps=steps))
    whole, continued = checkpoint("whole"), checkpoint("run")
    torch.testing.assert_close(continued["agent"], whole["agent"], rtol=0, atol=0)
    assert continued["history"][-1].keys() >= whole["history"][-1].keys()


def test_real_rows_give_the_same_transitions_and_no_new_warning(released, reference, capsys):
    scripts = released(cql_continuous), cql_continuous
    ids = {"antmaze-umaze-v0": "antmaze-umaze-v2", "door-human-dapg": "door-human-v1"}
    files = sorted(reference.glob("d4rl_rows/*.npz"))
    assert len(files) == 8
    for path in files:
        env_id = ids.get(path.stem, path.stem)
        env = envs.make_env(env_id)
        results = []
        for script in scripts:
            _, stats = script.load_dataset(script.Args(env_id=env_id, dataset=path), env)
            del stats["scored_return"]  # which those releases counted past the time limit
            results.append((stats, capsys.readouterr().err.count("Warning")))
        assert results[0] == results[1], path.name
