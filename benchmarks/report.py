"""Turn a sweep's learning curves into a table, a plot and a CSV file."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Curve = list[dict[str, float]]
# By dataset, variant and seed; None for a failed run.
Curves = dict[tuple[str, str, int], Curve | None]


def score(line: dict[str, float]) -> float:
    """Return an evaluation's normalised score, or else its return, or NaN with no simulator."""
    return line.get("eval/normalized_score", line.get("eval/episodic_return", np.nan))


def by_seed(curves: Curves) -> dict[tuple[str, str], list[Curve | None]]:
    """Group the curves by dataset and variant, with one entry for each seed."""
    groups = defaultdict(list)
    for (dataset, variant, _), curve in curves.items():
        groups[dataset, variant].append(curve)
    return groups


def spread(values: list[float]) -> str:
    """Format the mean and the sample standard deviation of `values`."""
    style = ".1f" if all(abs(value) < 1e5 for value in values) else ".1e"
    mean = f"{np.mean(values):{style}}" if values else ""
    return f"{mean} ± {np.std(values, ddof=1):{style}}" if len(values) > 1 else mean


def table(curves: Curves) -> str:
    """Tabulate the last scores. Choosing the best checkpoint would need the environment."""
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        published = {row.pop("dataset"): row for row in csv.DictReader(file)}
    rows = [
        ["Dataset", "Variant", "Last score", "Each seed", "Predicted - actual", "Published"],
        ["---"] * 6,
    ]
    for (dataset, variant), seeds in by_seed(curves).items():
        last = [curve[-1] for curve in seeds if curve]
        scores = [score(line) for line in last]
        errors = [x["eval/q_estimate"] - x.get("eval/discounted_return", np.nan) for x in last]
        each = ", ".join(f"{score(curve[-1]):.1f}" if curve else "failed" for curve in seeds)
        # A remade dataset has no version, and is set beside the paper's.
        sources = published.get(dataset, published.get(f"{dataset}-v0", {})).items()
        others = "; ".join(f"{source} {value}" for source, value in sources if value)
        rows.append([dataset, variant, spread(scores), each, spread(errors), others])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def write_csv(curves: Curves, path: Path) -> None:
    """Save a line for each evaluation of each finished run."""
    lines = []
    for (dataset, variant, seed), curve in curves.items():
        for metrics in curve or []:
            rounded = {name: f"{value:.5g}" for name, value in metrics.items() if name != "step"}
            run = {"dataset": dataset, "variant": variant, "seed": seed, "step": metrics["step"]}
            lines.append(run | rounded)
    names = list(dict.fromkeys(name for line in lines for name in line))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(lines)


def read_csv(path: Path) -> Curves:
    """Load the curves that `write_csv` saved."""
    curves: dict[tuple[str, str, int], Curve] = defaultdict(list)
    with path.open(encoding="utf-8", newline="") as file:
        for line in csv.DictReader(file):
            run = line.pop("dataset"), line.pop("variant"), int(line.pop("seed"))
            curves[run].append({name: float(value) for name, value in line.items() if value})
    return dict(curves)


def draw_band(axes: Any, seeds: list[Curve], measure: Any, **style: Any) -> None:
    """Draw the mean over the seeds, with a band from the lowest seed to the highest."""
    steps = sorted(set.intersection(*({line["step"] for line in curve} for curve in seeds)))
    values = np.array(
        [[measure(line) for line in curve if line["step"] in steps] for curve in seeds]
    )
    (drawn,) = axes.plot(steps, values.mean(0), marker=".", **style)
    axes.fill_between(
        steps, values.min(0), values.max(0), color=drawn.get_color(), alpha=0.15, linewidth=0
    )
    axes.set_xlabel("gradient steps")


def plot(curves: Curves, path: Path) -> None:
    """Save a figure with a panel for each dataset and a curve for each variant."""
    datasets = list(dict.fromkeys(dataset for dataset, _, _ in curves))
    columns, rows = min(len(datasets), 3), (len(datasets) + 2) // 3
    figure = Figure(figsize=(5 * columns, 3.5 * rows), layout="constrained")
    panels = {
        name: figure.add_subplot(rows, columns, i + 1, title=name)
        for i, name in enumerate(datasets)
    }
    for (dataset, variant), seeds in by_seed(curves).items():
        if finished := [curve for curve in seeds if curve]:
            draw_band(panels[dataset], finished, score, label=variant)
            panels[dataset].set_ylabel("score")
            panels[dataset].legend()
    figure.savefig(path)
