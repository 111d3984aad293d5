"""Draw docs/figures. A figure of learning curves names any sweep that it needs first.

python benchmarks/figures.py mechanism tabular headline lagrange breakout

Everywhere, a dashed line is what a network estimates, and a solid one is what really happens.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from report import Curve, draw_band, score
from sweep import ROOT, Run, from_grid, load_script, plan

from cql_utils.runs import load_checkpoint

COLOURS = {
    "CQL": "C0",
    "Cloning": "C7",
    "SAC": "C3",
    "QR-DQN": "C3",
    "Fixed": "C0",
    "Lagrange": "C1",
}


def finished_runs(
    grid: str, dataset: str, last_seed: int = 3, only: str = ""
) -> dict[str, list[Run]]:
    """One dataset's runs, by variant."""
    runs: dict[str, list[Run]] = {}
    for (name, variant, seed), run in plan(replace(from_grid(grid), only=only)).items():
        if name == dataset and seed <= last_seed:
            if run.curve() is None:
                sys.exit(f"Error: first run python benchmarks/sweep.py --grid {grid}")
            runs.setdefault(variant, []).append(run)
    return runs


def from_the_start(run: Run) -> Curve:
    """The run's curve, after a first point from the same run stopped at its first step."""
    script = load_script(run.script)
    with tempfile.TemporaryDirectory() as folder:
        first = script.main(script.Args(**run.settings | dict(total_timesteps=1, run_dir=folder)))
    return [first, *(run.curve() or [])]


def draw_scores(axes: Axes, runs: dict[str, list[Run]]) -> dict[str, list[Curve]]:
    """Each variant's score, and the data's. Return the curves, for other panels."""
    curves = {variant: [from_the_start(run) for run in seeds] for variant, seeds in runs.items()}
    for variant, seeds in curves.items():
        draw_band(axes, seeds, score, color=COLOURS[variant], label=variant)
    run = next(iter(runs.values()))[0]
    script = load_script(run.script)
    stats = load_checkpoint(run.settings["run_dir"])["dataset"]
    data_score = stats["mean_return"]
    axes.set_ylabel("game score")
    if "references" in stats:
        data_score = script.normalized(data_score, stats)["eval/normalized_score"]
        axes.set_ylabel("normalised score")
    axes.axhline(data_score, color="black", linestyle=":", label="The data")
    return curves


def draw_values(axes: Axes, curves: dict[str, list[Curve]], variants: list[str]) -> None:
    """What each variant expects from the start, and what it gets."""
    kinds = [("estimated", "eval/q_estimate", "--"), ("actual", "eval/discounted_return", "-")]
    for variant in variants:
        for kind, metric, line in kinds:
            style = dict(color=COLOURS[variant], linestyle=line, label=f"{variant}, {kind}")
            draw_band(axes, curves[variant], itemgetter(metric), **style)
    axes.set_ylabel("discounted return from the start")


def legends_below(figure: Figure, all_axes: list[Axes]) -> Figure:
    for axes in all_axes:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    return figure


def headline() -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    figure.suptitle("Remade data, half random and half expert: three seeds")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, robot in zip(panels, ["Hopper", "Walker2d", "HalfCheetah"]):
        runs = finished_runs("remade", f"{robot.lower()}-random-expert", only="/C")
        draw_scores(axes, runs)
        axes.set(title=robot, xticks=[0, 12_000, 24_000])
        axes.label_outer()
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def lagrange() -> Figure:
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    figure.suptitle("Hopper, from remade data that is half random and half expert: three seeds")
    panels = figure.subplots(2, 3, sharex=True, sharey="row")
    for (top, bottom), scale in zip(panels.T, ["0.03", "1", "30"]):
        curves = draw_scores(top, finished_runs("lagrange", f"rewards-x{scale}"))
        for variant, seeds in curves.items():
            draw_band(bottom, seeds, itemgetter("losses/cql_alpha"), color=COLOURS[variant])
        top.set(title=f"Rewards times {scale}")
        bottom.set(yscale="log", ylabel="alpha", xticks=[0, 12_000, 24_000])
        top.label_outer()
        bottom.label_outer()
    lines, _ = panels[0, 0].get_legend_handles_labels()
    labels = ["Alpha fixed at 5", "Lagrange, with a threshold of 1", "The data"]
    figure.legend(lines, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def breakout() -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle("Breakout, from 30,000 frames of a scripted player")
    left, right = figure.subplots(1, 2)
    curves = draw_scores(left, finished_runs("breakout", "breakout-demo", last_seed=1))
    draw_values(right, curves, ["CQL", "QR-DQN"])
    return legends_below(figure, [left, right])


def mechanism() -> Figure:
    """One state and one step. The reward rises across the data, and falls beyond it."""
    cql = load_script("cql_continuous")

    def reward(actions: torch.Tensor) -> torch.Tensor:
        return 4 - 10 * (actions[:, 0] - 0.2).abs()

    torch.manual_seed(0)
    actions = 0.6 * torch.rand(200, 1) - 0.4
    obs = torch.zeros(200, 1)
    data = cql.Batch(obs, actions, reward(actions), obs, torch.ones(200))
    grid = torch.linspace(-1, 1, 200)[:, None]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 2)
    titles = {0: "Without the penalty", 0.3: "With the penalty, at alpha 0.3"}
    for axes, (alpha, title) in zip(panels, titles.items()):
        config = cql.Config(
            cql_alpha=alpha, hidden_size=32, batch_size=64, policy_lr=3e-3, q_lr=3e-3
        )
        agent = cql.CQL(1, 1, config)
        for _ in cql.train_steps(agent, data, 700):
            pass
        q = agent.critics(obs, grid).amin(dim=0).detach()
        axes.plot(grid, reward(grid), color="black", linewidth=1, label="true Q")
        axes.plot(actions[:40], data.rewards[:40], "o", color="C7", alpha=0.5, label="the data")
        axes.plot(grid, q, "--", color="C0", label="estimated Q")
        axes.axvline(agent.act(obs[0]).item(), color="C1", label="the policy's action")
        axes.set(title=title, xlabel="action", ylabel="Q", xticks=[-1, -0.5, 0, 0.5, 1])
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


FIGURES: list[Callable[[], Figure]] = [mechanism, headline, lagrange, breakout]

if __name__ == "__main__":
    names = sys.argv[1:] or ["tabular", *(draw.__name__ for draw in FIGURES)]
    for draw in FIGURES:
        if draw.__name__ in names:
            draw().savefig(ROOT / f"docs/figures/{draw.__name__}.png", dpi=90)
    if "tabular" in names:
        tabular = load_script("cql_tabular")
        with tempfile.TemporaryDirectory() as scratch:
            tabular.main(tabular.Args(run_dir=scratch))
            shutil.copy(Path(scratch, "figure.png"), ROOT / "docs/figures/tabular.png")
