"""Train for speed.py. Read a time from each input line, train that long, and print the speed."""

import io
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

ROWS = 10_000
# The width, batch size and sampled actions of --quick. d3rlpy's Python cannot import our script.
QUICK_SIZES = (128, 128, 4)


def random_data(script: str) -> tuple[Any, Any, Any]:
    """Draw observations, actions and rewards with the shapes of Hopper's or Pong's."""
    rng = np.random.default_rng(0)
    if script == "atari":
        return (
            rng.integers(256, size=(ROWS, 84, 84), dtype="u1"),
            rng.integers(6, size=ROWS),
            rng.random(ROWS, "f4"),
        )
    return (
        rng.standard_normal((ROWS, 11), "f4"),
        2 * rng.random((ROWS, 3), "f4") - 1,
        rng.random(ROWS, "f4"),
    )


def ours(script: str, device: str, mode: str) -> Callable[[], object]:
    """Return a function that takes one training step with our script."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    cql = __import__("cql_atari" if script == "atari" else "cql_continuous")
    flags = [f"--{flag}" for flag in mode.split(",") if flag]
    if script == "quick":
        flags += ["--quick", "--no-layer-norm"]  # the networks that d3rlpy is given
    if device == "cpu":
        flags.append("--no-cuda")
    args = cql.parse_args(flags)
    place = cql.set_up_torch(args)
    cql.keep_freed_memory()
    obs, actions, rewards = (torch.tensor(array, device=place) for array in random_data(script))
    if script == "atari":
        data = cql.Replay(
            obs, actions, rewards, 0 * rewards, torch.arange(3, ROWS - 1, device=place), place
        )
        agent = cql.CQL(6, args, place)
    else:
        data = cql.Batch(obs, actions, rewards, obs.roll(-1, 0), 0 * rewards)
        agent = cql.CQL(11, 3, args, place)
    return lambda: agent.update(cql.sample(data, args.batch_size))


def theirs(script: str, device: str, mode: str) -> Callable[[], object]:
    """Return a function that takes one training step with d3rlpy, at the same sizes as ours.

    On Atari its network is the smaller one, because its convolutions have no padding.
    """
    import d3rlpy

    obs, actions, rewards = random_data(script)
    ends = (np.arange(ROWS) % 1000 == 999).astype("f4")
    if script == "atari":
        picker = d3rlpy.dataset.FrameStackTransitionPicker(4)
        data = d3rlpy.dataset.MDPDataset(
            obs[:, None], actions, rewards, ends, transition_picker=picker
        )
        quantiles = d3rlpy.models.QRQFunctionFactory(n_quantiles=200)
        scaler = d3rlpy.preprocessing.PixelObservationScaler()
        config = d3rlpy.algos.DiscreteCQLConfig(
            batch_size=32, q_func_factory=quantiles, observation_scaler=scaler
        )
    else:
        data = d3rlpy.dataset.MDPDataset(obs, actions, rewards, ends)
        width, batch_size, n = QUICK_SIZES if script == "quick" else (256, 256, 10)
        mlp = d3rlpy.models.VectorEncoderFactory([width] * 3)
        config = d3rlpy.algos.CQLConfig(
            actor_encoder_factory=mlp,
            critic_encoder_factory=mlp,
            n_action_samples=n,
            batch_size=batch_size,
        )
    agent = config.create(device=f"{device}:0")
    agent.create_impl(data.sample_transition().observation.shape, data.dataset_info.action_size)
    return lambda: agent.update(data.sample_transition_batch(config.batch_size))


def run_for(step: Callable[[], object], seconds: float) -> float:
    """Call `step` repeatedly for the given time, and return the number of calls a second."""
    started = time.perf_counter()
    count = 0
    while time.perf_counter() - started < seconds:
        step()
        count += 1
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return count / (time.perf_counter() - started)


if __name__ == "__main__":
    library, script, device, mode = sys.argv[1:]
    with redirect_stdout(io.StringIO()):  # stdout carries the answers
        build = ours if library == "ours" else theirs
        with FlopCounterMode(display=False) as counter:
            build(script, device, mode.replace("compile", ""))()
        step = build(script, device, mode)
        step()
        run_for(step, 3)
    print(counter.get_total_flops(), flush=True)
    for line in sys.stdin:
        print(run_for(step, float(line)), flush=True)
