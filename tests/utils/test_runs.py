"""The run folder, resuming and the exported policy, for both deep scripts."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import pytest
import torch
from helpers import (
    ROOT,
    agent_and_batch,
    arrays,
    as_flags,
    checkpoint,
    metrics,
    run,
    save,
    tiny_settings,
    write_dopamine,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cql_atari
import cql_continuous
from cql_utils.errors import UserError

both = pytest.mark.parametrize("script", [cql_continuous, cql_atari], ids=["continuous", "atari"])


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
    shutil.copytree(ROOT / "cql_utils", "cql_utils")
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
    assert checkpoint()["format"] == 1 and len(list(Path("run").iterdir())) == 6


@both
def test_a_resumed_run_equals_an_unbroken_one_and_the_seed_matters(script):
    settings = dict(bc_steps=12, cql_threshold=-5.0) if script is cql_continuous else {}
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
    with pytest.raises(UserError, match=r"began with --gamma 0\.99"):
        run(script, gamma=0.9, total_timesteps=8)
    save(arrays(obs_dim=3, rewards=np.ones(20)))
    write_dopamine(action=2)
    with pytest.raises(UserError, match=r"other data.*--dataset"):
        run(script, total_timesteps=8)
    assert contents() == before


@both
def test_only_settings_that_leave_training_alone_may_change_on_resume(script):
    may_change = "total_timesteps eval_frequency eval_episodes eval_max_steps run_dir exp_name"
    may_change += " dataset cuda compile torch_deterministic keep_policies capture_video track"
    may_change += " wandb_project_name wandb_entity"
    run(script)
    for name, value in checkpoint()["args"].items():
        if name in may_change.split():
            continue
        other = "rho" if isinstance(value, str) else not value if isinstance(value, bool) else 0.25
        with pytest.raises(UserError, match=f"began with --{name.replace('_', '-')} "):
            script.start_run(script.Args(run_dir="run", **{name: other}))


def test_run_json_has_the_version_that_was_imported(monkeypatch):
    for folder, name, version in [("a", "My.Lib", 2), ("b", "my_lib", 1), ("b", "checkout", 1)]:
        metadata = Path(folder, f"{name}-{version}.dist-info/METADATA")
        metadata.parent.mkdir(parents=True)
        metadata.write_text(f"Name: {name}\nVersion: {version}\n")
    monkeypatch.syspath_prepend("b")
    monkeypatch.syspath_prepend("a")
    monkeypatch.setitem(sys.modules, "checkout", SimpleNamespace(__version__="3.dev"))
    run()
    versions = json.loads(Path("run/run.json").read_text())["versions"]
    assert (versions["My.Lib"], versions["checkout"]) == ("2", "3.dev") and "my_lib" not in versions


def test_torchs_own_writer_is_never_given_a_path(monkeypatch):
    """On Windows it cannot open one with non-ASCII characters."""
    writer = torch._C.PyTorchFileWriter
    targets = []
    monkeypatch.setattr(
        torch._C, "PyTorchFileWriter", lambda *given: targets.append(given[0]) or writer(*given)
    )
    run(run_dir="résultats/实验")
    assert targets and not any(isinstance(target, str | Path) for target in targets)
    assert checkpoint("résultats/实验")["history"][-1]["step"] == 4


def test_a_finished_runs_new_evaluation_has_its_own_normalised_score():
    hopper = dict(env_id="hopper-demo", dataset=save(arrays(20, 11, 3), "hopper.npz"))
    first, again = run(**hopper), run(eval_episodes=3, **hopper)
    assert again["eval/episodic_return"] != first["eval/episodic_return"]
    assert again["eval/normalized_score"] == pytest.approx(
        (again["eval/episodic_return"] + 20.272305) / 32.54572305
    )


def test_a_run_and_its_data_can_move():
    run()
    Path("run").rename("moved")
    Path("data.npz").rename("moved.npz")
    assert run(run_dir=Path("moved"), dataset=Path("moved.npz"), total_timesteps=6)["step"] == 6


@both
def test_a_version_1_run_folder_continues(script):
    fixture = ROOT / "tests/data/format-1" / script.__name__
    shutil.copytree(fixture, ".", dirs_exist_ok=True)
    again = script.main(script.parse_args(["--run-dir", "run"]))
    assert again["eval/q_estimate"] == pytest.approx(metrics()[-1]["eval/q_estimate"], abs=1e-4)
    script.main(script.parse_args(["--run-dir", "run", "--total-timesteps", "6"]))
    assert [line["step"] for line in metrics()] == [4, 6]


def test_a_damaged_foreign_or_newer_checkpoint_is_refused():
    run()
    with pytest.raises(UserError, match="another script"):
        run(cql_atari)
    torch.save(checkpoint() | {"format": 2}, "run/checkpoint.pt")
    with pytest.raises(UserError, match="newer release"):
        run()
    Path("run/checkpoint.pt").write_bytes(Path("run/checkpoint.pt").read_bytes()[:999])
    with pytest.raises(UserError, match=r"checkpoint\.pt is damaged"):
        run()
    torch.save({"format": Path()}, "run/checkpoint.pt")
    with pytest.raises(UserError, match=r"is damaged.*\nRestore it[^\n]*$") as refusal:
        run()
    assert "weights_only" not in str(
        refusal.value
    )  # torch's own message advises unpickling the file


def test_a_crash_while_saving_loses_only_the_work_since_the_last_checkpoint(monkeypatch):
    run(total_timesteps=2, eval_frequency=2)

    def crash(path, content, write=Path.write_bytes):
        if path.name != "checkpoint.pt":
            return write(path, content)
        write(path, b"half")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "write_bytes", crash)
        run(total_timesteps=6, eval_frequency=2)
    assert checkpoint()["history"][-1]["step"] == 2 and metrics()[-1]["step"] == 4
    run(total_timesteps=6, eval_frequency=2)
    assert [line["step"] for line in metrics()] == [2, 4, 6]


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
        with pytest.raises(UserError, match="Another run is using run"):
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
def test_a_users_error_is_a_short_message_without_a_traceback(script, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(
        sys, "argv", ["cql", *as_flags(tiny_settings(script) | {"run_dir": "a-file/run"})]
    )
    Path("a-file").touch()
    with pytest.raises(SystemExit, match=r"^Error: .*a-file.*$"):
        script.cli()


@pytest.mark.slow
def test_exported_policies_need_only_torch_and_act_as_the_trained_ones():
    obs = 1000 + torch.randn(7, 2)
    data = arrays(
        observations=np.random.default_rng(0).normal(1000, 1, (20, 2)), timeouts=np.zeros(20)
    )
    run(env_id="Toy-v0", dataset=save(data, "toy.npz"), policy_lr=0.05)
    agent = cql_continuous.CQL(2, 1, cql_continuous.Args(run_dir="run"), torch.device("cpu"))
    agent.load_state_dict(checkpoint()["agent"])
    seen = torch.tensor(data["observations"]).float()
    expected = agent.actor((obs - seen.mean(0)) / (seen.std(0, correction=0) + 1e-3)).mean.tanh()[
        :, 0
    ]
    frames = torch.randint(256, (7, 4, 84, 84), dtype=torch.uint8)
    run(cql_atari, run_dir="atari", bf16=True)
    agent = cql_atari.CQL(6, cql_atari.Args(run_dir="atari"), torch.device("cpu"))
    agent.load_state_dict(checkpoint("atari")["agent"])
    torch.save(
        {
            "run": (obs, expected.detach()),
            "atari": (frames, agent.network(frames).mean(2).argmax(1)),
        },
        "cases.pt",
    )
    program = """
import torch
for folder, (obs, expected) in torch.load("cases.pt").items():
    policy = torch.export.load(f"{folder}/policy.pt2").module()
    for size in (1, 7):
        torch.testing.assert_close(policy(obs[:size]), expected[:size], atol=1e-3, rtol=0)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@both
def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(script, monkeypatch):
    run(script)
    before, sample = Path("run/checkpoint.pt").read_bytes(), script.sample
    monkeypatch.setattr(
        script, "sample", lambda *a: sample(*a)._replace(rewards=torch.full((8,), torch.nan))
    )
    with pytest.raises(UserError, match="not finite at step 6"):
        run(script, total_timesteps=6)
    assert Path("run/checkpoint.pt").read_bytes() == before


def test_diverging_q_is_warned_of_once(capsys):
    narrow = arrays(
        200, 3, actions=np.full(200, 0.5), rewards=np.ones(200), terminals=np.zeros(200)
    )
    settings = dict(
        dataset=save(narrow, "narrow.npz"),
        gamma=0.9,
        tau=1.0,
        q_lr=0.01,
        policy_lr=0.01,
        num_critics=1,
    )
    run(cql_alpha=0.0, total_timesteps=501, hidden_size=32, **settings)
    assert (
        capsys.readouterr().err.count(
            "Q is above 10, the most that the rewards allow. Raise --cql-alpha"
        )
        == 1
    )


def test_an_unreachable_threshold_leaves_alpha_bounded_and_is_named(capsys):
    result = run(
        cql_threshold=-5.0, cql_alpha=9e5, q_lr=0.01, total_timesteps=40, eval_frequency=20
    )
    assert result["losses/cql_alpha"] == pytest.approx(1e6, rel=1e-4)
    assert capsys.readouterr().err.count("--cql-threshold -5.0") == 1


def test_a_healthy_run_warns_of_nothing_and_ends_with_a_summary(capsys):
    result = run(
        env_id="Toy-v0",
        dataset=save(arrays(), "toy.npz"),
        reward_scale=2.0,
        reward_shift=1.0,
        gamma=0.5,
    )
    out, err = capsys.readouterr()
    assert result["eval/discounted_return"] == 3 * (2 - 0.5**4) and "Warning" not in err
    assert [line.split()[0] for line in out.splitlines()[-4:]] == [
        "Data:",
        "Policy:",
        "Value:",
        "Outputs:",
    ]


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
    wandb = SimpleNamespace(init=lambda **given: started.append(given) or nullcontext())
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    for seed, steps in [(1, 2), (1, 4), (2, 2)]:
        run(script, track=True, run_dir=f"out/maze/CQL/{seed}", total_timesteps=steps)
    first, resumed, other = started
    assert first["id"] == resumed["id"] != other["id"] and resumed["resume"] == "allow"
    assert (first["name"], other["name"]) == ("maze__CQL__1", "maze__CQL__2")


def test_the_averaged_actor_is_a_polyak_average_that_resumes_and_is_exported():
    agent, batch = agent_and_batch(cql_continuous, policy_lr=0.01)
    average = cql_continuous.averaged_actor(agent, tau=0.5)
    expected = 0
    for step in range(1, 31):
        agent.update(batch, step)
        rate = 1 if step <= 10 else 10 / step if step <= 20 else 0.5
        expected = (1 - rate) * expected + rate * agent.actor.head.bias
    torch.testing.assert_close(average.head.bias, expected)

    run(quick=True, total_timesteps=30, run_dir="whole")
    run(quick=True, total_timesteps=20)
    run(quick=True, total_timesteps=30)
    assert_same_state("whole", "run")
    exported = torch.export.load("run/policy.pt2").state_dict["actor.head.bias"]
    saved = checkpoint()["agent"]
    assert torch.equal(exported, saved["averaged_actor.head.bias"])
    assert not torch.equal(exported, saved["actor.head.bias"])
