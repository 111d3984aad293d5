"""Maze2D's simulator, its recorder and its files."""

from pathlib import Path

import draw_maze
import numpy as np
import pytest
from helpers import load, run, save

import cql_continuous
from cql_utils import d4rl, datasets, envs, maze2d

MAZES = ["umaze", "medium", "large"]


def test_the_ball_moves_as_in_d4rls_simulator(reference):
    rows = np.load(reference / "maze2d/umaze-rows.npz")
    obs, actions = rows["observations"], rows["actions"]
    maze = maze2d.Maze2D("umaze")
    errors = []
    for row in range(len(obs) - 1):
        maze.set_state(obs[row, :2], obs[row, 2:])
        errors.append(np.abs(maze.step(actions[row])[0] - obs[row + 1]).max())
    print(f"Maze2D: median error {np.median(errors):.1g}")
    assert np.mean(np.array(errors) < 1e-4) > 0.99  # the other rows are resets


def test_a_step_is_a_damped_push_on_a_ball_whose_speed_is_first_clipped():
    mass = 1000 * 4 / 3 * np.pi * 0.1**3
    maze = maze2d.Maze2D("umaze")
    maze.set_state(np.array([1.0, 2.0]), np.array([0.5, -9.0]))
    obs, *_ = maze.step(np.array([0.3, 7.0]))
    velocity = (mass * np.array([0.5, -5.0]) + 0.01 * 100 * np.array([0.3, 1.0])) / (mass + 0.01)
    np.testing.assert_allclose(obs, [*([1, 2] + 0.01 * velocity), *velocity])


@pytest.mark.parametrize(("push", "corner"), [(-1, [0.4, 0.4]), (1, [3.2, 3.2])])
def test_the_walls_stop_the_ball_a_radius_away(push, corner):
    maze = maze2d.Maze2D("umaze")
    maze.set_state(np.array([2.0 + push, 2.0 + push]), np.zeros(2))
    for _ in range(200):
        obs, *_ = maze.step(np.full(2, push))
    np.testing.assert_allclose(obs, [*corner, 0, 0], atol=0.01)


@pytest.mark.parametrize(
    ("maze", "goal", "steps", "cells"),
    [("umaze", (1, 1), 300, 7), ("medium", (6, 6), 600, 26), ("large", (7, 9), 800, 46)],
)
def test_an_episode_starts_anywhere_and_pays_near_the_goal(maze, goal, steps, cells):
    env = envs.make_env(f"maze2d-{maze}-v1")
    starts = np.array([env.reset(seed=seed)[0] for seed in range(400)])
    assert len(np.unique(starts[:, :2].round(), axis=0)) == cells
    assert np.abs(starts[:, :2] - starts[:, :2].round()).max() == pytest.approx(0.1, abs=0.01)
    assert starts[:, 2:].std() == pytest.approx(0.1, rel=0.1)

    controller = maze2d.Controller(env.unwrapped, starts[0], goal)
    episode = envs.rollout(env, controller.act, seed=0)
    is_near = np.linalg.norm(episode["next_observations"][:, :2] - goal, axis=1) <= 0.5
    assert len(is_near) == steps and is_near[-1] and not episode["terminals"].any()
    np.testing.assert_equal(episode["rewards"], is_near)


@pytest.mark.slow
@pytest.mark.parametrize("maze", MAZES)
def test_random_play_earns_d4rls_reference_return(maze):
    env = envs.make_env(f"maze2d-{maze}-v1")
    rng = np.random.default_rng(0)
    episodes = (envs.rollout(env, lambda _: rng.uniform(-1, 1, 2), seed) for seed in range(200))
    returns = [episode["rewards"].sum() for episode in episodes]
    published, _ = d4rl.TASKS[f"maze2d-{maze}"].references
    error = np.std(returns) * (1 / 200 + 1 / 100) ** 0.5  # D4RL's figure is from 100 episodes
    assert np.mean(returns) == pytest.approx(published, abs=2.5 * error)


@pytest.mark.slow
@pytest.mark.parametrize("maze", MAZES)
def test_the_controller_beats_d4rls_expert_when_it_is_sent_to_the_goal(maze):
    env = envs.make_env(f"maze2d-{maze}-v1")
    returns = []
    for seed in range(100):
        controller = maze2d.Controller(env.unwrapped, env.reset(seed=seed)[0], env.unwrapped.goal)
        returns.append(envs.rollout(env, controller.act, seed)["rewards"].sum())
    score = d4rl.normalized_score(f"maze2d-{maze}-v1", np.mean(returns))
    print(f"The controller scores {score:.0f} in the maze called {maze}.")
    assert score > 100


def test_a_recording_is_one_unbroken_run_of_trips_that_end_in_cells():
    log = maze2d.record("medium", size=6000)
    obs = log["observations"]
    np.testing.assert_allclose(np.diff(obs[:, :2], axis=0), 0.01 * obs[1:, 2:], atol=1e-5)
    arrivals = obs[log["timeouts"], :2]
    assert np.linalg.norm(arrivals - arrivals.round(), axis=1).max() < 0.1
    assert len(np.unique(arrivals.round(), axis=0)) > 15
    assert log["rewards"].any() and np.abs(log["actions"]).max() == 1
    np.testing.assert_equal(log["rewards"], np.linalg.norm(obs[:, :2] - 6, axis=1) <= 0.5)


@pytest.mark.parametrize(("maze", "steps"), [*zip(MAZES, [300, 600, 800])])
def test_d4rls_file_is_scored_over_an_episodes_length_and_not_a_trips(maze, steps, capsys):
    log = maze2d.record(maze, size=1000) | {"rewards": 1.0 * (np.arange(1000) % 4 == 0)}
    Path("cache").mkdir()
    save(log | {"infos/goal": np.zeros((1000, 2))}, f"cache/maze2d-{maze}-sparse-v1.hdf5")
    run(env_id=f"maze2d-{maze}-v1", dataset=None)
    out, err = capsys.readouterr()
    assert f"Data:    return {steps / 4:.1f}," in out
    assert "Warning" not in err and "Hint" not in out


def test_the_demo_is_the_medium_mazes_recording_with_the_same_preset(monkeypatch):
    monkeypatch.setitem(maze2d.SIZES, "medium", 500)
    env = envs.make_env("maze-demo")
    demo, _ = datasets.load("maze-demo", env)
    recorded, stats = load(maze2d.record("medium"), "maze2d-medium-v1")
    np.testing.assert_equal(demo, [column.numpy() for column in recorded])
    assert stats.references == (13.13, 277.39)

    expected = vars(cql_continuous.Args(env_id="maze-demo"))
    assert expected["eval_episodes"] == 100
    for maze in MAZES:
        changes = dict(env_id=f"maze2d-{maze}-v1", quick=True)
        assert vars(cql_continuous.Args(**changes)) == expected | changes


def test_a_run_is_drawn_with_its_value_on_the_free_cells_and_a_path_from_each():
    run(env_id="maze2d-umaze-v1", dataset=save(maze2d.record("umaze", size=300), "maze.npz"))
    draw_maze.main((Path("run"),), out=Path("figure.png"))
    assert Path("figure.png").read_bytes()[1:4] == b"PNG"

    agent, policy = cql_continuous.load_agent("run")
    agent.critics.forward = lambda obs, _: (obs * policy.obs_std + policy.obs_mean)[None, :, 1]
    values = draw_maze.value_map(agent, policy, maze2d.Maze2D("umaze").walls)
    cells = values.reshape(5, 12, 5, 12).mean(axis=(1, 3)) * agent.args.reward_scale
    np.testing.assert_allclose(cells[2], [np.nan, np.nan, np.nan, 2.8, np.nan], rtol=1e-5)

    run(run_dir="pendulum")
    with pytest.raises(cql_continuous.UserError, match="not on Maze2D"):
        draw_maze.main((Path("pendulum"),))
