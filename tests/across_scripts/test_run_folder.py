"""The run folder, resuming and the exported policy, for both deep scripts."""

import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import imageio.v3 as iio
import numpy as np
import pytest
import torch
from helpers import (
    ROOT,
    arrays,
    as_flags,
    both,
    checkpoint,
    import_file,
    metrics,
    run,
    save,
    tiny_settings,
    write_dopamine,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cql_atari
import cql_continuous


def contents(folder="run"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def without_speed(line):
    return {name: value for name, value in line.items() if name != "charts/SPS"}


def assert_same_state(first, second):
    first, second = checkpoint(first), checkpoint(second)
    torch.testing.assert_close(first["agent"], second["agent"], rtol=0, atol=0)
    torch.testing.assert_close(
        first["optimizer"]["state"], second["optimizer"]["state"], rtol=0, atol=0
    )
    assert without_speed(first["history"][-1]) == without_speed(second["history"][-1])


def copied_command(script, **settings):
    copy = shutil.copy(ROOT / f"{script.__name__}.py", "copy_of_script.py")
    return [sys.executable, copy, *as_flags(tiny_settings(script) | settings)]


@both
def test_the_run_folder_holds_what_is_promised(script):
    run(script, total_timesteps=5, eval_frequency=3)
    names = {"eval/episodic_return", "eval/q_estimate", "eval/discounted_return", "charts/SPS"}
    names |= {"losses/q_values", "losses/cql_gap", "losses/cql_alpha"}
    assert [line["step"] for line in metrics()] == [3, 5] and names <= metrics()[0].keys()
    assert names <= set(EventAccumulator("run").Reload().Tags()["scalars"])
    description = json.loads(Path("run/run.json").read_text(), parse_constant=pytest.fail)
    assert description["args"]["batch_size"] == 8
    assert (
        description["versions"]["torch"].split("+")[0] == torch.__version__.split("+")[0]
    )  # PyPI's omits "+cu130"
    assert {"transitions", "episodes", "mean_return"} <= description["dataset"].keys()
    assert checkpoint()["format"] == 1
    copy = Path(f"run/{script.__name__}.from-step-0.py")
    assert copy.read_bytes() == Path(script.__file__).read_bytes()


@both
def test_a_resumed_run_equals_an_unbroken_one_and_the_seed_matters(script):
    settings = dict(bc_steps=12, policy_tau=0.1)
    if script is cql_continuous:
        settings |= dict(cql_threshold=-5.0, n_step=3, weight_decay=0.3)
    run(script, total_timesteps=20, run_dir="whole", **settings)
    run(script, total_timesteps=10, **settings)
    script.main(script.parse_args(["--run-dir", "run", "--total-timesteps", "20"]))
    assert_same_state("whole", "run")
    other = run(script, total_timesteps=20, run_dir="other", seed=2, **settings)
    assert other["eval/q_estimate"] != metrics()[-1]["eval/q_estimate"]


@both
def test_a_finished_run_is_evaluated_again_and_a_changed_one_refused(script):
    first, before = run(script), contents()
    assert run(script) == first
    assert run(script, eval_episodes=2, total_timesteps=2)["step"] == 4
    with pytest.raises(script.UserError, match=r"began with --gamma 0\.99"):
        run(script, gamma=0.9, total_timesteps=8)
    save(arrays(obs_dim=3, rewards=np.ones(20)))
    write_dopamine(action=2)
    with pytest.raises(script.UserError, match=r"other data.*--dataset"):
        run(script, total_timesteps=8)
    assert contents() == before


@both
def test_only_settings_that_leave_training_alone_may_change_on_resume(script):
    may_change = "total_timesteps eval_frequency eval_episodes eval_max_steps run_dir exp_name"
    may_change += " dataset cuda compile torch_deterministic keep_policies capture_video track"
    may_change += " wandb_project_name wandb_entity on_doubt"
    run(script)
    for name, value in checkpoint()["args"].items():
        if name in may_change.split():
            continue
        other = "rho" if isinstance(value, str) else not value if isinstance(value, bool) else 7
        with pytest.raises(script.UserError, match=f"began with --{name.replace('_', '-')} "):
            script.Run(script.Args(run_dir="run", **{name: other}))


@both
def test_a_folder_with_no_run_cannot_be_loaded(script):
    with pytest.raises(script.UserError, match="nowhere has no checkpoint"):
        script.load_agent("nowhere")


def test_a_run_and_its_data_can_move():
    run()
    Path("run").rename("moved")
    Path("data.npz").rename("moved.npz")
    assert run(run_dir=Path("moved"), dataset=Path("moved.npz"), total_timesteps=6)["step"] == 6


@pytest.mark.parametrize(
    ("script", "sign"),
    [(cql_continuous, "SIGINT"), (cql_continuous, "SIGKILL"), (cql_atari, "SIGTERM")],
)
@pytest.mark.slow
def test_a_copy_keeps_its_folder_to_itself_and_survives_a_signal(script, sign):
    command = copied_command(script, total_timesteps=10**6, eval_frequency=10)
    heed_sigint = dict(
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )  # background shells ignore it
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **heed_sigint) as process:
        while not Path("run/checkpoint.pt").exists() and process.poll() is None:
            time.sleep(0.01)
        with pytest.raises(script.UserError, match="Another run is using run"):
            run(script, total_timesteps=10**6)
        process.send_signal(getattr(signal, sign))
        errors = process.communicate()[1]
    assert process.returncode != 0 and "Traceback" not in errors
    last = checkpoint()["history"][-1]["step"] + 10
    run(script, total_timesteps=last, eval_frequency=10)
    run(script, total_timesteps=last, eval_frequency=last, run_dir="whole")
    assert [line["step"] for line in metrics()] == list(range(10, last + 1, 10))
    assert_same_state("whole", "run")


@both
def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(script, monkeypatch):
    run(script)
    before, sample = Path("run/checkpoint.pt").read_bytes(), script.sample
    monkeypatch.setattr(
        script, "sample", lambda *a: sample(*a)._replace(rewards=torch.full((8,), torch.nan))
    )
    with pytest.raises(script.UserError, match="not finite at step 6"):
        run(script, total_timesteps=6)
    assert Path("run/checkpoint.pt").read_bytes() == before


@both
@pytest.mark.slow
def test_video_and_tracking(script):
    hopper = dict(env_id="hopper-demo", dataset=save(arrays(20, 11, 3), "hopper.npz"))
    command = copied_command(
        script, capture_video=True, track=True, **(hopper if script is cql_continuous else {})
    )
    offline = dict(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_CONSOLE="off")
    done = subprocess.run(command, env=os.environ | offline, capture_output=True, text=True)
    if "cannot render" in done.stderr and "MUJOCO_GL" not in os.environ:
        pytest.skip("needs OpenGL: set MUJOCO_GL")
    assert done.returncode == 0, done.stderr
    (video,) = Path("videos/run").glob("*.mp4")
    frames = iio.imread(video)
    assert len(frames) > 3 and frames.std() > 10
    assert b"eval/q_estimate" in next(Path("wandb").glob("offline-*/*.wandb")).read_bytes()


@both
def test_a_resumed_run_continues_its_wandb_run_under_a_telling_name(script, monkeypatch):
    started = []

    def init(**given):
        started.append(given)
        return MagicMock(id=given["id"] or f"id{len(started)}")

    monkeypatch.setitem(sys.modules, "wandb", SimpleNamespace(init=init))
    for seed, steps in [(1, 2), (1, 4), (2, 2)]:
        run(script, track=True, run_dir=f"out/maze/CQL/{seed}", total_timesteps=steps)
    assert [given["id"] for given in started] == [None, "id1", None]
    assert started[0]["name"] == "maze__CQL__1"


def test_a_damaged_foreign_or_newer_checkpoint_is_refused():
    run()
    with pytest.raises(cql_atari.UserError, match="another script"):
        run(cql_atari)
    torch.save(checkpoint() | {"format": 2}, "run/checkpoint.pt")
    with pytest.raises(cql_continuous.UserError, match="newer release"):
        run()
    Path("run/checkpoint.pt").write_bytes(Path("run/checkpoint.pt").read_bytes()[:999])
    with pytest.raises(cql_continuous.UserError, match=r"checkpoint\.pt is damaged"):
        run()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
@pytest.mark.parametrize("name", ["policy.pt2", "checkpoint.pt"])
def test_a_full_disk_harms_neither_the_policy_nor_the_checkpoint(name):
    run(total_timesteps=2)
    kept = [Path("run/policy.pt2"), Path("run/checkpoint.pt")]
    before = [path.read_bytes() for path in kept]
    Path(f"run/{name}.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match="No space"):
        run()
    assert [path.read_bytes() for path in kept] == before


def test_a_policy_with_no_checkpoint_is_kept_unless_our_first_save_was_cut_short():
    run()
    Path("run/checkpoint.pt").rename("run/checkpoint.pt.partial")
    assert run()["step"] == 4
    Path("run/checkpoint.pt").unlink()
    before = contents()
    with pytest.raises(cql_continuous.UserError, match="a policy but no checkpoint"):
        run()
    assert contents() == before


def test_a_run_that_came_and_went_while_the_data_loaded_is_not_overwritten():
    slow = cql_continuous.Run(cql_continuous.Args(**tiny_settings(cql_continuous)))
    run(gamma=0.5)
    with pytest.raises(cql_continuous.UserError, match="Another run"), slow.recording(None):
        pass


def test_a_file_system_without_locks_can_hold_a_run(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", MagicMock(side_effect=OSError(errno.ENOSYS, "no locks")))
    assert run()["step"] == 4

    # There, the lock is a file. Nothing shows whether a job on another machine still runs.
    Path("run/run.lock").write_text("12345\nanother-node\n")
    with pytest.raises(cql_continuous.UserError, match=r"killed, delete run/run\.lock"):
        run(total_timesteps=6)


def test_a_disk_that_refuses_locks_is_named(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", MagicMock(side_effect=OSError(errno.ENOLCK, "no locks")))
    with pytest.raises(cql_continuous.UserError, match=r"run/run\.lock.*\n.*--run-dir"):
        run()


@both
def test_an_edited_copy_has_its_own_name_and_saves_a_list_an_optimiser_and_a_schedule(script):
    source = Path(script.__file__).read_text(encoding="utf-8")
    additions = {
        "    batch_size: int =": "    sizes: list[int] = field(default_factory=lambda: [3])\n",
        "from dataclasses import dataclass": "from dataclasses import field\n",
        "        if args.compile:\n            compile_loss": (
            "        self.second = torch.optim.Adam(self.optimizer.param_groups[0]['params'])\n"
            "        self.schedule = torch.optim.lr_scheduler.StepLR(self.second, 3)\n"
        ),
        "        self.optimizer.zero_grad()": "        self.second.step(); self.schedule.step()\n",
    }
    for line, addition in additions.items():
        assert source.count(line) == 1
        source = source.replace(line, addition + line)
    Path("mine.py").write_text(source, encoding="utf-8")
    mine = import_file("mine.py")
    for folder, steps in [("whole", 8), ("run", 4), ("run", 8)]:
        settings = tiny_settings(script) | dict(run_dir=folder, total_timesteps=steps)
        mine.main(mine.parse_args([*as_flags(settings), "--sizes", "8", "9"]))
    assert_same_state("whole", "run")
    assert checkpoint()["args"]["sizes"] == [8, 9] and checkpoint()["args"]["exp_name"] == "mine"


@both
def test_the_exported_the_kept_and_the_loaded_policy_are_the_evaluated_average(script):
    run(script, policy_tau=0.1, total_timesteps=30, eval_frequency=15, keep_policies=True)
    _, policy = script.load_agent("run")
    name = "network.head.bias" if script is cql_atari else "actor.head.bias"
    saved = checkpoint()["agent"]
    assert torch.equal(policy.state_dict()[name], saved[f"averaged_{name}"])
    assert not torch.equal(policy.state_dict()[name], saved[name])

    exported = torch.export.load("run/policy.pt2").module()
    for size in (1, 7):
        obs = torch.randint(256, (size, *policy.example.shape[1:])).to(policy.example.dtype)
        torch.testing.assert_close(exported(obs), policy(obs))
    halfway, last = (Path(f"run/policies/{step}.pt2").read_bytes() for step in (15, 30))
    assert halfway != last == Path("run/policy.pt2").read_bytes()
