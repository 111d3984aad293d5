"""Create Atari environments with the settings of Dopamine, which recorded DQN Replay."""

import difflib
import re
from contextlib import closing
from pathlib import Path
from typing import Any

import ale_py
import gymnasium as gym
import numpy as np
import torch

from cql_utils.errors import UserError, optional
from cql_utils.files import atomic

gym.register_envs(ale_py)
GAMES = {spec.name.lower(): spec.name for spec in gym.registry.values() if spec.namespace == "ALE"}


def game_name(env_id: str) -> str:
    """Return the game's name in the Arcade Learning Environment (ALE), from any usual spelling.

    For example, "pong", "ALE/Pong-v5" and "PongNoFrameskip-v4" all give "Pong".
    """
    if env_id == "breakout-demo":
        return "Breakout"
    key = re.sub(r"^ale/|(noframeskip|deterministic)?-v\d$|_", "", env_id.lower())
    if key in GAMES:
        return GAMES[key]
    remedy = "It is not supported. Give the name of an Atari game, such as Pong, or breakout-demo."
    spellings = GAMES | {"breakout-demo": "breakout-demo"}
    for nearest in difflib.get_close_matches(key, spellings, n=1, cutoff=0.72):
        if len(key) <= len(nearest) + 2:  # A much longer id is another task, not a misspelling.
            remedy = f"Did you mean {spellings[nearest]}?"
    raise UserError(f"Unknown --env-id {env_id}. {remedy}")


def make_envs(env_id: str, num_envs: int, **kwargs: Any) -> Any:
    """Create `num_envs` parallel copies of an Atari game, following Dopamine's protocol.

    Actions are sticky, which means that the emulator sometimes repeats the previous action. An
    episode is a whole game, and rewards are not clipped. No no-op or FIRE actions are taken
    automatically at the start.
    """
    kwargs |= {"noop_max": 0, "use_fire_reset": False, "reward_clipping": False}
    gym_id = f"ALE/{game_name(env_id)}-v5"
    return gym.make_vec(gym_id, num_envs, num_threads=torch.get_num_threads(), **kwargs)


def film(env_id: str, seed: int, actions: list[np.ndarray], path: Path) -> None:
    """Replay a game from its seed and actions, and save a full-size colour video at `path`."""
    video_writer = optional("moviepy.video.io.ffmpeg_writer", "moviepy").FFMPEG_VideoWriter
    envs = make_envs(env_id, 1, grayscale=False, img_height=210, img_width=160)
    with (
        closing(envs),
        atomic(path) as partial,
        video_writer(str(partial), (160, 210), 15) as video,
    ):
        envs.reset(seed=seed)
        for action in actions:
            obs, *_ = envs.step(action)
            video.write_frame(obs[0, -1])
