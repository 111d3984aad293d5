"""Turn a sweep's learning curves into a table, a plot and a CSV file."""

import csv
from collections import defaultdict
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Curve = list[dict[str, float]]
# By dataset, variant and seed; None for a failed run.
Curves = dict[tuple[str, str, int], Curve | None]
# A run with no simulator has no score, so these metrics are shown in its place.
WITHOUT_A_SIMULATOR = {
    "Mean Q": "losses/q_values",
    "Predicted value": "eval/q_estimate",
    "Action distance": "eval/action_distance",
}


def score(line: dict[str, float]) -> float:
    """Return an evaluation's normalised score, or else its return, or NaN with no simulator."""
    return line.get("eval/normalized_score", line.get("eval/episodic_return", np.nan))


def by_seed(curves: Curves) -> dict[tuple[str, str], list[Curve | None]]:
    """Group the curves by dataset and variant, with one entry for each seed."""
    groups = defaultdict(list)
    for (dataset, variant, _), curve in curves.items():
        groups[dataset, variant].append(curve)
    return groups


def unscored_datasets(curves: Curves) -> set[str]:
    """Return the datasets whose runs had no simulator."""
    return {name for (name, _, _), curve in curves.items() if curve and np.isnan(score(curve[-1]))}


def spread(values: list[float], digits: int = 1) -> str:
    """Format the mean and the sample standard deviation of `values`."""
    style = f".{digits}f" if all(abs(value) < 1e5 for value in values) else ".1e"
    mean = f"{np.mean(values):{style}}" if values else ""
    return f"{mean} ± {np.std(values, ddof=1):{style}}" if len(values) > 1 else mean


def table(curves: Curves) -> str:
    """Tabulate the runs that have scores, and then any that have none."""
    unscored = unscored_datasets(curves)
    tables = [
        score_rows({key: curve for key, curve in curves.items() if key[0] not in unscored}),
        metric_rows({key: curve for key, curve in curves.items() if key[0] in unscored}),
    ]
    texts = []
    for header, *rows in tables:
        if rows:
            lines = [header, ["---"] * len(header), *rows]
            texts.append("".join(f"| {' | '.join(line)} |\n" for line in lines))
    return "\n".join(texts)


def metric_rows(curves: Curves) -> list[list[str]]:
    """List the last metrics of runs that had no simulator, below a row of headings."""
    rows = [["Dataset", "Variant", *WITHOUT_A_SIMULATOR, "Runs that failed"]]
    for (dataset, variant), seeds in by_seed(curves).items():
        last = [curve[-1] for curve in seeds if curve]
        cells = [spread([line[name] for line in last], 3) for name in WITHOUT_A_SIMULATOR.values()]
        rows.append([dataset, variant, *cells, str(seeds.count(None))])
    return rows


def score_rows(curves: Curves) -> list[list[str]]:
    """List the last scores, below a row of headings. Choosing the best would need a simulator."""
    with Path(__file__).with_name("published.csv").open(encoding="utf-8") as file:
        published = {row.pop("dataset"): row for row in csv.DictReader(file)}
    rows = [["Dataset", "Variant", "Last score", "Each seed", "Predicted - actual", "Published"]]
    for (dataset, variant), seeds in by_seed(curves).items():
        last = [curve[-1] for curve in seeds if curve]
        scores = [score(line) for line in last]
        errors = [x["eval/q_estimate"] - x.get("eval/discounted_return", np.nan) for x in last]
        each = ", ".join(f"{score(curve[-1]):.1f}" if curve else "failed" for curve in seeds)
        sources = published.get(dataset, {}).items()
        others = "; ".join(f"{source} {value}" for source, value in sources if value)
        rows.append([dataset, variant, spread(scores), each, spread(errors), others])
    return rows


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
    """Save a figure with a curve for each variant, and a panel for each dataset and measure."""
    unscored = unscored_datasets(curves)
    panels: list[tuple[str, str, Any]] = []
    for dataset in dict.fromkeys(dataset for dataset, _, _ in curves):
        if dataset in unscored:
            panels += [(dataset, label, itemgetter(x)) for label, x in WITHOUT_A_SIMULATOR.items()]
        else:
            panels.append((dataset, "score", score))
    columns, rows = min(len(panels), 3), (len(panels) + 2) // 3
    figure = Figure(figsize=(5 * columns, 3.5 * rows), layout="constrained")
    for place, (title, label, measure) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place, title=title, ylabel=label)
        for (dataset, variant), seeds in by_seed(curves).items():
            finished = [curve for curve in seeds if curve]
            if dataset == title and finished:
                draw_band(axes, finished, measure, label=variant)
                axes.legend()
    figure.savefig(path)
