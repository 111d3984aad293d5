"""Draw the figures in docs/figures. Give some of their names to draw only those.

    python benchmarks/figures.py mechanism robots

The figures of trained agents come from the CSV files in benchmarks/curves. The two small
tasks of the tutorial are trained again.
"""

import csv
import sys
from collections.abc import Callable
from itertools import cycle
from operator import itemgetter
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from report import Curve, by_seed, draw_band, read_csv, score

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import slalom

import cql_continuous
import cql_tabular

ROOT = Path(__file__).resolve().parents[1]

# Each method has one colour in every figure. Those without the penalty are all red.
CQL = "C0"
NO_PENALTY = "C3"
BC = "C7"
FILTERED_BC = "C2"
NO_FLOOR = "C1"
RHO = "C4"

# The label and the colour of each variant in the grids of the mazes and the robots.
METHODS = {
    "CQL": ("CQL", CQL),
    "Filtered-BC": ("BC on the best 10%", FILTERED_BC),
    "Cloning": ("BC", BC),
    "SAC": ("Offline SAC", NO_PENALTY),
}
# The score of each dataset, as remake.py prints it. A mixture has one for each half.
DATASET_SCORES = {
    "hopper-medium-replay": [14.4],
    "walker2d-medium-replay": [10.9],
    "halfcheetah-medium-replay": [26.4],
    "hopper-random-expert": [1.1, 90.2],
    "walker2d-random-expert": [-0.1, 81.5],
    "halfcheetah-random-expert": [-0.3, 68.7],
}


def load(grid: str) -> dict[tuple[str, str], list[Curve]]:
    """Load a grid's committed curves, as a list of seeds for each dataset and variant."""
    groups = by_seed(read_csv(ROOT / f"benchmarks/curves/{grid}.csv"))
    return {name: [curve for curve in seeds if curve] for name, seeds in groups.items()}


def add_legend(figure: Figure, axes: Axes) -> None:
    """Put the legend of `axes` below the whole figure."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def mechanism() -> Figure:
    """Train on one state and one step, where the reward rises across the data and then falls."""

    def reward(actions: torch.Tensor) -> torch.Tensor:
        return 4 - 10 * (actions[:, 0] - 0.2).abs()

    torch.manual_seed(0)
    actions = 0.6 * torch.rand(200, 1) - 0.4
    obs = torch.zeros(200, 1)
    data = cql_continuous.Batch(obs, actions, reward(actions), obs, torch.ones(200))
    grid = torch.linspace(-1, 1, 200)[:, None]

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    methods = [("Offline SAC, with no penalty", 0.0, NO_PENALTY), ("CQL", 0.3, CQL)]
    for axes, (title, alpha, colour) in zip(panels, methods):
        config = cql_continuous.Config(
            cql_alpha=alpha, hidden_size=32, batch_size=64, policy_lr=3e-3, q_lr=3e-3
        )
        agent = cql_continuous.CQL(1, 1, config)
        for _ in cql_continuous.train_steps(agent, data, 700):
            pass
        q = agent.critics(obs, grid).amin(dim=0).detach()
        chosen = agent.act(obs[:1])
        axes.axvspan(-0.4, 0.2, color="0.9")
        axes.text(-0.1, 7, "actions in\nthe dataset", ha="center", va="center")
        axes.plot(grid, reward(grid), color="black", linewidth=1, label="true Q")
        axes.plot(grid, q, "--", color=colour, linewidth=2, label="learned Q")
        star = dict(color=colour, markersize=15, label="the policy's action")
        axes.plot(chosen, reward(chosen), "*", **star)
        axes.set(title=title, xlabel="action", ylabel="Q", xlim=(-1, 1), ylim=(-12, 9))
        axes.set(xticks=[-1, -0.5, 0, 0.5, 1], yticks=[-10, -5, 0, 5])
        axes.legend(loc="lower left", bbox_to_anchor=(0.12, 0), framealpha=1)
        axes.label_outer()
    return figure


def tabular_returns() -> Figure:
    """Plot each tabular method's estimated return against its true return, on 20 datasets."""
    args = cql_tabular.Args(cuda=False)
    problem = cql_tabular.Problem(args)
    figure = Figure(figsize=(9, 4), layout="constrained")
    comparison = cql_tabular.compare(problem, args)
    cql_tabular.draw_returns(figure.add_subplot(), problem, comparison)
    return figure


def tabular_errors() -> Figure:
    """Map each tabular method's error in every state, averaged over 20 datasets."""
    args = cql_tabular.Args(cuda=False)
    problem = cql_tabular.Problem(args)
    comparison = cql_tabular.compare(problem, args)
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    panel = figure.add_subfigure(figure.add_gridspec(1, 1)[0])
    cql_tabular.draw_maps(panel, comparison, args.env_id)
    return figure


def medium() -> Figure:
    """Plot the runs on new recordings of D4RL's medium datasets, beside CORL's published score."""
    quick = load("medium") | load("medium-lagrange") | load("medium-sac")
    long = load("default-networks")
    variants = METHODS | {"CQL(rho)": ("CQL(rho)", RHO), "No-floor": ("CQL, no floor", NO_FLOOR)}
    del variants["Filtered-BC"]
    with (ROOT / "benchmarks/published.csv").open(encoding="utf-8") as file:
        published = {row["dataset"]: row["CORL CQL"] for row in csv.DictReader(file)}

    figure = Figure(figsize=(10.5, 6), layout="constrained")
    all_axes = figure.subplots(2, 3, sharey=True)
    for (top, bottom), robot in zip(all_axes.T, ["Hopper", "Walker2d", "HalfCheetah"]):
        dataset = f"{robot.lower()}-medium-v2"
        for variant, (name, colour) in variants.items():
            draw_band(top, quick[dataset, variant], score, color=colour, label=name)
        draw_band(bottom, long[dataset, "CQL"], score, color=CQL)
        top.set(title=f"{robot}, --quick", xticks=[8_000, 16_000, 24_000])
        bottom.set(title=f"{robot}, the default networks", xticks=[50_000, 100_000, 150_000])
        for axes in (top, bottom):
            corl = float(published[dataset].split()[0])
            axes.axhline(corl, color="black", linestyle=":", label="CORL's CQL, after a million")
    for axes in all_axes[:, 0]:
        axes.set_ylabel("normalised score")
    add_legend(figure, all_axes[0, 0])
    return figure


def mazes() -> Figure:
    """Plot each method's learning curves in the three mazes."""
    curves = load("mazes") | load("mazes-best")
    figure = Figure(figsize=(10.5, 3.4), layout="constrained")
    all_axes = figure.subplots(1, 3, sharey=True)
    for axes, maze in zip(all_axes, ["umaze", "medium", "large"]):
        for variant, (name, colour) in METHODS.items():
            draw_band(axes, curves[maze, variant], score, color=colour, label=name)
        axes.set(title=maze, ylabel="normalised score", xticks=[3_000, 6_000, 9_000, 12_000])
        axes.label_outer()
    add_legend(figure, all_axes[1])
    return figure


def robots() -> Figure:
    """Plot each method's learning curves, with a row for each kind of dataset."""
    curves = load("remade") | load("best-transitions")
    figure = Figure(figsize=(10.5, 5.6), layout="constrained")
    all_axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (dataset, data_scores) in zip(all_axes.flat, DATASET_SCORES.items()):
        for variant, (name, colour) in METHODS.items():
            draw_band(axes, curves[dataset, variant], score, color=colour, label=name)
        label = "the dataset, or each half of it"
        axes.hlines(data_scores, 4_000, 24_000, color="black", linestyle=":", label=label)
        axes.set(title=dataset, ylabel="normalised score", xticks=[8_000, 16_000, 24_000])
        axes.label_outer()
    add_legend(figure, all_axes[0, 0])
    return figure


def atari() -> Figure:
    """Plot CQL, BC and QR-DQN on two games, in clipped rewards, which is the datasets' unit."""
    curves = load("atari-quick")
    # The mean return of each policy that recorded a part of the dataset.
    behaviour_returns = {"breakout": [16.6], "pong": [-20.3, -14.2, 3.5, 3.6]}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, (game, returns) in zip(panels, behaviour_returns.items()):
        for method, colour in {"CQL": CQL, "BC": BC, "QR-DQN": NO_PENALTY}.items():
            clipped_return = itemgetter("eval/clipped_return")
            draw_band(axes, curves[game, method], clipped_return, color=colour, label=method)
        label = "each policy that recorded the dataset"
        axes.hlines(returns, 2_500, 10_000, color="black", linestyle=":", label=label)
        axes.set(title=game.title(), ylabel="return, with clipped rewards")
        axes.set_xticks([2_500, 5_000, 7_500, 10_000])
    add_legend(figure, panels[0])
    return figure


def lagrange() -> Figure:
    """Plot the gap, alpha, Q and the score on hopper-demo, with and without a floor on alpha."""
    curves = load("floor")
    variants = {
        "Floor": ("alpha has a floor of 5 (our default)", CQL),
        "No-floor": ("alpha has no floor", NO_FLOOR),
    }
    figure = Figure(figsize=(10.5, 3.2), layout="constrained")
    gap, alpha, q, scores = figure.subplots(1, 4)
    for variant, (label, colour) in variants.items():
        seeds = curves["hopper-demo", variant]
        draw_band(gap, seeds, itemgetter("losses/cql_gap"), color=colour, label=label)
        draw_band(alpha, seeds, itemgetter("losses/cql_alpha"), color=colour)
        draw_band(q, seeds, itemgetter("losses/q_values"), color=colour)
        draw_band(scores, seeds, score, color=colour)
    gap.axhline(10, color="black", linestyle=":", label="the threshold")
    gap.set(title="The gap", ylim=(-2, 15))
    alpha.set(title="Alpha", yscale="log")
    q.set(title="Mean Q on the dataset", yscale="log")
    scores.set(title="Normalised score")
    add_legend(figure, gap)
    return figure


def stitching() -> Figure:
    """Draw the slalom's logged episodes, and an episode from each seed of three methods."""
    torch.manual_seed(1)
    logged = slalom.record(episodes=20).obs[:, :, 1].tolist()
    panels = {"The dataset": list(zip(logged, cycle(["black", "purple"])))}  # the routes alternate
    colours = {
        "BC on the best 10%": FILTERED_BC,
        "Offline SAC with layer norm": NO_PENALTY,
        "CQL": CQL,
    }
    for name, colour in colours.items():
        panels[name] = []
        for seed in slalom.Args.seeds:
            _, played = slalom.train_and_ski(name, seed, slalom.Args.steps)
            panels[name].append((played.obs[0, :, 1].tolist(), colour))

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (title, episodes) in zip(figure.subplots(1, 4, sharey=True), panels.items()):
        for number, centre in enumerate(slalom.GATES):
            step = (number + 0.5) * slalom.TURN
            ends = centre - slalom.GATE_WIDTH / 2, centre + slalom.GATE_WIDTH / 2
            axes.hlines(step, *ends, color="goldenrod", linewidth=6)
        for path, colour in episodes:
            axes.plot(path, range(len(path)), color=colour, linewidth=1, alpha=0.7)
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel="position", ylabel="step", xlim=(-2.5, 2.5), ylim=(slalom.LENGTH - 1, 0))
        axes.label_outer()
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    "mechanism": mechanism,
    "tabular-returns": tabular_returns,
    "tabular-errors": tabular_errors,
    "medium": medium,
    "mazes": mazes,
    "robots": robots,
    "atari": atari,
    "lagrange": lagrange,
    "stitching": stitching,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or FIGURES:
        if name not in FIGURES:
            sys.exit(f"Error: there is no figure {name}. Choose from {', '.join(FIGURES)}.")
        FIGURES[name]().savefig(ROOT / f"docs/figures/{name}.png", dpi=180)
