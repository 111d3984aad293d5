"""Users' own environments, and ids that we do not offer."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import Toy, arrays, run, save

from cql_utils import atari_envs, datasets, envs
from cql_utils.errors import UserError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # from Gymnasium's own checker


class Plant(Toy):
    """It ends its own episodes, and pays whatever it is given."""

    def __init__(self, steps=5, reward=2.0, terminates=False):
        super().__init__()
        self.steps, self.reward, self.terminates = steps, reward, terminates

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return np.zeros(2, "f4"), {}

    def step(self, action):
        self.time += 1
        over = np.array([self.time == self.steps])
        flags = (over, False) if self.terminates else (False, over)
        return np.zeros(2, "f4"), self.reward, *flags, {}


@pytest.fixture
def train(monkeypatch):
    def train(limit=None, **options):
        spec = gym.envs.registration.EnvSpec(
            "Plant-v0", lambda: Plant(**options), max_episode_steps=limit, disable_env_checker=True
        )
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return run(env_id=spec.id, dataset=save(arrays(), "log.npz"), eval_episodes=2, gamma=0.5)

    return train


@pytest.mark.parametrize("reward", [np.array([2.0]), np.array([[2]]), [2.0], torch.tensor([2.0])])
def test_a_reward_of_one_element_is_a_number(train, reward):
    result = train(reward=reward)
    assert result["eval/episodic_return"] == 10 and result["eval/discounted_return"] == 4 - 0.125


@pytest.mark.parametrize("reward", [np.ones(2), None, {"cost": 1.0}])
def test_any_other_reward_is_refused_before_training(train, reward, capsys):
    with pytest.raises(UserError, match="reward must be one number"):
        train(reward=reward)
    assert "Data:" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "steps", "warnings"),
    [
        (dict(steps=1440), 1000, 1),
        (dict(steps=1001, terminates=True), 1000, 1),
        (dict(steps=1440, limit=1440), 1440, 0),
        (dict(steps=1000), 1000, 0),
    ],
)
def test_only_a_cut_by_our_own_time_limit_is_warned_of(train, options, steps, warnings, capsys):
    assert train(**options)["eval/episodic_return"] == 2 * steps
    said = capsys.readouterr().err
    assert said.count("after 1,000 steps") == said.count("max_episode_steps") == warnings


def test_the_datas_long_episodes_are_scored_on_the_steps_that_the_policy_gets(train):
    train(steps=5)  # which registers it
    ends = np.arange(2880) % 1440 == 1439
    log = arrays(2880, rewards=np.ones(2880), terminals=ends, timeouts=None)
    _, stats = datasets.load("Plant-v0", envs.make_env("Plant-v0"), save(log))
    assert stats["scored_return"] == 1000


@pytest.mark.parametrize(
    ("make", "env_id", "suggestion"),
    [
        (envs.make_env, "maze2d-umaze-dense-v1", None),
        (envs.make_env, "antmaze-ultra-play-v0", None),
        (envs.make_env, "bullet-hopper-medium-v0", None),
        (envs.make_env, "pen-binary-v0", None),
        (envs.make_env, "humanoid-medium-v2", None),
        (envs.make_env, "antmaze-umaze-v0", "antmaze-umaze-v2"),
        (envs.make_env, "walker-medium-v2", "walker2d-medium-v2"),
        (envs.make_env, "hopper_meduim_v2", "hopper-medium-v2"),
        (envs.make_env, "half-cheetah-medium-v2", "halfcheetah-medium-v2"),
        (atari_envs.game_name, "Montezuma", "MontezumaRevenge"),
        (envs.make_env, "Pendulum-v0", "Pendulum-v1"),
        (atari_envs.game_name, "CartPole-v1", None),
        (atari_envs.game_name, "Warlords", None),
        (atari_envs.game_name, "spaceinvaders-mixed-v0", None),
        (atari_envs.game_name, "Pnog", "Pong"),
        (atari_envs.game_name, "brekout-demo", "breakout-demo"),
    ],
)
def test_only_a_misspelled_id_gets_a_suggestion(make, env_id, suggestion):
    with pytest.raises(
        UserError, match="Did you mean" if suggestion else "not supported"
    ) as refusal:
        make(env_id)
    assert str(refusal.value).partition("Did you mean ")[2].rstrip("?") == (suggestion or "")
