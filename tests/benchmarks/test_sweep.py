"""The sweep's command lines, its table and its curves."""

import os
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import report
import sweep
from helpers import ROOT, as_flags, metrics, tiny_settings, write_dopamine

import cql_atari
import cql_continuous


@pytest.mark.slow
def test_a_sweep_outlives_a_failed_run_and_a_repeat_only_retries_that(capsys):
    grid = sweep.Sweep(
        script=shutil.copy(ROOT / "cql_continuous.py", "my copy.py"),
        datasets=("Pendulum-v1",),
        variants=("broken=--dataset gone.npz", "CQL="),
        seeds=(1,),
        flags=" ".join(as_flags(tiny_settings(cql_continuous))),
        out="out",
    )
    sweep.main(grid)
    score = metrics("out/Pendulum-v1/CQL/1")[-1]["eval/episodic_return"]
    table = Path("out/results.md").read_text()
    assert "failed" in table and f"{score:.1f}" in table and Path("out/results.png").exists()
    assert "no file at gone.npz" in Path("out/Pendulum-v1/broken/1/output.txt").read_text()
    assert [run.curve() is None for run in sweep.plan(grid).values()] == [True, False]
    grid.flags += " --gamma 0.5"
    with pytest.raises(SystemExit, match="began with other flags"):
        sweep.main(grid)


def test_flags_add_to_a_grids_own_and_a_variant_needs_a_name():
    grid = sweep.parse_args(["--grid", "remade", "--seeds", "1", "--flags=--no-quick"])
    args = cql_continuous.parse_args(sweep.plan(grid)["hopper-medium-replay", "SAC", 1].flags)
    assert (args.compile, args.quick, args.cql_alpha) == (True, False, 0)
    with pytest.raises(SystemExit, match="NAME=FLAGS"):
        sweep.plan(sweep.Sweep(variants=("SAC",)))


def test_only_picks_runs_by_name():
    words = ["--grid", "remade", "--seeds", "2", "--only", "hopper-medium-replay/C"]
    chosen = sweep.plan(sweep.parse_args(words))
    assert list(chosen) == [("hopper-medium-replay", name, 2) for name in ("CQL", "Cloning")]
    with pytest.raises(SystemExit, match="no DATASET/VARIANT"):
        sweep.plan(sweep.Sweep(only="nothing"))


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


@pytest.mark.slow
@pytest.mark.parametrize("name", tomllib.loads((ROOT / "benchmarks/grids.toml").read_text()))
def test_every_named_grid_has_valid_settings(name):
    grid = sweep.from_grid(name)
    grid.seeds = (1,)
    write_dopamine("runs/data/Pong")
    script = cql_atari if grid.script == "atari" else cql_continuous
    for (dataset, _, _), run in sweep.plan(grid).items():
        script.check_settings(script.parse_args(run.flags))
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
    assert sweep.local_places(0) == ["GPU-1a2b", "3"]
    assert sweep.local_places(3) == ["GPU-1a2b", "3", "GPU-1a2b"]
    monkeypatch.setattr(sweep.torch.cuda, "device_count", lambda: 0)
    assert sweep.local_places(0) == [None] * 3


def test_curves_come_back_from_their_csv_without_the_failed_runs():
    curves = {
        ("a, b", "CQL", 1): [{"step": 1_234_567, "x": 0.5}, {"step": 12_500_000, "x": 3e10}],
        ("c", "SAC", 2): [{"step": 1, "y": -2.0}],
    }
    report.write_csv(curves | {("c", "SAC", 3): None}, Path("curves.csv"))
    assert report.read_csv(Path("curves.csv")) == curves


def test_runs_without_a_simulator_are_plotted_by_the_metrics_that_they_have(monkeypatch):
    figures = []
    monkeypatch.setattr(report.Figure, "savefig", lambda figure, _: figures.append(figure))
    line = {name: value for value, name in enumerate(report.WITHOUT_A_SIMULATOR.values())}
    report.plot({("log", "CQL", 1): [{"step": 1} | line]}, Path("plot.png"))
    assert [axes.lines[0].get_ydata()[0] for axes in figures[0].axes] == [0, 1, 2]
