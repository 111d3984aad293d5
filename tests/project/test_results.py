"""The scores that the docs quote, against the committed learning curves."""

import csv
import re
from itertools import product
from statistics import fmean

import pytest
import sweep
from helpers import ROOT

VARIANTS = {"CQL": "CQL", "Filtered BC": "Filtered-BC", "BC": "Cloning", "Offline SAC": "SAC"}
GRIDS = {"The mazes": ["mazes", "mazes-best"], "Varied datasets": ["remade", "best-transitions"]}
MEDIUM_GRIDS = ["medium", "medium-lagrange", "medium-sac", "default-networks"]
MEDIUM_ROWS = {  # how each row of that table begins, with its grid and its variant
    "CQL, `--quick`": ("medium", "CQL"),
    "CQL, the default networks": ("default-networks", "CQL"),
    "CQL(\N{GREEK SMALL LETTER RHO})": ("medium", "CQL(rho)"),
    "CQL with no floor": ("medium-lagrange", "No-floor"),
    "BC": ("medium", "Cloning"),
    "Offline SAC": ("medium-sac", "SAC"),
}


def last_scores(grid):
    """Map each run's dataset, variant and seed to its last score."""
    with (ROOT / f"benchmarks/curves/{grid}.csv").open(encoding="utf-8") as file:
        lines = sorted(csv.DictReader(file), key=lambda line: int(line["step"]))
    return {
        (line["dataset"], line["variant"], int(line["seed"])): float(line["eval/normalized_score"])
        for line in lines
    }


def first_table(page, heading):
    """Return the first table below a heading, as a dict of cells for each row."""
    _, below = (ROOT / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")
    text = re.search(r"(^\|.*\n)+", below, re.MULTILINE).group()
    header, _, *rows = (line.strip("| ").split(" | ") for line in text.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.parametrize("grid", [*MEDIUM_GRIDS, *(x for grids in GRIDS.values() for x in grids)])
def test_the_curves_hold_every_run_of_their_grid(grid):
    planned = sweep.from_grid(grid)
    datasets = [dataset.partition("=")[0] for dataset in planned.datasets]
    variants = [variant.partition("=")[0] for variant in planned.variants]
    assert set(last_scores(grid)) == set(product(datasets, variants, planned.seeds))


@pytest.mark.parametrize("heading", GRIDS)
def test_a_table_of_results_gives_the_last_scores_of_the_curves(heading):
    measured = {}
    for grid in GRIDS[heading]:
        for (dataset, variant, _), score in sorted(last_scores(grid).items()):
            measured.setdefault((f"`{dataset}`", variant), []).append(score)

    quoted = {}
    for row in first_table("docs/results.md", heading):
        for column, variant in VARIANTS.items():
            quoted[row["Dataset"], variant] = [int(x) for x in re.findall(r"-?\d+", row[column])]
    assert quoted == {
        cell: [round(fmean(scores)), *map(round, scores)] for cell, scores in measured.items()
    }


@pytest.mark.parametrize(
    ("page", "heading", "count"),
    [
        ("README.md", "How it compares with published scores", 3),
        ("docs/results.md", "D4RL's medium datasets", 6),
    ],
)
def test_the_main_result_is_that_of_the_curves(page, heading, count):
    rows = [row for row in first_table(page, heading) if "CORL" not in row["Method"]]
    assert len(rows) == count
    for row in rows:
        ((grid, variant),) = (
            x for start, x in MEDIUM_ROWS.items() if row["Method"].startswith(start)
        )
        means = []
        for robot in ["Hopper", "Walker2d", "HalfCheetah"]:
            run = (f"{robot.lower()}-medium-v2", variant)
            scores = [x for key, x in sorted(last_scores(grid).items()) if key[:2] == run]
            means.append(fmean(scores))
            mean, *seeds = map(float, re.findall(r"-?[\d.]+", row[robot]))
            assert mean == round(means[-1], 1)
            assert seeds == ([round(x) for x in scores] if len(scores) > 1 else [])
        assert float(row["Mean"].strip("*")) == round(fmean(means), 1)
