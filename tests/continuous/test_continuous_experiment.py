"""The presets, the units, the evaluation and the download of cql_continuous.py."""

import hashlib
import json
import math
import socket
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import Toy, arrays, load, run, save

import cql_continuous as cql
from cql_continuous import UserError
from cql_utils import UserError as PackageError
from cql_utils import d4rl, datasets, envs


def exported(obs, run_dir="run"):
    return torch.export.load(f"{run_dir}/policy.pt2").module()(torch.tensor(obs).float())


# --- Presets ---


def test_antmazes_preset_is_corls_in_our_units():
    # CORL: a weight of 5 times a multiplier that starts at e, and a budget of 0.8 on 30 samples.
    args = cql.Args(env_id="antmaze-large-play-v2")
    assert args.cql_alpha == pytest.approx(5 * math.e / 2, abs=0.01)
    assert args.cql_threshold == pytest.approx(0.8 - math.log(30), abs=0.01)
    assert (args.reward_scale, args.reward_shift, args.policy_lr) == (10, -5, 1e-4)
    assert (args.cql_alpha_min, args.critic_layers) == (0, 5)
    assert args.max_backup and args.orthogonal_init and not args.normalize_states


def test_adroits_and_kitchens_presets_are_the_papers_with_a_floor():
    def chosen(env_id):
        args = cql.Args(env_id=env_id)
        return args.cql_variant, args.cql_threshold, args.cql_alpha_min, args.max_backup

    assert chosen("hammer-cloned-v1") == chosen("pen-human-v1") == ("rho", 5, None, False)
    assert chosen("kitchen-mixed-v0") == ("h", 5, 2.5, True)
    assert chosen("pen-v0") == chosen("D4RL/pen/human-v2") == ("h", 10, None, False)


@pytest.mark.parametrize(
    ("flags", "n_step", "weight_decay"),
    [
        ("maze-demo", 5, 0.3),
        ("maze2d-large-v1 --quick", 5, 0.3),
        ("maze-demo --paper", 1, 0),
        ("walker2d-medium-replay-v2 --quick", 5, 0),
        ("ant-full-replay-v2 --quick", 5, 0),
        ("walker2d-medium-replay-v2", 1, 0),
        ("walker2d-medium-replay-v2 --quick --paper", 1, 0),
        ("walker2d-medium-v2 --quick", 1, 0),
    ],
)
def test_only_the_mazes_and_quick_replay_buffers_get_n_step_targets(flags, n_step, weight_decay):
    args = cql.parse_args(["--env-id", *flags.split()])
    assert (args.n_step, args.weight_decay) == (n_step, weight_decay)


@pytest.mark.parametrize(
    ("env_id", "threshold", "variant"),
    [("hopper-demo", 10, "h"), ("antmaze-umaze-v2", 10, "h"), ("pen-human-v1", 5, "rho")],
)
def test_paper_removes_our_departures(env_id, threshold, variant):
    args = cql.Args(env_id=env_id, paper=True)
    expected = dict(cql_threshold=threshold, cql_variant=variant, cql_alpha_min=0, policy_lr=3e-5)
    expected |= dict(cql_next_actions=False, max_backup=False, normalize_states=False, tau=0.005)
    expected |= dict(reward_scale=1, cql_gap_min=None, cql_num_actions=10, orthogonal_init=False)
    assert expected.items() <= vars(args).items()


# --- Units ---


def test_training_sees_standardised_n_step_data_with_rewards_scaled_then_shifted(monkeypatch):
    seen = []
    train = cql.train_steps
    monkeypatch.setattr(cql, "train_steps", lambda *given: seen.append(given[1]) or train(*given))
    obs = np.array([[0.0, 1], [20, 3], [40, 5]])
    log = arrays(2, observations=obs[:2], next_observations=obs[1:], rewards=np.array([0, 1]))
    settings = dict(reward_scale=10.0, reward_shift=-5.0, n_step=2, gamma=0.5)
    run(env_id="Toy-v0", dataset=save(log, "log.npz"), **settings)
    (data,) = seen
    assert data.rewards.tolist() == [-5 + 0.5 * 5, 5]
    assert data.obs.tolist() == [[-1, -1], [1, 1]] and data.next_obs.tolist() == [[3, 3], [3, 3]]


def test_a_users_units_do_not_matter_and_only_a_constant_column_is_ignored():
    log = arrays(obs_dim=3)
    log["observations"][:, 2] = 20
    run(env_id="none", dataset=save(log, "log.npz"))
    tiny = log | {"observations": log["observations"] * 2.0**-30}
    run(env_id="none", dataset=save(tiny, "tiny.npz"), run_dir="tiny")
    obs = np.array([[0.3, 1, 20], [0.3, 1, 25], [0.9, 1, 20]])
    first, same, other = actions = exported(obs)
    assert first == pytest.approx(same, abs=1e-7) and first != other
    torch.testing.assert_close(exported(obs * 2.0**-30, "tiny"), actions)


def test_d4rls_ids_add_the_published_constant_to_the_deviation():
    log = arrays(20, 11, 3, next_observations=np.arange(220).reshape(20, 11))
    run(env_id="hopper-medium-v2", dataset=save(log, "log.npz"))
    _, scale = cql.load_agent("run")
    np.testing.assert_allclose(scale.obs_std, log["observations"].std(axis=0) + 1e-3, rtol=1e-6)


def test_the_policy_acts_within_unequal_bounds_far_from_the_origin():
    rng = np.random.default_rng(0)
    obs, next_obs = rng.normal(1000, 1, (2, 200, 2))
    actions = rng.normal([70, -1.5], [2, 0.04], (200, 2))
    log = arrays(200, observations=obs, actions=actions, next_observations=next_obs)
    fast = dict(total_timesteps=200, batch_size=32, q_lr=0.01, policy_lr=0.01)
    run(env_id="ToyWide-v0", dataset=save(log, "log.npz"), **fast)
    ((power, angle),) = exported([[1000, 1000]])
    assert power == pytest.approx(70, abs=5) and angle == pytest.approx(-1.5, abs=0.1)


def test_without_a_simulator_the_logs_ranges_are_the_bounds_and_are_printed_and_saved(capsys):
    actions = np.column_stack([np.linspace(20, 80, 20), np.full(20, -3)])
    obs = np.arange(20 * 14).reshape(20, 14)
    run(env_id="none", dataset=save(arrays(observations=obs, actions=actions), "log.npz"))
    out = capsys.readouterr().out
    assert "Actions: [20, 80] [-3, -3]" in out and "[12, 278] [13, 279]\n" in out
    stats = json.loads(Path("run/run.json").read_text())["dataset"]
    assert stats["action_ranges"] == [[20, 80], [-3, -3]]
    assert stats["observation_ranges"] == [[k, 266 + k] for k in range(14)]
    acted = exported(1e5 * np.random.default_rng(0).normal(size=(50, 14)))
    assert acted[:, 0].min() >= 20 and acted[:, 0].max() <= 80 and (acted[:, 1] == -3).all()


@pytest.mark.parametrize(("size", "hint"), [(1e4, "0.0003"), (1e-4, "3e+04"), (3, None)])
def test_rewards_far_from_our_presets_get_a_hint(size, hint, capsys):
    sparse = np.where(np.arange(20) == 3, 0.9 * size, 0)
    run(env_id="none", dataset=save(arrays(rewards=sparse), "log.npz"))
    out = capsys.readouterr().out
    assert f"Try --reward-scale {hint}" in out if hint else "Hint" not in out


def test_a_time_limit_does_not_stop_bootstrapping():
    obs = np.full((100, 2), 1000)
    log = arrays(100, observations=obs, next_observations=obs, rewards=np.ones(100))
    log |= {"terminals": np.zeros(100), "timeouts": np.arange(100) % 5 == 4}
    fast = dict(tau=0.2, q_lr=0.01, total_timesteps=500, batch_size=32, hidden_size=32)
    fast |= dict(on_doubt="keep")  # there is only one state
    result = run(env_id="Toy-v0", dataset=save(log, "log.npz"), cql_alpha=0, gamma=0.9, **fast)
    assert result["losses/q_values"] == pytest.approx(10, abs=0.5)


# --- Evaluation ---


def test_evaluation_episodes_differ_from_each_other_and_from_another_seeds(monkeypatch):
    starts = []
    value = cql.predicted_value
    monkeypatch.setattr(cql, "predicted_value", lambda *x: starts.append(x[2][0, 0]) or value(*x))
    for seed in (1, 2):
        run(env_id="Toy-v0", dataset=save(arrays()), eval_episodes=3, seed=seed, run_dir=str(seed))
    assert len({start.item() for start in starts}) == 6


def test_the_metrics_that_need_no_simulator():
    # Two episodes: observations 0, 1, 2 and then 10, 11. A start is valued by the lowest critic.
    obs = torch.tensor([[0.0], [1], [2], [10], [11]])
    data = cql.Batch(obs, torch.full((5, 1), -0.5), torch.ones(5), obs + 1, torch.zeros(5))
    agent = cql.CQL(1, 1, cql.Config(hidden_size=4))
    agent.actor.head.weight.data[:] = 0
    agent.actor.head.bias.data[:] = np.arctanh(0.5)
    agent.critics.forward = lambda obs, actions: torch.stack([obs + actions[:, 0], obs + 9])
    expected = {"eval/q_estimate": (0.5 + 10.5) / 2, "eval/action_distance": 0.5}
    policy = cql.Policy(agent, *torch.ones(4, 1))
    assert cql.evaluate_on_data(agent, policy, data) == pytest.approx(expected)


def test_the_datas_score_stops_at_the_time_limit():
    obs = np.arange(24.0).reshape(12, 2)
    log = arrays(12, observations=obs, next_observations=obs + 2, rewards=np.ones(12))
    _, stats = load(log | {"terminals": np.zeros(12), "timeouts": np.arange(12) == 8}, "Toy-v0")
    assert (stats.scored_return, stats.mean_return) == ((5 + 3) / 2, 6)


class Plant(Toy):
    """It has no time limit, and pays whatever it is given."""

    def __init__(self, reward=2.0, high=1.0):
        super().__init__(high=(high,))
        self.reward = reward

    def step(self, action):
        return np.zeros(2, "f4"), self.reward, False, False, {}


@pytest.fixture
def train_on_plant(monkeypatch):
    def train(**options):
        spec = gym.envs.registration.EnvSpec("Plant-v0", Plant, kwargs=options)
        spec.disable_env_checker = True
        monkeypatch.setitem(gym.registry, spec.id, spec)
        log = arrays(terminals=np.zeros(20), timeouts=np.arange(20) == 12)
        return run(env_id=spec.id, dataset=save(log, "log.npz"))

    return train


@pytest.mark.parametrize("reward", [2.0, np.array([2.0]), torch.tensor([2.0])])
def test_with_no_time_limit_an_episode_is_as_long_as_the_logs_longest(train_on_plant, reward):
    assert train_on_plant(reward=reward)["eval/episodic_return"] == 2 * 13


@pytest.mark.parametrize(
    ("options", "cause"),
    [(dict(reward=np.ones(2)), "one number"), (dict(high=1e38), "actions with bounds")],
)
def test_an_unusable_simulator_is_refused_before_training(train_on_plant, options, cause):
    with pytest.raises(UserError, match=cause):
        train_on_plant(**options)
    assert not Path("run").exists()


@pytest.mark.slow
def test_the_package_records_the_same_demo_on_the_same_robot():
    data, stats = cql.load_dataset(cql.Args(env_id="hopper-demo"), cql.make_env("hopper-demo"))
    columns, its_stats = datasets.load("hopper-demo", envs.make_env("hopper-demo"))
    np.testing.assert_equal([column.numpy() for column in data], columns)
    assert (
        900 < stats.mean_return == pytest.approx(its_stats["mean_return"]) and stats.checksum == 0
    )


# --- The download, which the package repeats for its own ids ---

NAME = "hopper_medium-v2.hdf5"
both_downloads = pytest.mark.parametrize("module", [cql, d4rl], ids=["script", "package"])


@pytest.fixture
def hosted(server, module, monkeypatch):
    content = Path(save(arrays(20, 11, 3), "source.hdf5")).read_bytes()
    server.files[f"/{NAME}"] = content
    monkeypatch.setitem(module.CHECKSUMS, "hopper-medium-v2", hashlib.sha256(content).hexdigest())
    return content


def test_the_script_and_the_package_agree_on_the_files_and_the_scores():
    assert len(cql.CHECKSUMS) == 18 and cql.CHECKSUMS.items() <= d4rl.CHECKSUMS.items()
    for robot, (gym_id, references) in cql.ROBOTS.items():
        assert d4rl.TASKS[robot] == (gym_id, 1000, references)


@both_downloads
@pytest.mark.parametrize("fault", ["cut", "stall"])
def test_a_failed_download_leaves_nothing_and_the_next_works(
    server, hosted, module, fault, monkeypatch
):
    set_timeout = socket.setdefaulttimeout
    monkeypatch.setattr(socket, "setdefaulttimeout", lambda x: set_timeout(x and x / 60))
    server.faults = [fault]
    with pytest.raises((UserError, PackageError), match=f"{server.url}/{NAME}"):
        module.download("hopper-medium-v2")
    assert not list(Path("cache").iterdir()) and socket.getdefaulttimeout() is None
    assert module.download("hopper-medium-v2").read_bytes() == hosted
    assert module.download("hopper-medium-v2") and len(server.requests) == 2


@both_downloads
def test_the_mirror_is_tried_first_and_a_failure_names_both_hosts(
    server, hosted, module, monkeypatch
):
    assert "huggingface" in module.HOSTS[0] and "berkeley" in module.HOSTS[1]
    ending = "/{name}" if module is d4rl else ""
    monkeypatch.setattr(
        module, "HOSTS", [f"{server.url}/{x}{ending}" for x in ("mirror", "origin")]
    )
    monkeypatch.delenv("D4RL_DATASET_URL")
    server.files[f"/mirror/{NAME}"] = hosted + b"!"
    message = rf"mirror.*invalid hash.*origin.*404.*\n.*cache/{NAME}.*D4RL_DATASET_URL"
    with pytest.raises((UserError, PackageError), match=message):
        module.download("hopper-medium-v2")
    server.files[f"/origin/{NAME}"] = hosted
    assert module.download("hopper-medium-v2").read_bytes() == hosted


def test_ants_files_have_no_checksum_since_d4rl_replaced_them(server):
    server.files["/ant_medium-v2.hdf5"] = Path(save(arrays(), "a.hdf5")).read_bytes()
    assert d4rl.download("ant-medium-v2").exists()
    assert not [env_id for env_id in d4rl.CHECKSUMS if env_id.startswith("ant-")]


def test_a_cut_download_with_no_checksum_is_not_kept(server):
    server.files["/maze2d-umaze-sparse-v1.hdf5"] = Path(save(arrays(), "a.hdf5")).read_bytes()
    server.faults = ["cut"]
    with pytest.raises(PackageError, match="Could not download"):
        d4rl.download("maze2d-umaze-v1")
    assert not list(Path("cache").iterdir())


@pytest.mark.parametrize("env_id", ["hopper-medium-v2", "hopper-medium-v0"])
def test_a_damaged_file_in_the_cache_is_to_be_deleted(env_id):
    Path("cache").mkdir()
    Path("cache", Path(d4rl.D4RL_PATHS[env_id]).name).write_bytes(b"half a file")
    with pytest.raises(UserError, match=r"hopper_medium.*\nDelete it"):
        run(env_id=env_id, dataset=None)
