"""D4RL's simulators, against other people's recordings and D4RL's own description."""

import importlib
import inspect
import json
from pathlib import Path

import gymnasium as gym
import h5py
import mujoco
import numpy as np
import pytest
from helpers import arrays, run, save

from cql_utils import d4rl, datasets, envs, robots


def expert(reference, name):
    weights = dict(np.load(reference / f"experts/{name}.npz"))

    def act(obs):
        x = (obs - weights["in_shift"]) / weights["in_scale"]
        for layer in "01":
            x = np.tanh(weights[f"W{layer}"] @ x + weights[f"b{layer}"])
        return (weights["W2"] @ x + weights["b2"]) * weights["out_scale"] + weights["out_shift"]

    return act


@pytest.mark.parametrize("name", ["hopper", "walker2d", "ant"])
def test_one_step_matches_mujoco_py(reference, name):
    env, errors = envs.make_env(f"{name}-medium-v2"), []
    env.reset(seed=0)
    hidden, nq = (2 if name == "ant" else 1), env.unwrapped.model.nq
    with h5py.File(reference / f"mujoco_py/{name}.hdf5") as file:
        for obs, action, expected in zip(
            *(file[key][::4] for key in ("observations", "actions", "next_observations"))
        ):
            if name == "ant" or abs(obs).max() < 10:  # a clipped velocity does not give the state
                state = np.concatenate([np.zeros(hidden), obs])
                env.unwrapped.set_state(state[:nq], state[nq:])
                errors.append(abs(env.step(action)[0][: len(obs)] - expected).max())
    assert len(errors) > 50 and np.median(errors) < 1e-5


@pytest.mark.parametrize(
    ("name", "mass"),
    {"hopper": 15.265, "walker2d": 22.698, "ant": 0.8787, "halfcheetah": 14}.items(),
)
def test_the_robots_weigh_what_they_did_under_mujoco_py(name, mass):
    assert envs.make_env(f"{name}-medium-v2").unwrapped.model.body_mass.sum() == pytest.approx(
        mass, rel=1e-4
    )
    assert not list(Path().iterdir())


def test_the_falling_step_earns_the_alive_bonus():
    env = envs.make_env("hopper-medium-v2")
    env.reset(seed=0)
    terminated = False
    while not terminated:
        _, reward, terminated, _, info = env.step(np.zeros(3))
    assert reward == pytest.approx(1 + info["x_velocity"])


def test_ant_has_no_contact_forces_or_cost():
    env = envs.make_env("ant-medium-v2")
    env.reset(seed=0)
    for _ in range(30):
        obs, reward, _, _, info = env.step(np.zeros(8))
    assert env.unwrapped.data.cfrc_ext.any() and not obs[27:].any()
    assert reward == pytest.approx(1 + info["x_velocity"])


@pytest.mark.parametrize(
    ("maze", "walls", "goal", "wall", "gap", "horizon"),
    [
        ("umaze", 18, (0, 8), (0, 4), (8, 4), 700),
        ("medium-play", 38, (20, 20), (8, 0), (0, 4), 1000),
        ("large-diverse", 62, (32, 24), (16, 0), (12, 0), 1000),
    ],
)
def test_antmaze_follows_d4rls_description(maze, walls, goal, wall, gap, horizon):
    env = envs.make_env(f"antmaze-{maze}-v2")
    ant, model = env.unwrapped, env.unwrapped.model
    boxes = model.geom_type == mujoco.mjtGeom.mjGEOM_BOX
    positions = model.geom_pos[boxes].tolist()
    assert len(positions) == walls and [*wall, 1] in positions and [*gap, 1] not in positions
    assert (model.geom_size[boxes] == [2, 2, 1]).all() and (
        model.geom_solimp[:, :3] == [0.8, 0.8, 0.01]
    ).all()
    assert ant.dt == pytest.approx(0.1) and (model.actuator_gear[:, 0] == 30).all()
    assert (
        model.body_mass.sum() == pytest.approx(0.8787, rel=1e-4)
        and env.spec.max_episode_steps == horizon
    )
    starts, offsets = zip(*((env.reset(seed=seed)[0], env.goal - goal) for seed in range(200)))
    assert np.abs(starts)[:, :2].max() <= 0.1 and np.min(offsets) >= 0 and np.max(offsets) <= 1.5
    assert np.mean(offsets) == pytest.approx(0.75, abs=0.05)

    def step_from(x, y, z=0.75):
        ant.set_state(np.r_[x, y, z, ant.init_qpos[3:]], np.zeros(14))
        obs, reward, terminated, _, _ = env.step(np.zeros(8))
        np.testing.assert_array_equal(obs, ant.state_vector())
        return reward, terminated

    assert step_from(*env.goal + 0.3) == (1, True)
    assert step_from(*env.goal - 0.4) == step_from(0, 0, 3) == (0, False)
    step_from(0, -1.9)
    assert boxes[ant.data.contact.geom].any() or ant.data.qpos[1] > -1.8  # walls are solid


@pytest.mark.parametrize("name", ["pen", "door", "hammer", "relocate"])
@pytest.mark.slow
def test_the_adroit_experts_score_at_least_90(reference, name):
    env, act, (low, high) = (
        envs.make_env(f"{name}-expert-v1"),
        expert(reference, name),
        d4rl.TASKS[name].references,
    )
    mean = np.mean(
        [
            envs.rollout(env, act, seed)["rewards"].sum()
            for seed in range(40 if name == "pen" else 5)
        ]
    )
    assert 100 * (mean - low) / (high - low) >= 90


@pytest.mark.parametrize("name", ["door", "hammer", "relocate"])
def test_the_adroit_reward_penalises_distance_whichever_sign_is_installed(name):
    module = importlib.import_module(f"gymnasium_robotics.envs.adroit_hand.adroit_{name}")
    source = inspect.getsource(module).replace(
        "reward = -0.1 * np.linalg.norm(palm", "reward = 0.1 * np.linalg.norm(palm"
    )
    rewards = {}
    for sign in "+-":
        release = {"__file__": module.__file__, "__name__": module.__name__}
        exec(
            source.replace(
                "reward = 0.1 * np.linalg.norm(palm", f"reward = {sign}0.1 * np.linalg.norm(palm"
            ),
            release,
        )
        bare = gym.wrappers.TimeLimit(release[f"AdroitHand{name.title()}Env"](), 5)
        for kind, env in {"bare": bare, "ours": robots.Adroit(name, bare)}.items():
            rewards[kind, sign] = envs.rollout(
                env, lambda _, e=env: np.full(e.action_space.shape, 0.1), 0
            )["rewards"]
    assert (rewards["bare", "+"] > rewards["bare", "-"] + 0.01).all()
    np.testing.assert_allclose(
        [rewards["ours", "+"], rewards["ours", "-"]], [rewards["bare", "-"]] * 2
    )


def test_a_dropped_pen_ends_the_episode():
    env = envs.make_env("pen-human-v1")
    env.reset(seed=0)
    assert not env.step(np.zeros(24))[2]
    env.unwrapped.data.qpos[-6:-3] = 0.3, 0.3, 0.3  # out of the hand
    assert any(env.step(np.zeros(24))[2] for _ in range(99))


def test_kitchen_follows_d4rls_rollout(reference):
    recorded = np.load(reference / "kitchen/kitchen-mixed-rollout.npz")
    env = envs.make_env("kitchen-mixed-v0", robot_noise_ratio=0, object_noise_ratio=0)
    observations = [env.reset(seed=0)[0], *(env.step(action)[0] for action in recorded["actions"])]
    np.testing.assert_allclose(observations, recorded["observations"], atol=1e-2)


@pytest.mark.parametrize(("kind", "slide_pays"), [("partial", 1), ("mixed", 0)])
def test_a_kitchen_subtask_pays_once(kind, slide_pays):
    env = envs.make_env(f"kitchen-{kind}-v0")
    env.reset(seed=0)
    assert env.unwrapped.object_noise_ratio == env.unwrapped.robot_env.robot_noise_ratio == 0.1
    for index, goal, pays in [(22, -0.75, 1), (19, 0.37, slide_pays)]:
        env.unwrapped.data.qpos[index] = goal
        assert [env.step(np.zeros(9))[1] for _ in range(3)] == [pays, 0, 0]


REWARDS = np.array([0, 0, 1, 1, 1, 0, 0, 0, 0, 0] * 2, "f8")
QUIRKS = {  # observation and action sizes, the file's oddities, then its episodes and its score
    "antmaze-umaze-v2": (
        29,
        8,
        dict(rewards=REWARDS, terminals=REWARDS > 0, timeouts=np.arange(20) % 10 == 9),
        2,
        1,
    ),
    "kitchen-mixed-v0": (
        60,
        9,
        dict(rewards=2 * REWARDS, terminals=np.arange(20) % 10 // 9.0, timeouts=None),
        2,
        2,
    ),
    "pen-human-v1": (45, 24, dict(rewards=REWARDS[:, None], terminals=np.zeros((20, 1))), 3, 2),
    "door-cloned-v1": (39, 28, dict(rewards=REWARDS), 4, 1.5),
    "hammer-expert-v1": (46, 26, dict(rewards=REWARDS), 4, 1.5),
    "relocate-human-v1": (39, 30, dict(rewards=REWARDS), 4, 1.5),
    "ant-medium-v2": (111, 8, dict(rewards=REWARDS, observations=np.zeros((20, 111))), 4, 1.5),
}


@pytest.mark.parametrize("env_id", QUIRKS)
def test_each_domain_runs_from_its_cached_file_to_a_score(env_id):
    obs_dim, act_dim, quirks, episodes, scored_return = QUIRKS[env_id]
    Path("cache").mkdir()
    data = arrays(20, obs_dim, act_dim, **quirks) | {
        "infos/goal": np.zeros((20, 2)),
        "metadata/iteration": 3,
    }
    save(data, Path("cache", Path(d4rl.D4RL_PATHS[env_id]).name))
    result, (low, high) = (
        run(env_id=env_id, dataset=None),
        d4rl.TASKS[env_id.split("-")[0]].references,
    )
    assert result["eval/normalized_score"] == pytest.approx(
        100 * (result["eval/episodic_return"] - low) / (high - low)
    )
    stats = json.loads(Path("run/run.json").read_text())["dataset"]
    assert (stats["episodes"], stats["scored_return"]) == (episodes, scored_return)
    columns, its_stats = datasets.load(env_id, envs.make_env(env_id))
    assert (its_stats["episodes"], len(columns[0])) == (episodes, stats["transitions"])
    if env_id.startswith("antmaze"):  # in training units, 700 steps of -5
        assert result["eval/discounted_return"] == pytest.approx(-5 * (1 - 0.99**700) / 0.01)


def test_a_file_with_no_timeouts_is_cut_at_the_horizon_from_each_episodes_start():
    timeouts = datasets.time_limits(np.arange(14) == 1, horizon=5)
    assert np.flatnonzero(timeouts).tolist() == [6, 11]


def test_the_ids_have_d4rls_paths():
    maze = "ant_maze_v2/Ant_maze_{}-maze_noisy_multistart_{}_multigoal_{}_sparse_fixed.hdf5".format
    irregular = {
        "walker2d-medium-replay-v0": "gym_mujoco/walker_mixed.hdf5",
        "ant-full-replay-v2": "gym_mujoco_v2/ant_full_replay-v2.hdf5",
        "antmaze-umaze-v2": maze("u", False, False),
        "antmaze-large-diverse-v2": maze("hardest", True, True),
        "pen-human-v1": "hand_dapg_v1/pen-human-v1.hdf5",
    }
    assert irregular.items() <= d4rl.D4RL_PATHS.items() and len(set(d4rl.D4RL_PATHS.values())) == 63
