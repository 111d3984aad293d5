"""The deep scripts with their plain plumbing, as they run when cql_utils is not there.

tests/test_smoke.py does the same from the command line, in a process that lacks the package.
"""

import gzip
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    ROOT,
    TINY,
    arrays,
    as_flags,
    import_file,
    metrics,
    save,
    save_gz,
    tiny_settings,
    write_dopamine,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cql_atari
import cql_continuous
from cql_utils import d4rl, datasets, envs
from cql_utils.errors import UserError

both = pytest.mark.parametrize("script", [cql_continuous, cql_atari], ids=["continuous", "atari"])


def alone(script):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in sys.modules if name.startswith("cql_utils")]:
            patch.delitem(sys.modules, name)
        patch.setitem(sys.modules, "cql_utils", None)  # which makes importing it fail
        copy = import_file(shutil.copy(script.__file__, f"{script.__name__}_alone.py"))
    assert isinstance(copy._plumbing, copy._PlainPlumbing)
    return copy


def clean(rows=20, obs_dim=3, act_dim=1, **changes):
    next_obs = np.random.default_rng(1).normal(size=(rows, obs_dim))
    return arrays(rows, obs_dim, act_dim, **dict(next_observations=next_obs) | changes)


def settings_for(script):
    save(clean())
    return tiny_settings(script)


def assert_same_run(script, settings, capsys):
    """Train with and without the package, and compare the weights, the metrics and the summary."""
    outcomes = []
    for module, folder in [(script, "with"), (alone(script), "without")]:
        result = module.main(module.parse_args(as_flags(TINY | settings | dict(run_dir=folder))))
        del result["charts/SPS"]
        weights = torch.export.load(f"{folder}/policy.pt2").state_dict
        tags = set(EventAccumulator(folder).Reload().Tags()["scalars"])
        outcomes.append((weights, result, tags, capsys.readouterr().out.splitlines()[-4:-1]))
    (weights, *reports), (plain_weights, *plain_reports) = outcomes
    torch.testing.assert_close(plain_weights, weights, rtol=0, atol=0)
    assert plain_reports == reports


@pytest.mark.slow
def test_the_hopper_demo_trains_the_same_weights(capsys):
    assert_same_run(cql_continuous, dict(env_id="hopper-demo"), capsys)


@pytest.mark.parametrize(
    ("env_id", "sizes", "flags"),
    [
        ("hopper-medium-v2", (11, 3), dict(quick=True, total_timesteps=12)),
        ("walker2d-medium-replay-v2", (17, 6), dict(paper=True, cql_variant="rho")),
        ("halfcheetah-expert-v2", (17, 6), dict(bc_steps=2, cql_alpha=1, reward_scale=3)),
    ],
)
def test_a_d4rl_file_trains_the_same_weights(env_id, sizes, flags, server, capsys, monkeypatch):
    log = clean(20, *sizes) | {"infos/qpos": np.zeros((20, 6)), "metadata/algorithm": "SAC"}
    log["rewards"] = log["rewards"][:, None]
    name = Path(d4rl.D4RL_PATHS[env_id]).name
    server.files[f"/{name}"] = Path(save(log, "source.hdf5")).read_bytes()
    cached = alone(cql_continuous)._download(env_id)
    assert [*Path("cache").absolute().iterdir()] == [cached]
    assert_same_run(cql_continuous, dict(env_id=env_id, hidden_size=8) | flags, capsys)
    assert len(server.requests) == 1


@pytest.mark.parametrize("path", ["log.npz", "log.hdf5"])
def test_a_clean_file_trains_the_same_weights(path, capsys):
    actions = np.random.default_rng(0).uniform((0, -3), (100, -1), (20, 2))
    log = save(clean(obs_dim=2, actions=actions), path)
    assert_same_run(cql_continuous, dict(env_id="ToyWide-v0", dataset=log, hidden_size=8), capsys)


def test_without_timeouts_the_time_limit_ends_the_episodes(capsys):
    log = save(clean(obs_dim=2, timeouts=None, terminals=np.arange(20) == 6))
    assert_same_run(cql_continuous, dict(env_id="Toy-v0", dataset=log, hidden_size=8), capsys)


@pytest.mark.slow
def test_the_breakout_demo_trains_the_same_weights(capsys):
    small = dict(data_fraction=0.0006, num_checkpoints=2, num_channels=2, eval_max_steps=20)
    assert_same_run(cql_atari, dict(env_id="breakout-demo", data_run=2) | small, capsys)


@pytest.mark.parametrize("folder", ["dqn", "dqn/Pong", "dqn/Pong/1/replay_logs"])
def test_dqn_replays_files_train_the_same_weights(folder, capsys):
    for number in (0, 1):
        write_dopamine("dqn/Pong/1/replay_logs", number, action=1 + number)
    data = dict(dataset=folder, data_fraction=0.9, num_checkpoints=2)
    assert_same_run(cql_atari, data | dict(quick=True, num_channels=2, eval_max_steps=20), capsys)


@pytest.mark.parametrize(
    ("game", "folder", "count", "fraction"),
    [("Breakout", "dopamine", 3, 1.0), ("Breakout", "dopamine", 2, 0.1), ("Pong", "a3c", 4, 0.05)],
)
def test_other_peoples_atari_files_give_the_same_data(game, folder, count, fraction, reference):
    settings = dict(dataset=str(reference / folder), num_checkpoints=count, data_fraction=fraction)
    (data, stats), (plain_data, plain_stats) = (
        module.load_dataset(module.Args(env_id=game, **settings), 6, CPU)
        for module in (cql_atari, alone(cql_atari))
    )
    torch.testing.assert_close(plain_data[:5], data[:5], rtol=0, atol=0)
    assert plain_stats.items() <= stats.items()


def test_a_log_as_people_save_it_is_read_as_the_package_reads_it_or_is_refused(reference):
    plain = alone(cql_continuous)
    files = {path: "Pendulum-v1" for path in reference.glob("own_files/*.npz")}
    files |= {path: path.stem for path in reference.glob("d4rl_rows/*-v2.npz")}
    accepted = set()
    for path, env_id in files.items():
        args = plain.Args(env_id=env_id, dataset=str(path))
        try:
            data, _ = plain.load_dataset(args, plain.make_env(env_id))
        except plain._Refusal:
            continue
        np.testing.assert_equal(tuple(data), datasets.load(env_id, envs.make_env(env_id), path)[0])
        accepted.add(path.stem)
    assert accepted == {"clean", "unit_actions", *files.values()} - {"Pendulum-v1"}


@pytest.fixture
def refusal(monkeypatch):
    def refusal(script, **settings):
        plain = alone(script)
        flags = as_flags(settings_for(script) | settings)
        monkeypatch.setattr(sys, "argv", ["cql", *(x for x in flags if not x.endswith("=None"))])
        monkeypatch.setattr(plain, "train", lambda *_: pytest.fail("it began to train"))
        with pytest.raises(
            SystemExit, match=r"^Error: Without the package cql_utils, .*\.$"
        ) as exit:
            plain.cli()
        return str(exit.value)

    return refusal


@both
@pytest.mark.parametrize("name", ["track", "capture_video", "keep_policies"])
def test_a_flag_that_needs_the_package_is_refused(script, name, refusal):
    assert name.replace("_", "-") in refusal(script, **{name: True})


@pytest.mark.parametrize(
    ("script", "settings", "cause"),
    [
        (cql_continuous, dict(env_id="none"), "--env-id none is not available"),
        (cql_continuous, dict(env_id="maze-demo"), "not available"),
        (cql_continuous, dict(env_id="ant-medium-v2"), "not available"),
        (cql_continuous, dict(env_id="hopper-medium-v0"), "not available"),
        (cql_continuous, dict(env_id="mujoco/hopper/medium-v0"), "not available"),
        (cql_continuous, dict(env_id="CartPole-v1"), "Discrete(2) must be a flat Box"),
        (cql_continuous, dict(dataset=None), "needs --dataset"),
        (cql_continuous, dict(dataset="gone.npz"), "gone.npz must be"),
        (cql_continuous, dict(dataset=__file__), "must be a whole .hdf5 or .npz"),
        (cql_continuous, dict(eval_frequency=0), "--eval-frequency must be positive"),
        (cql_atari, dict(env_id="Brekout"), "must be an Atari game"),
        (cql_atari, dict(dataset=None), "Pong needs --dataset"),
        (cql_atari, dict(dataset="gone"), "must hold DQN Replay's own files"),
        (cql_atari, dict(env_id="Breakout"), "must match --env-id"),
        (cql_atari, dict(dataset="Pong/1", data_run=2), "must match --env-id and --data-run"),
        (cql_atari, dict(num_checkpoints=2), "and 1 is not"),
        (cql_atari, dict(env_id="breakout-demo", dataset=None, num_checkpoints=50), "in memory"),
    ],
)
def test_what_a_script_cannot_do_alone_is_refused(script, settings, cause, refusal, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 8e9}))
    assert cause in refusal(script, **settings)
    assert not Path("run").exists()


ROWS = np.arange(20)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (dict(next_observations=None), "must hold just"),
        (dict(masks=np.ones(20)), "must hold just"),
        (dict(rewards=np.ones(19)), "'rewards' must have the shape"),
        (dict(observations=np.ones((20, 4))), "'observations' must have the shape"),
        (dict(rewards=np.where(ROWS == 3, np.nan, 1)), "'rewards' must be finite"),
        (dict(rewards=np.array([{}] * 20)), "allow_pickle"),
        (dict(terminals=2 * ROWS), "must be 0 or 1"),
        (dict(actions=np.full(20, 2.5)), "actions must lie in"),
        (dict(terminals=ROWS % 10 == 4), "at time limits"),
        (dict(next_observations=np.roll(clean()["observations"], -1, 0)), "the next episode"),
        ({key: (array.T * (ROWS < 15)).T for key, array in clean().items()}, "all zeros"),
    ],
)
def test_a_file_that_needs_repair_is_refused(changes, cause, refusal):
    assert cause in refusal(cql_continuous, dataset=save(clean(**changes), "log.npz"))


@pytest.mark.parametrize(
    ("column", "array", "cause"),
    [
        ("action", np.full(40, 17), "actions must be this game's"),
        ("action", np.full(40, 1.5), "actions must be this game's"),
        ("reward", np.full(40, np.nan), "rewards must be finite"),
        ("reward", np.ones(39), "the same length"),
        ("terminal", np.ones(40), "must not be terminal"),
        ("observation", np.ones((40, 84, 84)), "uint8 frame"),
        ("observation", np.zeros((40, 84, 84), "u1"), "must be full"),
    ],
)
def test_atari_files_that_need_repair_are_refused(column, array, cause, refusal):
    folder = Path(write_dopamine())
    (folder / "add_count_ckpt.0.gz").unlink()
    save_gz(folder / f"$store$_{column}_ckpt.0.gz", array)
    assert cause in refusal(cql_atari)


def test_frames_that_end_early_are_refused(refusal):
    path = Path(write_dopamine(), "$store$_observation_ckpt.0.gz")
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[: -84 * 84]))
    assert "must be whole" in refusal(cql_atari)


@pytest.mark.parametrize("fault", ["cut", "login", "reset", 404])
@pytest.mark.parametrize("lengths", [True, False])
def test_half_a_download_is_never_kept(fault, lengths, server, refusal):
    source = save(clean(500, 11, 3), "source.hdf5")
    server.files["/hopper_medium-v2.hdf5"] = Path(source).read_bytes()
    server.faults, server.lengths = [fault], lengths
    assert server.url in refusal(cql_continuous, env_id="hopper-medium-v2", dataset=None)
    assert not [*Path("cache").iterdir()]


@both
def test_no_run_overwrites_one_that_was_made_alone(script, refusal):
    plain = alone(script)
    result = plain.main(plain.Args(**settings_for(script), eval_frequency=2))
    assert [line["step"] for line in metrics()] == [2, 4] and metrics()[-1] == result
    assert json.loads(Path("run/run.json").read_text())["args"]["batch_size"] == 8
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert Path(script.__file__).read_bytes() in before.values()

    assert "no run can be resumed" in refusal(script)
    with pytest.raises(UserError, match="holds a policy but no checkpoint"):
        script.main(script.Args(**settings_for(script)))
    with pytest.raises(plain._Refusal, match="cql_utils"):
        plain.load_agent("run")
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (cql_continuous, "--env-id antmaze-umaze-v2 --cql-alpha 5 --quick"),
        (cql_continuous, "--env-id pen-human-v1 --paper"),
        (cql_continuous, "--env-id hopper-demo --quick --cql-variant var --hidden-size 256"),
        (cql_atari, "--data-fraction 0.1"),
        (cql_atari, "--env-id breakout-demo --quick --gamma 0.99"),
    ],
)
def test_the_presets_and_the_help_are_the_same(script, words, capsys):
    plain = alone(script)
    assert vars(plain.parse_args(words.split())) == vars(script.parse_args(words.split()))
    with pytest.raises(SystemExit, match="0"):
        plain.parse_args([*words.split(), "--help"])
    assert "--cql-alpha" in capsys.readouterr().out


@both
def test_a_loss_that_is_not_finite_stops_the_run(script):
    plain = alone(script)
    with pytest.raises(plain._Refusal, match="not finite at step 4"):
        plain.main(plain.Args(**settings_for(script), cql_alpha=float("inf")))
    assert not Path("run/policy.pt2").exists()


@both
@pytest.mark.parametrize("fault", ["import a_missing_library", "from . import a_missing_module"])
def test_a_broken_package_is_not_taken_for_a_missing_one(script, fault, monkeypatch):
    shutil.copytree(ROOT / "cql_utils", "cql_utils")
    Path("cql_utils/errors.py").write_text(fault)
    for name in [name for name in sys.modules if name.startswith("cql_utils")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.syspath_prepend(Path.cwd())
    with pytest.raises(ImportError, match="a_missing_"):
        import_file(shutil.copy(script.__file__, "copy_of_script.py"))
