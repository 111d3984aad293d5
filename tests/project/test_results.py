"""The scores that the docs quote, against the committed learning curves."""

import csv
import re
from itertools import product
from statistics import fmean

import pytest
import sweep
from helpers import ROOT

VARIANTS = {"CQL": "CQL", "Filtered BC": "Filtered-BC", "BC": "Cloning", "Offline SAC": "SAC"}
GRIDS = {"The mazes": ["mazes", "mazes-best"], "The robots": ["remade", "best-transitions"]}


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


@pytest.mark.parametrize("grid", [grid for grids in GRIDS.values() for grid in grids])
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
