"""Draw the figures in docs/figures from the finished `demo`, `lagrange`, `lower-bound` and `breakout` grids."""

from operator import itemgetter
from typing import Any

from matplotlib.figure import Figure
from report import by_seed, draw_band
from sweep import ROOT, from_grid, plan

SCORE = ("eval/normalized_score", "Normalised score", "linear")
VALUE = ("eval/q_estimate", "Value: predicted, and actual (dashed)", "symlog")
GAP = ("losses/uniform_gap", "Best of 10 uniform actions' Q - data's Q", "symlog")
FIGURES = {  # a grid and its panels, each a metric, its title and its scale
    "demo": [SCORE, VALUE],
    "lower-bound": [(*VALUE[:2], "linear"), GAP],
    "lagrange": [SCORE, ("losses/cql_alpha", "alpha", "log"), VALUE],
    "breakout": [("eval/episodic_return", "Score", "linear"), ("losses/q_values", "Q of the data's actions", "linear")],
}


def draw(grid: str, panels: list[tuple[str, str, str]]) -> None:
    runs = plan(from_grid(grid))  # Fixed-alpha's curves would hide the default's, which they equal
    groups: Any = by_seed({key: run.curve() for key, run in runs.items() if "Fixed-alpha" not in key})
    if not all(all(seeds) for seeds in groups.values()):
        raise SystemExit(f"Error: first run python benchmarks/sweep.py --grid {grid}")
    datasets, variants = (list(dict.fromkeys(names)) for names in zip(*groups))
    figure = Figure(figsize=(4.6 * len(panels), 3.4 * len(datasets)), layout="constrained")
    rows = figure.subplots(len(datasets), len(panels), squeeze=False)
    for (dataset, variant), seeds in groups.items():
        colour = ["C0", "C3", "C2", "C1"][variants.index(variant)]
        for axes, (metric, title, scale) in zip(rows[datasets.index(dataset)], panels):
            axes.set(title=title, yscale=scale, ylabel=dataset)
            draw_band(axes, seeds, itemgetter(metric), color=colour, label=variant)
            if metric == "eval/q_estimate":
                draw_band(axes, seeds, itemgetter("eval/discounted_return"), color=colour, linestyle="--")
    if grid == "lower-bound":  # the ensembles' predictions are far above this
        for axes in rows[:, 0]:
            axes.set_ylim(-350, 350)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(ROOT / f"docs/figures/{grid}.png", dpi=90)


if __name__ == "__main__":
    for name, contents in FIGURES.items():
        draw(name, contents)
