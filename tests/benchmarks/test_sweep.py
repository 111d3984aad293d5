import os
import sys
import tomllib
from pathlib import Path

import pytest
import report
import sweep
import torch
from helpers import ROOT, as_flags, checkpoint, metrics, tiny_settings

import cql_continuous
from cql_utils import d4rl
from cql_utils.atari_envs import game_name
from cql_utils.errors import UserError
from cql_utils.flags import check_values


@pytest.mark.slow
def test_a_sweep_outlives_a_failed_run_and_a_repeat_only_retries_that(capsys, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    flags = " ".join(as_flags(tiny_settings(cql_continuous)))
    variants = ("broken=--dataset gone.npz", "CQL=")
    grid = sweep.Sweep(
        datasets=("Pendulum-v1",), variants=variants, seeds=(1,), flags=flags, out="out", workers=1
    )
    sweep.main(grid)
    table, out = Path("out/results.md").read_text(), capsys.readouterr().out
    assert (
        "failed" in table
        and f"{metrics('out/Pendulum-v1/CQL/1')[-1]['eval/episodic_return']:.1f}" in table
    )
    assert "no file at gone.npz" in out and Path("out/results.png").exists()
    assert [run.curve() is None for run in sweep.plan(grid).values()] == [True, False]
    for change in ["--total-timesteps 8", "--gamma 0.5", "--eval-episodes 2"]:
        grid.flags = f"{flags} {change}"
        assert sweep.plan(grid)["Pendulum-v1", "CQL", 1].curve() is None
    Path("out/Pendulum-v1/CQL/1/checkpoint.pt").write_bytes(b"damaged")
    assert sweep.plan(grid)["Pendulum-v1", "CQL", 1].curve() is None


def test_a_run_from_before_a_preset_gained_a_setting_is_kept_out_of_the_table(monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    flags = " ".join(as_flags(tiny_settings(cql_continuous)))
    grid = sweep.Sweep(datasets=("Pendulum-v1",), seeds=(1,), flags=f"{flags} --quick", out="~/out")
    (today,) = sweep.plan(grid).values()
    earlier = sweep.Run(today.script, today.settings | {"layer_norm": False}, False)
    cql_continuous.main(cql_continuous.Args(**earlier.settings))
    folder = Path("home/out/Pendulum-v1/CQL/1")
    saved = checkpoint(folder)
    del saved["args"]["layer_norm"]
    torch.save(saved, folder / "checkpoint.pt")
    assert earlier.curve() and today.curve() is None
    with pytest.raises(UserError, match="began with --layer-norm False"):
        today()


def test_flags_add_to_a_grids_own_and_a_variant_needs_a_name():
    for flags, quick in [("--compile", True), ("--compile --no-quick", False)]:
        grid = sweep.parse_args(["--grid", "remade", "--seeds", "1", f"--flags={flags}"])
        for run in sweep.plan(grid).values():
            assert run.settings["compile"] and run.settings["quick"] == quick
    for variant in ["SAC", "--cql-alpha=0"]:
        with pytest.raises(SystemExit, match="NAME=FLAGS"):
            sweep.plan(sweep.Sweep(variants=(variant,)))


def test_only_picks_runs_by_name():
    words = ["--grid", "remade", "--seeds", "2", "--only", "hopper-medium/C"]
    chosen = sweep.plan(sweep.parse_args(words))
    assert list(chosen) == [("hopper-medium", "CQL", 2), ("hopper-medium", "Cloning", 2)]
    with pytest.raises(SystemExit, match="no DATASET/VARIANT"):
        sweep.plan(sweep.Sweep(only="nothing"))


def test_a_local_job_sees_the_users_gpus(monkeypatch):
    class Probe:
        def __init__(self):
            self.settings = {"run_dir": "probe"}

        def __call__(self):
            Path("seen").write_text(os.environ["CUDA_VISIBLE_DEVICES"])

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-1a2b,3")
    sweep.execute(sweep.Sweep(), [Probe()])
    assert Path("seen").read_text() == "GPU-1a2b,3"


def test_the_table_gives_last_scores_their_spread_and_published_ones():
    def curve(*scores):
        others = {"eval/episodic_return": 0, "eval/q_estimate": 1, "eval/discounted_return": 4}
        return [{"eval/normalized_score": score} | others for score in scores]

    table = report.table(
        {
            ("hopper-medium-v2", "CQL", 1): curve(99, 10),
            ("hopper-medium-v2", "CQL", 2): curve(0, 20),
        }
    )
    assert "| 15.0 ± 7.1 | 10.0, 20.0 | -3.0 ± 0.0 | CORL CQL 59.1 ± 3.8;" in table


@pytest.mark.parametrize("name", tomllib.loads((ROOT / "benchmarks/grids.toml").read_text()))
def test_every_named_grid_has_valid_settings(name):
    grid = sweep.from_grid(name)
    grid.seeds = (1,)
    for (dataset, _, _), run in sweep.plan(grid).items():
        script = sweep.load_script(run.script)
        args = script.Args(**run.settings)
        check_values(vars(args))
        if args.env_id != "none":
            assert (d4rl.task_name if script is cql_continuous else game_name)(args.env_id)
        assert (
            not name.startswith(("table", "v2"))
            or f"\n{dataset}," in (ROOT / "benchmarks/published.csv").read_text()
        )


def test_local_runs_heed_cpu_affinity_and_spread_over_the_gpus(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 6}, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(sweep.torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-1a2b,3")
    assert sweep.local_places(0, cuda=True) == ["GPU-1a2b", "3"]
    assert sweep.local_places(3, cuda=True) == ["GPU-1a2b", "3", "GPU-1a2b"]
    assert len(sweep.local_places(0, cuda=False)) == 3


def test_curves_come_back_from_their_csv_without_the_failed_runs():
    curves = {
        ("a, b", "CQL", 1): [{"step": 1_234_567, "x": 0.5}, {"step": 12_500_000, "x": 3e10}],
        ("c", "SAC", 2): [{"step": 1, "y": -2.0}],
    }
    report.write_csv(curves | {("c", "SAC", 3): None}, Path("curves.csv"))
    assert report.read_csv(Path("curves.csv")) == curves


OWN_MODULE = """
import cql_continuous
from cql_continuous import Args, parse_args


def main(args):
    cql_continuous.LOG_FREQUENCY = 250
    return cql_continuous.main(args)
"""


@pytest.mark.slow
def test_a_sweep_runs_any_module_and_says_when_it_has_been_edited(capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    Path("lab").mkdir()
    Path("lab/my_method.py").write_text(OWN_MODULE)
    flags = " ".join(as_flags(tiny_settings(cql_continuous) | dict(env_id="none")))
    grid = sweep.Sweep(script="lab/my_method.py", flags=flags, seeds=(1,), out="out")
    sweep.main(grid)
    folder = Path("out/hopper-demo/CQL/1")
    assert (folder / "my_method.from-step-0.py").read_text() == OWN_MODULE
    assert "other code" not in capsys.readouterr().err
    table = Path("out/results.md").read_text()
    assert "nan" not in table and f"{metrics(folder)[-1]['eval/action_distance']:.3f}" in table

    Path("lab/my_method.py").write_text(OWN_MODULE.replace("250", "100"))
    sweep.main(grid)
    assert "other code: today's my_method.py" in capsys.readouterr().err
    assert "other code" in Path("out/results.md").read_text()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("gone", "Could not import"), ("json", "have `Args`"), ("gone/cql_atari.py", "is missing")],
)
def test_a_module_that_is_not_a_script_is_refused(name, cause, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(UserError, match=cause):
        sweep.plan(sweep.Sweep(script=name))


def test_runs_without_a_simulator_are_plotted_by_the_metrics_that_they_have(monkeypatch):
    figures = []
    monkeypatch.setattr(report.Figure, "savefig", lambda figure, _: figures.append(figure))
    line = {name: value for value, name in enumerate(report.WITHOUT_A_SIMULATOR.values())}
    report.plot({("log", "CQL", 1): [{"step": 1} | line]}, Path("plot.png"))
    assert [axes.lines[0].get_ydata()[0] for axes in figures[0].axes] == [0, 1, 2, 3]
