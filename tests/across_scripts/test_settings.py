"""How flags, presets and saved runs combine, and which settings are refused."""

import math
import re
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch
import tyro
from helpers import ROOT, arrays, as_flags, both, run, save, tiny_settings, write_dopamine

import cql_atari
import cql_continuous as cql
import cql_tabular


def test_defaults_come_in_layers():
    maze = ["--env-id", "antmaze-umaze-v2"]
    assert (cql.parse_args([]).cql_alpha, cql.parse_args(maze).cql_alpha) == (5, 6.8)
    assert cql.parse_args(maze) == cql.Args(env_id="antmaze-umaze-v2")
    quick = cql.parse_args([*maze, "--quick", "--batch-size", "256"])
    assert (quick.total_timesteps, quick.batch_size, quick.reward_scale) == (16_000, 256, 10)
    assert not cql.parse_args(["--quick", "--cql-variant", "var"]).cql_resample
    run(gamma=0.5)
    resumed = cql.parse_args(["--run-dir", "run", "--eval-episodes", "10"])
    assert (resumed.env_id, resumed.gamma, resumed.eval_episodes) == ("Pendulum-v1", 0.5, 10)


def test_a_flag_with_its_default_value_counts_as_given():
    flags = "--env-id maze-demo --no-cql-resample --cql-alpha 5 --n_step=1 --no-layer-norm"
    args = cql.parse_args(flags.split())
    assert (args.cql_resample, args.cql_alpha, args.weight_decay) == (False, 5, 0.3)
    assert (args.n_step, args.layer_norm, args.normalize_states) == (1, False, True)
    assert cql.parse_args(["--quick", "--exp-name", "layer-norm"]).layer_norm
    assert not cql.parse_args(["--no-normalize-states"]).normalize_states


@pytest.mark.parametrize(
    ("words", "alpha"),
    [
        ("", 4),
        ("--data-fraction 0.1", 1),
        ("--data-fraction 1 --num-checkpoints 10", 0.5),
        ("--data-fraction 0.1 --cql-alpha 4", 4),
    ],
)
def test_ataris_alpha_is_the_papers_for_the_amount_of_data(words, alpha):
    assert cql_atari.parse_args(words.split()).cql_alpha == alpha


@pytest.mark.parametrize("given", [dict(env_id="breakout-demo"), dict(dataset="Pong")], ids=str)
def test_ataris_quick_leaves_the_data_as_it_is(given):
    write_dopamine()
    plain, quick = (cql_atari.Args(quick=quick, **given) for quick in (False, True))
    for name in ["dataset", "data_fraction", "num_checkpoints", "data_run"]:
        assert getattr(quick, name) == getattr(plain, name)


@pytest.mark.parametrize(("script", "title"), [(cql, "continuous actions"), (cql_atari, "Atari")])
def test_quick_is_what_the_manual_says(script, title):
    section = (ROOT / "docs/usage.md").read_text("utf-8").split(f"### For {title}")[1]
    lines = section.split("##")[0].splitlines()
    rows = [line.split("|")[1:4] for line in lines if line.startswith("| `--")]
    documented = {name.strip(" `-").replace("-", "_"): values for name, *values in rows}
    plain, quick = (asdict(script.Args(quick=quick)) for quick in (False, True))
    assert documented.keys() == {name for name in plain if plain[name] != quick[name]} - {"quick"}
    for name, values in documented.items():
        numbers = [float({"On": 1, "Off": 0}.get(x.strip(), x.replace(",", ""))) for x in values]
        assert numbers == [plain[name], quick[name]]


@both
def test_numpys_numbers_and_paths_become_plain_values_and_a_tilde_is_home(script, monkeypatch):
    plain = asdict(script.Args())
    converted = asdict(script.Args(**{name: np.array(x)[()] for name, x in plain.items()}))
    assert [(x, type(x)) for x in converted.values()] == [(x, type(x)) for x in plain.values()]
    monkeypatch.setenv("HOME", str(Path.cwd()))
    settings = tiny_settings(script)
    settings |= dict(run_dir=Path("~/run"), dataset=Path("~", settings["dataset"]))
    args = script.Args(**settings)
    args.total_timesteps = np.float64(2)
    script.main(args)
    assert script.load_agent("~/run")[0].steps == 2 and not Path("~").exists()


@both
def test_a_preset_cannot_be_chosen_too_late_nor_a_setting_misspelled(script):
    with pytest.raises(script.UserError, match="Give quick when you call Args"):
        script.Args().quick = True
    with pytest.raises(script.UserError, match="no setting called cql_alfa"):
        script.Args(cql_alfa=1)


BAD = dict(batch_size=0, gamma=math.nan, cql_alpha=-1, seed=2.5, eval_frequency=0, cuda="False")
BAD_CONTINUOUS = BAD | dict(num_critics=0, tau=0, q_lr=-1, cql_threshold=math.inf, n_step=0)
BAD_CONTINUOUS |= dict(cql_variant="x", weight_decay=-1, policy_tau=2)
BAD_ATARI = BAD | dict(data_fraction=10, num_checkpoints=0, num_quantiles=0, learning_rate=-1)


@both
def test_an_impossible_value_is_refused_by_name(script):
    for name, value in (BAD_ATARI if script is cql_atari else BAD_CONTINUOUS).items():
        with pytest.raises(script.UserError, match=f"^{script.flag(name)} (must|cannot) be"):
            run(script, **{name: value})


@pytest.mark.parametrize(
    ("script", "settings", "message"),
    [
        (cql, dict(env_id="hoper-medium-v2"), "nearest ids are hopper-medium-v2"),
        (cql, dict(env_id="CartPole-v1"), "needs continuous actions"),
        (cql, dict(env_id="no_such_module:Env-v0"), "Could not make"),
        (cql, dict(dataset=None), "Add --dataset"),
        (cql, dict(dataset="gone.npz"), "no file at gone.npz"),
        (cql, dict(cql_variant="var", cql_resample=True), "--cql-resample must be off"),
        (cql, dict(batch_size=10**15), "out of memory"),
        (cql_atari, dict(env_id="Brekout"), "nearest game is Breakout"),
        (cql_atari, dict(run_dir="Pong/1/replay_logs/add_count_ckpt.0.gz/run"), "Not a directory"),
    ],
)
def test_the_command_line_names_a_mistake_without_a_traceback(
    script, settings, message, monkeypatch
):
    given = {name: x for name, x in (tiny_settings(script) | settings).items() if x is not None}
    monkeypatch.setattr(sys, "argv", ["cql", *as_flags(given)])
    with pytest.raises(SystemExit, match=f"^Error: .*{message}"):
        script.cli()


@pytest.mark.parametrize(
    ("module", "settings"),
    [
        ("wandb", dict(track=True)),
        ("minari", dict(env_id="my_envs/Crane-v0")),
        ("gymnasium_robotics", dict(env_id="pen-human-v1")),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, settings, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cql.UserError, match=f"pip install '?{module.replace('_', '-')}"):
        run(**settings)


@both
def test_a_run_says_when_it_finds_no_gpu(script, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for cuda in (True, False):
        script.set_up_torch(script.Args(cuda=cuda))
        assert ("no GPU" in capsys.readouterr().out) == cuda


def test_help_shows_every_flag_with_the_presets_defaults(capsys):
    with pytest.raises(SystemExit):
        cql.parse_args(["--env-id", "antmaze-umaze-v2", "-h"])
    text = capsys.readouterr().out
    assert "6.8" in text and all(cql.flag(name) in text for name in asdict(cql.Args()))


@pytest.mark.parametrize("script", [cql, cql_atari, cql_tabular])
def test_help_begins_with_commands_and_the_task_and_breaks_no_description(
    script, monkeypatch, capsys
):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(sys, "argv", ["cql", "--help"])
    with pytest.raises(SystemExit):
        script.cli()
    introduction, options = capsys.readouterr().out.split("--help", 1)
    commands = re.findall(rf"(?m)^ +python {script.__name__}\.py(.*)", introduction)
    assert len(commands) == 3 and re.search(r"--[\w-]+", options)[0] == "--env-id"
    for command in commands:
        tyro.cli(script.Args, args=command.split())
    # tyro keeps the line breaks of a description, so each one must be a single line's comment.
    source = Path(script.__file__).read_text(encoding="utf-8")
    for name in asdict(script.Args()):
        assert re.search(rf"(?m)^    {name}: .* = .*  # \w.*", source), name


@pytest.mark.parametrize(("floor", "alpha"), [(None, 20), (5.0, 5), ("1e1", 10), (50.0, 20)])
def test_alpha_falls_below_its_start_only_if_the_floor_is_lowered(floor, alpha):
    result = run(cql_alpha=20, cql_alpha_min=floor, q_lr=0.1, total_timesteps=30)
    assert result["losses/cql_alpha"] == pytest.approx(alpha)


def test_the_threshold_works_in_the_maze():
    dataset = save(arrays(obs_dim=4, act_dim=2), "maze.npz")
    settings = dict(env_id="maze-demo", dataset=dataset, n_step=1)
    assert run(**settings)["losses/cql_alpha"] == 1
    assert run(**settings, cql_threshold=-50, run_dir="low")["losses/cql_alpha"] > 1.001


@pytest.mark.parametrize("env_id", ["hopper-demo", "maze-demo"])
def test_quick_leaves_a_demo_as_it_is(env_id):
    plain, quick = (asdict(cql.Args(env_id=env_id, quick=quick)) for quick in (False, True))
    assert quick == plain | {"quick": True}


def test_n_step_is_refused_where_no_row_follows_on_but_a_saved_run_continues(monkeypatch):
    shuffled = save(arrays(obs_dim=3, next_observations=np.arange(60.0).reshape(20, 3)), "log.npz")
    with pytest.raises(cql.UserError, match="--n-step 5 needs rows that follow on"):
        run(dataset=shuffled, n_step=5)
    with monkeypatch.context() as patch:  # as in the releases that ignored the flag
        patch.setattr(cql, "check_n_step", lambda *_: None)
        run(dataset=shuffled, n_step=5)
    assert run(dataset=shuffled, total_timesteps=6)["step"] == 6
