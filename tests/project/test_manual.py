"""The code in the docs, run as it is printed."""

import contextlib
import io
import re
import shlex
import textwrap
from pathlib import Path

import heater
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    CPU,
    ROOT,
    arrays,
    checkpoint,
    import_file,
    load,
    paste,
    run,
    save,
    tiny_settings,
)

import cql_atari
import cql_continuous as cql


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", read(f"docs/{page}.md"), re.DOTALL)


def block(page, words):
    (found,) = (text for text in python_blocks(page) if words in text)
    return found


def test_the_tutorials_excerpts_are_the_scripts_own_lines():
    excerpts = [text for text in python_blocks("tutorial") if text.startswith("# cql_")]
    assert len(excerpts) == 7
    for excerpt in excerpts:
        title, lines = excerpt.split("\n", 1)
        assert any(textwrap.indent(lines, " " * n) in read(title[2:]) for n in (4, 8, 12)), lines


@pytest.mark.parametrize("threshold", [10.0, -5.0])  # alpha rests on its floor, or else rises
def test_the_tutorials_whole_update_agrees_with_the_scripts(threshold, request):
    torch.set_default_dtype(torch.float64)
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    listing = {}
    exec(block("tutorial", "def update("), listing)
    assert listing["THRESHOLD"] == cql.Config.cql_threshold
    listing["THRESHOLD"] = threshold
    agent = cql.CQL(11, 3, cql.Config(cql_threshold=threshold))

    def pairs_of_weights():
        yield from zip(listing["actor"].parameters(), agent.actor.parameters(), strict=True)
        for name in ["critics", "targets"]:
            stacked = getattr(agent, name)
            for k, critic in enumerate(listing[name]):
                layers = zip(critic[::2], stacked.weights, stacked.biases, strict=True)
                for layer, weights, biases in layers:
                    yield layer.weight, weights[k]
                    yield layer.bias, biases[k, :, 0]

    for theirs, ours in pairs_of_weights():
        theirs.data.copy_(ours.detach())
    for _ in range(5):
        obs, next_obs = torch.randn(2, 16, 11)
        batch = cql.Batch(obs, torch.rand(16, 3), torch.randn(16), next_obs, torch.arange(16.0) % 2)
        with torch.random.fork_rng([]):
            listing["update"](*batch)
        agent.update(batch)

    scalars = [
        (listing["log_alpha"], agent.log_alpha),
        (listing["log_w"], agent.log_entropy_weight),
    ]
    for theirs, ours in [*pairs_of_weights(), *scalars]:
        torch.testing.assert_close(theirs, ours, rtol=0, atol=1e-9)
    assert (agent.log_alpha.exp() > 5.001) == (threshold < 0)


def test_the_readme_says_how_many_lines_are_the_algorithm():
    last_parts = {
        "cql_tabular": "# --- That is CQL.",
        "cql_continuous": "# --- SAC's networks.",
        "cql_atari": "# --- For Atari only:",
    }
    for name, marker in last_parts.items():
        (row,) = re.findall(rf"(?m)^\| \[`{name}\.py`.*", read("README.md"))
        quoted = re.search(r"first (\d+) of ([\d,]+)", row).groups()
        source = read(f"{name}.py")
        lines = source.split(marker)[0].count("\n"), source.count("\n")
        assert [int(x.replace(",", "")) for x in quoted] == pytest.approx(lines, rel=0.05)


def test_each_exercise_changes_a_line_that_occurs_once_in_its_file():
    exercises = read("docs/tutorial.md").split("## 13.")[1]
    diffs = re.findall(r"```diff\n# (\S+)\n(.*?)```", exercises, re.DOTALL)
    assert len(diffs) == 2
    for name, diff in diffs:
        (old_line,) = (line[1:] for line in diff.splitlines() if not line.startswith("+"))
        assert read(name).splitlines().count(old_line) == 1, old_line


def test_the_tutorials_worked_example():
    exec(block("tutorial", "assert q1"), {})


@pytest.mark.parametrize("name", ["cql_continuous", "cql_atari"])
@pytest.mark.slow
def test_a_recipe_learns_below_a_pasted_algorithm_section(name):
    recipe = block("tutorial", f"section of {name}")
    assert "assert" in recipe
    exec(recipe, vars(paste(name)))


def test_a_pasted_agent_is_saved_and_reloaded_with_its_scaling():
    lesson = vars(paste("cql_continuous"))
    exec(
        block("tutorial", "section of cql_continuous").replace("500):", "5):").split("assert")[0],
        lesson,
    )
    trained = lesson["agent"]
    saving, loading = block("tutorial", "torch.save").split("# Later")
    exec(saving, lesson)
    later = vars(paste("cql_continuous"))
    exec(f"#{loading}", later)
    assert later["agent"] is not trained and vars(later["agent"].args) == vars(trained.args)
    assert torch.equal(later["push"], lesson["push"])


def test_the_python_call_gets_the_presets_defaults(monkeypatch):
    monkeypatch.setattr(cql, "main", lambda args: args)
    names = {}
    exec(python_blocks("usage")[0], names)
    assert names["last_evaluation"].hidden_size == 64


@pytest.mark.slow
def test_from_a_csv_to_a_policy_that_beats_the_logged_controller(capsys):
    convert, use = python_blocks("your-data")[:2]
    to_onnx, q_values = block("usage", "onnxruntime"), block("usage", "agent.critics")
    (command,) = re.findall(r"python cql_continuous.py (.*)", read("docs/your-data.md"))
    heater.main("log.csv")
    names = {}
    exec(convert, names)
    cql.main(cql.parse_args([*shlex.split(command), "--total-timesteps", "1500"]))
    out, err = capsys.readouterr()
    assert "[0, 100]" in out and "Hint" not in out and "Warning" not in err

    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")):  # as on Windows
        exec(use + to_onnx, names)
    np.testing.assert_allclose(names["actions"][0], names["action"], rtol=1e-4)
    assert [path.name for path in Path().glob("policy.onnx*")] == ["policy.onnx"]
    exec(q_values, names)
    low_power, high_power = names["q"].tolist()
    assert low_power < high_power < -100  # the tank is cold, and costs are in the hundreds
    cost = heater.mean_cost(lambda obs: names["policy"](torch.tensor(obs).float()[None]).item())
    assert cost < heater.mean_cost(heater.old_controller())


def test_d4rl_below_a_pasted_top_half():
    Path("cache").mkdir()
    rewards = np.full(20, 3234.3 / 5)  # the expert's return, in each episode of five steps
    save(arrays(20, 11, 3, rewards=rewards), "cache/hopper_medium-v2.hdf5")
    lesson = paste("cql_continuous")
    exec(block("usage", "datasets.load"), vars(lesson))
    assert lesson.score == pytest.approx(100) and lesson.env.reset()[0].shape == (11,)
    agent = lesson.CQL(11, 3, lesson.Config(hidden_size=8))
    assert agent.update(lesson.data).isfinite()


def test_writing_an_atari_log(capsys):
    def episode(first, steps):
        numbers = np.arange(first, first + steps)
        return (
            np.ones((steps, 84, 84), "u1") * np.uint8(numbers)[:, None, None],
            numbers % 4,
            numbers,
        )

    exec(block("datasets", "gzip.open"), {"episodes": [episode(10, 2), episode(20, 3)]})
    (command,) = re.findall(r"python cql_atari.py (.*my-log.*)", read("docs/datasets.md"))
    data, stats = cql_atari.load_dataset(cql_atari.parse_args(command.split()), 4, CPU)
    batch = cql_atari.gather(data, data.valid)
    assert batch.obs[:, 2:, 0, 0].tolist() == [[0, 10], [10, 11], [0, 20], [20, 21]]
    assert batch.actions.tolist() == [2, 3, 0, 1] and batch.terminals.tolist() == [0, 1, 0, 0]
    assert stats.mean_return == 2.5 and "Warning" not in capsys.readouterr().err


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

    Path("log.csv").write_text(title + table.to_csv(index=False, **options))
    assert all(f"`{argument}`" in page for argument in arguments)
    exec(convert.replace('"log.csv")', f'"log.csv", {", ".join(arguments)})'), {})
    np.testing.assert_equal(dict(np.load("log.npz")), clean)


def test_the_recipe_for_q_values_scales_a_constant_action_as_training_does():
    actions = np.column_stack([np.linspace(10, 90, 20), np.full(20, 7)])
    log = save(arrays(obs_dim=3, actions=actions), "log.npz")
    run(env_id="none", dataset=log, run_dir="runs/heater")
    names = {"torch": torch}
    exec(block("usage", "agent.critics").replace("[[10.0], [90.0]]", "[[10, 7], [90, 7]]"), names)
    data, _ = load(Path(log))
    assert torch.equal(names["powers"], data.actions[[0, -1]]) and names["q"].isfinite().all()


def test_exporting_the_policy_again_from_the_checkpoint():
    run(run_dir="runs/heater")
    obs = torch.randn(5, 3)
    before = torch.export.load("runs/heater/policy.pt2").module()(obs)
    Path("runs/heater/policy.pt2").unlink()
    exec(block("usage", "torch.export.save"), {})
    assert torch.equal(torch.export.load("runs/heater/policy.pt2").module()(obs), before)


def edited_copy(*edits):
    source = read("cql_continuous.py")
    for old, new in edits:
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    Path("edited.py").write_text(source, encoding="utf-8")
    return import_file("edited.py")


def test_a_copy_evaluates_in_its_own_make_env():
    own = (
        "def make_env(_):\n    return gym.wrappers.TransformReward(gym.make('Pendulum-v1'), bool)\n"
    )
    script = edited_copy(("def main(", f"{own}def main("))
    assert script.main(script.Args(**tiny_settings(cql)))["eval/episodic_return"] == 200


def test_the_recipe_for_cal_ql(monkeypatch):
    def version(diff, sign):
        return "".join(line[1:] for line in diff.splitlines(True) if line[0] in (" ", sign))

    diffs = re.findall(r"```diff\n(.*?)```", read("docs/extending.md"), re.DOTALL)
    script = edited_copy(*((version(diff, "-"), version(diff, "+")) for diff in diffs))
    seen = []
    monkeypatch.setattr(script, "sample", lambda data, _: seen.append(data) or data)

    # An episode of three steps terminates, and then one of two steps is truncated.
    obs = np.array([0, 1, 2, 10, 11])
    log = arrays(5, observations=obs, next_observations=obs + 1, rewards=2 ** np.arange(5))
    log |= {"terminals": obs == 2, "timeouts": obs == 11}
    settings = tiny_settings(cql) | dict(env_id="none", dataset=save(log, "log.npz"), gamma=0.5)
    result = script.main(script.Args(**settings, cal_ql=True))
    assert seen[0].returns.tolist() == [3, 4, 4, 16, 16]
    assert result["losses/clamped"] == 1 and checkpoint()["args"]["cal_ql"]
    with pytest.raises(script.UserError, match="--cql-resample must be off"):
        script.check_settings(script.Args(cal_ql=True, quick=True))

    # With the flag off, the copy trains as the original does.
    script.main(script.Args(**settings | dict(run_dir="off")))
    monkeypatch.setattr(cql, "sample", lambda data, _: data)
    cql.main(cql.Args(**settings | dict(run_dir="original")))
    weights = [checkpoint(name)["agent"]["critics.biases.3"] for name in ("run", "off", "original")]
    assert torch.equal(weights[1], weights[2]) and not torch.equal(weights[0], weights[1])
