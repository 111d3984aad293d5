"""The code in the docs, run as it is printed."""

import re
import shlex
import textwrap
from pathlib import Path

import h5py
import heater
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import CPU, ROOT, arrays, paste, run, save

import cql_atari
import cql_continuous as cql


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", read(f"docs/{page}.md"), re.DOTALL)


def test_the_tutorials_excerpts_are_the_scripts_own_lines():
    excerpts = [block for block in python_blocks("tutorial") if block.startswith("# cql_")]
    assert len(excerpts) == 9
    for block in excerpts:
        title, lines = block.split("\n", 1)
        assert any(textwrap.indent(lines, " " * n) in read(title[2:]) for n in (4, 8, 12)), lines


def test_the_pseudocode_links_to_the_lines_that_define_its_methods():
    lines = [line.strip().partition("(")[0] for line in read("cql_continuous.py").splitlines()]
    pattern = r"\[`(?:CQL\.)?(\w+)`\]\(\.\./cql_continuous\.py#L(\d+)\)"
    links = re.findall(pattern, read("docs/tutorial.md"))
    assert len(links) == 12
    assert links == [(name, str(lines.index(f"def {name}") + 1)) for name, _ in links]


def test_each_exercise_changes_a_line_that_occurs_once_in_its_file():
    diffs = re.findall(r"```diff\n# (\S+)\n(.*?)```", read("docs/tutorial.md"), re.DOTALL)
    assert len(diffs) == 5
    for name, diff in diffs:
        (old_line,) = (line[1:] for line in diff.splitlines() if not line.startswith("+"))
        assert read(name).splitlines().count(old_line) == 1, old_line


def test_the_readmes_loss_is_the_scripts_own():
    (lines,) = re.findall(r"```python\n(.*?)```", read("README.md"), re.DOTALL)
    assert textwrap.indent(lines, "    ") in read("cql_atari.py")


def test_the_tutorials_worked_example():
    (block,) = (block for block in python_blocks("tutorial") if not block.startswith("#"))
    assert "assert" in block
    exec(block, {})


@pytest.mark.parametrize("name", ["cql_continuous", "cql_atari"])
@pytest.mark.slow
def test_a_recipe_learns_below_a_pasted_algorithm_section(name):
    (recipe,) = (block for block in python_blocks("tutorial") if f"section of {name}" in block)
    assert "assert" in recipe
    exec(recipe, vars(paste(name)))


def test_the_python_call_gets_the_presets_defaults(monkeypatch):
    monkeypatch.setattr(cql, "main", lambda args: args)
    names = {}
    exec(python_blocks("usage")[0], names)
    assert names["last_evaluation"].hidden_size == 64


@pytest.mark.slow
def test_from_a_csv_to_a_policy_that_beats_the_logged_controller(capsys):
    convert, use, to_onnx, q_values, *_ = python_blocks("your-data")
    (command,) = re.findall(r"python cql_continuous.py (.*)", read("docs/your-data.md"))
    heater.main("log.csv")
    names = {}
    exec(convert, names)
    cql.main(cql.parse_args([*shlex.split(command), "--total-timesteps", "1500"]))
    out, err = capsys.readouterr()
    assert "[0, 100]" in out and "Hint" not in out and "Warning" not in err

    exec(use + to_onnx, names)
    np.testing.assert_allclose(names["actions"][0], names["action"], rtol=1e-4)
    assert [path.name for path in Path().glob("policy.onnx*")] == ["policy.onnx"]
    exec(q_values, names)
    low_power, high_power = names["q"].tolist()
    assert low_power < high_power < -100  # the tank is cold, and costs are in the hundreds
    cost = heater.mean_cost(lambda obs: names["policy"](torch.tensor(obs).float()[None]).item())
    assert cost < heater.mean_cost(heater.old_controller())


def test_joining_an_array_for_each_episode():
    with h5py.File("demos.hdf5", "w") as file:
        for number, steps in enumerate([4, 6]):
            demo = file.create_group(f"data/demo_{number}")
            demo["obs/robot0_eef_pos"] = np.arange(3 * steps).reshape(steps, 3)
            demo["obs/object"] = np.ones((steps, 2))
            demo["actions"] = demo["rewards"] = np.arange(steps)
            demo["dones"] = np.arange(steps) == 5
    exec(python_blocks("your-data")[-2], {})
    data, stats = cql.load_dataset(cql.Args(env_id="none", dataset="demos.npz"), None)
    assert data.obs.shape == (9, 5) and stats["episodes"] == 2 and data.terminals.sum() == 1


def test_d4rl_below_a_pasted_top_half():
    Path("cache").mkdir()
    rewards = np.full(20, 3234.3 / 5)  # the expert's return, in each episode of five steps
    save(arrays(20, 11, 3, rewards=rewards), "cache/hopper_medium-v2.hdf5")
    lesson = paste("cql_continuous")
    exec(python_blocks("usage")[1], vars(lesson))
    assert lesson.score == pytest.approx(100) and lesson.env.reset()[0].shape == (11,)
    agent = lesson.CQL(11, 3, lesson.Config(hidden_size=8))
    assert agent.update(lesson.data, 1).isfinite()


def test_writing_an_atari_log(capsys):
    def episode(first, steps):
        numbers = np.arange(first, first + steps)
        return (
            np.ones((steps, 84, 84), "u1") * np.uint8(numbers)[:, None, None],
            numbers % 4,
            numbers,
        )

    exec(python_blocks("your-data")[-1], {"episodes": [episode(10, 2), episode(20, 3)]})
    (command,) = re.findall(r"python cql_atari.py (.*)", read("docs/your-data.md"))
    data, stats = cql_atari.load_dataset(cql_atari.parse_args(command.split()), 4, CPU)
    batch = cql_atari.gather(data, data.valid)
    assert batch.obs[:, 2:, 0, 0].tolist() == [[0, 10], [10, 11], [0, 20], [20, 21]]
    assert batch.actions.tolist() == [2, 3, 0, 1] and batch.terminals.tolist() == [0, 1, 0, 0]
    assert stats["mean_return"] == 2.5 and "Warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "options", "title"),
    [
        (['sep=";"', 'decimal=","'], dict(sep=";", decimal=","), ""),
        ([r'sep="\t"', "skiprows=2"], dict(sep="\t"), "Tank 3, May\n\n"),
    ],
)
def test_the_advice_on_other_csv_files_gives_the_clean_files_arrays(arguments, options, title):
    page = read("docs/your-data.md")
    convert = python_blocks("your-data")[0]
    table = pd.DataFrame(heater.operate(heater.old_controller(), 3, 0), columns=heater.COLUMNS)
    table.to_csv("log.csv", index=False)
    exec(convert, {})
    clean = dict(np.load("log.npz"))

    table["batch"] = table["batch"].where(table["batch"].diff() != 0)  # merged cells
    Path("log.csv").write_text(title + table.to_csv(index=False, **options))
    (fill,) = re.findall(r"`(.*ffill.*?)`", page)
    assert all(f"`{argument}`" in page for argument in arguments)
    exec(convert.replace('"log.csv")', f'"log.csv", {", ".join(arguments)})\n{fill}'), {})
    np.testing.assert_equal(dict(np.load("log.npz")), clean)


def test_the_recipe_for_q_values_scales_a_constant_action_as_training_does():
    actions = np.column_stack([np.linspace(10, 90, 20), np.full(20, 7)])
    log = save(arrays(obs_dim=3, actions=actions, timeouts=None), "log.npz")
    run(env_id="none", dataset=log, run_dir="runs/heater")
    names = {"torch": torch}
    exec(python_blocks("your-data")[3].replace("[[10.0], [90.0]]", "[[10, 7], [90, 7]]"), names)
    data, _ = cql.load_dataset(cql.Args(env_id="none", dataset=log), None)
    assert torch.equal(names["powers"], data.actions[[0, -1]]) and names["q"].isfinite().all()
