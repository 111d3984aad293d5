"""Runs that earlier releases saved. Never regenerate the files in tests/data."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from helpers import ROOT, checkpoint, metrics

import cql_atari
import cql_continuous
from cql_utils import UserError, upgrade

STORED = [  # the script, the folder, and whether it needs upgrading
    (cql_continuous, "run", True),  # the first release's, with no scaling and no policy
    (cql_atari, "run", True),
    (cql_continuous, "no-scaling", True),  # its scaling is only in its policy
    (cql_continuous, "numpy-settings", True),
    (cql_continuous, "quick", False),
    (cql_atari, "quick", False),
]


def copy_stored(script):
    shutil.copytree(ROOT / "tests/data/format-1" / script.__name__, ".", dirs_exist_ok=True)


def as_released(script, folder, line):
    """Those releases took Atari's predicted value from the trained network, not its average."""
    agent, policy = script.load_agent(folder)
    if script is not cql_atari or agent.averaged_network is None:
        return line
    policy.network = agent.network
    estimate = script.evaluate(agent.args, agent, policy, folder)["eval/q_estimate"]
    return line | {"eval/q_estimate": estimate}


@pytest.mark.parametrize(("script", "folder", "is_early"), STORED)
def test_a_stored_run_opens_and_continues_as_its_release_would_have(script, folder, is_early):
    copy_stored(script)
    original = Path(folder, "checkpoint.pt").read_bytes()
    if is_early:
        with pytest.raises(script.UserError, match=f"python -m cql_utils.upgrade {folder}"):
            script.load_agent(folder)
        upgrade.main(Path(folder))
        upgrade.main(Path(folder))
        assert Path(folder, "checkpoint.original.pt").read_bytes() == original

    (last,) = metrics(folder)
    assert script.load_agent(folder)[0].steps == last["step"]
    again = script.main(script.parse_args(["--run-dir", folder]))
    estimate = as_released(script, folder, again)["eval/q_estimate"]
    assert estimate == pytest.approx(last["eval/q_estimate"], abs=1e-5)

    continued = script.main(script.Args(run_dir=folder, total_timesteps=16))
    assert metrics(folder) == [last, continued]
    if folder != "run":  # the release itself went on to that step, and got these
        expected = json.loads(Path(folder, "at-step-16.json").read_text())
        continued = as_released(script, folder, continued)
        assert {name: continued[name] for name in expected} == pytest.approx(expected, rel=1e-3)


def test_a_stored_run_keeps_its_scaling_and_gets_no_newer_preset():
    copy_stored(cql_continuous)
    saved = checkpoint("quick")
    cql_continuous.main(cql_continuous.Args(run_dir="quick", total_timesteps=13))
    torch.testing.assert_close(checkpoint("quick")["policy_buffers"], saved["policy_buffers"])

    saved["args"]["env_id"] = "maze-demo"
    torch.save(saved, "quick/checkpoint.pt")
    args = cql_continuous.Args(env_id="maze-demo", run_dir="quick")
    assert (args.n_step, args.weight_decay, args.cql_alpha_min) == (1, 0, 5)


def test_no_code_in_a_checkpoint_is_ever_run():
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    torch.save({"args": Trap()}, "checkpoint.pt")
    with pytest.raises(cql_continuous.UserError, match="cannot be loaded safely"):
        cql_continuous.load_agent(".")
    with pytest.raises(UserError, match="Could not upgrade"):
        upgrade.main(Path())
    assert os.listdir() == ["checkpoint.pt"]
