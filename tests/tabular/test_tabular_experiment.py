"""The experiment of cql_tabular.py: its datasets, its report and its figure."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT
from matplotlib.figure import Figure

import cql_tabular as cql

TAXI = max(name for name in gym.registry if name.startswith("Taxi-"))


@pytest.mark.slow
def test_the_command_line_of_a_lone_copy_teaches_what_the_tutorial_says():
    command = [sys.executable, shutil.copy(ROOT / "cql_tabular.py", "."), "--run-dir", "run"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "figure.png" in done.stdout and Path("run/figure.png").read_bytes()[1:4] == b"PNG"
    results = json.loads(Path("run/run.json").read_text())

    # Each cure helps, but only the penalty ends the overestimation at the start.
    order = ["Behaviour cloning", "Q-iteration", cql.WORST_CASE, "CQL(H)"]
    true = [np.array(results["datasets"][name]["true"]) for name in order]
    estimated = [np.array(results["datasets"][name]["estimated"]) for name in order]
    assert np.shape(true) == (4, 20) and (np.diff(np.median(true, axis=1)) > 5).all()
    assert (estimated[2] > true[2]).sum() > 15 and (estimated[3] < true[3]).all()

    # Elsewhere CQL(H) is no lower bound. For its policy held fixed, Equation 1 is one everywhere.
    shares = {name: row["states_overestimated"] for name, row in results["datasets"].items()}
    assert shares["Q-iteration"] == 1 and 0.5 < shares["CQL(H)"] < shares[cql.WORST_CASE]
    assert shares["CQL(H)'s policy, Eq. 1"] == 0
    held = [shares[f"CQL(H)'s policy, Eq. 2, {factor} x alpha"] for factor in (3, 10, 100)]
    assert shares["CQL(H)"] > held[0] > held[1] > 0.01 > held[2]
    assert f"too high in {shares['CQL(H)']:.0%} of states" in done.stdout
    lines = done.stdout.splitlines()
    tutorial = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8").splitlines()
    assert len(lines) <= 30 and set(lines[3:-1]) <= set(tutorial)

    assert {row["verdict"] for row in results["guarantees"].values()} == {"holds"}
    refused = subprocess.run([*command, "--gamma", "2"], capture_output=True, text=True)
    assert refused.returncode and refused.stderr == "Error: --gamma must be from 0 to 1, not 2.0.\n"


def test_a_slow_cql_rho_does_not_cost_the_rest_of_the_report(monkeypatch, capsys):
    def control(model, alpha, variant="h", real=cql.cql_control):
        cql.require(variant == "h", "Q did not converge.")  # as CQL(rho) at alpha 1,000
        return real(model, alpha)

    monkeypatch.setattr(cql, "cql_control", control)
    results = cql.main(cql.Args(env_id="random", gamma=0.5, num_datasets=1))
    assert "CQL(rho) did not converge" in capsys.readouterr().out
    assert "CQL(H)" in results["returns"] and "CQL(rho)" not in results["returns"]


def errors_by_iteration(problem, q, policy):
    """Estimated minus true V, in NumPy, and NaN in the states that the data lacks."""
    transitions, rewards = (table.numpy() for table in problem.true[:2])
    policy = policy.numpy()
    true_v = np.zeros(len(policy))
    for _ in range(600):
        true_v = (policy * (rewards + problem.true.gamma * transitions @ true_v)).sum(axis=1)
    errors = (policy * q.numpy()).sum(axis=1) - true_v
    return np.where(problem.data.behavior.any(dim=1), errors, np.nan)


@pytest.mark.slow
def test_the_shares_and_the_maps_count_each_datasets_own_states(monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: figures.append(figure))
    args = cql.Args(dataset_size=150, num_datasets=3, gamma=0.8, cuda=False)
    results = cql.main(args)

    errors = []
    for seed in (1, 2, 3):
        problem = cql.Problem(replace(args, seed=seed))
        errors.append(errors_by_iteration(problem, *cql.cql_control(problem.data, 10.0)))
    assert len({np.isnan(each).sum() for each in errors}) > 1
    shares = [np.mean(each[~np.isnan(each)] > 0) for each in errors]
    assert 0 < np.mean(shares) < 1
    assert results["returns"]["CQL(H)"]["states_overestimated"] == pytest.approx(shares[0])
    assert results["datasets"]["CQL(H)"]["states_overestimated"] == pytest.approx(np.mean(shares))
    # Q-iteration also overestimates the states without data, which must not count.
    assert results["datasets"]["Q-iteration"]["states_overestimated"] <= 1

    drawn = figures[0].axes[3].images[0].get_array().flatten()
    expected = np.ma.masked_invalid(errors).mean(axis=0)
    np.testing.assert_allclose(drawn.filled(np.nan), expected.filled(np.nan), atol=1e-6)


def test_the_maps_show_a_lower_bound_beside_an_estimate_that_is_not_one():
    args = cql.Args(seed=2, num_datasets=1, cuda=False)
    problem = cql.Problem(args)
    figure = cql.draw(problem, cql.compare(problem, args), [], args.env_id)
    learned, pointwise = (axes.images[0] for axes in figure.axes[3:5])
    assert learned.get_array().min() < 0 < learned.get_array().max()
    assert pointwise.get_array().max() < 0

    # Beside errors of hundreds, one of 1 is still plainly red or blue.
    for error in (-200, -1, 1, 200):
        red, _, blue, _ = learned.to_rgba(error)
        assert np.sign(error) * (red - blue) > 0.15


def test_more_alpha_makes_a_learned_policy_retreat_but_more_data_gives_a_bound():
    problem = cql.Problem(cql.Args(seed=2, cuda=False))
    behavior = problem.data.behavior
    penalties = []
    for alpha in (100.0, 1000.0):
        q, policy = cql.cql_control(problem.data, alpha)
        d_cql = ((policy - behavior) ** 2 / behavior).nan_to_num(posinf=0).sum(dim=1)
        penalties.append(alpha * problem.state_weights @ d_cql)
        assert np.nanmax(errors_by_iteration(problem, q, policy)) > 1
    assert penalties[1] < penalties[0] / 5

    problem = cql.Problem(cql.Args(seed=2, dataset_size=200_000, cuda=False))
    assert np.nanmax(errors_by_iteration(problem, *cql.cql_control(problem.data, 10.0))) < 0


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_least_alpha_is_just_enough(seed, pointwise):
    problem = cql.Problem(cql.Args(seed=seed))
    _, policy = cql.cql_control(problem.data, problem.alpha)

    def is_lower_bound(alpha):
        q, v = cql.value(problem.data, policy, alpha, pointwise)
        true_q, true_v = cql.value(problem.true, policy)
        slack = true_q - q if pointwise else true_v - v
        return slack[problem.state_weights > 0].min() > -1e-9

    alphas = cql.alphas_needed(problem, policy, pointwise)
    assert alphas.least <= alphas.actual < alphas.worst_case
    assert is_lower_bound(1.001 * alphas.least) and not is_lower_bound(0.999 * alphas.least)


def test_the_method_labelled_alpha_0_is_the_limit_of_cql_h():
    args = cql.Args("FrozenLake-v1", gamma=0.7, dataset_size=100, num_datasets=1)
    problem = cql.Problem(args)
    assert (problem.data.behavior[problem.state_weights > 0] == 0).any()
    nearly = problem.values(*cql.cql_control(problem.data, 1e-12))
    torch.testing.assert_close(cql.compare(problem, args).values[cql.SOFTMAX][0], nearly)


@pytest.mark.parametrize(
    "env_id", ["FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", TAXI, "random"]
)
@pytest.mark.parametrize(
    "settings", [{"exact": True}, {"dataset_size": 200}, {"dataset_size": 1, "cql_alpha": 0.0}]
)
@pytest.mark.slow
def test_no_guarantee_fails_where_its_conditions_are_met(env_id, settings):
    problem = cql.Problem(cql.Args(env_id, gamma=0.7, **settings))
    _, policy = cql.cql_control(problem.data, problem.alpha)
    for claim, margin, applies in cql.lower_bounds(problem, policy):
        assert margin.isfinite() and (margin > -1e-7 or not applies), claim
        assert applies or not settings.get("exact")


def test_the_softmax_baseline_reaches_its_fixed_point_where_whole_steps_would_oscillate():
    data = cql.Problem(cql.Args("random", seed=2, cuda=False)).data
    q, policy = cql.softmax_q_iteration(data)
    torch.testing.assert_close(cql.backup(cql.pessimistic(data), q, policy), q)


def test_an_episode_ends_at_a_terminal_state():
    problem = cql.Problem(cql.Args("CliffWalking-v1", exact=True))
    best = problem.values(*cql.q_iteration(problem.true))[1] @ problem.start
    assert best.item() == pytest.approx(-(1 - 0.95**13) / 0.05)


def test_the_model_predicts_the_environments_own_returns():
    problem = cql.Problem(cql.Args(exact=True, gamma=0.7))
    env, rng, returns = gym.make("CliffWalkingSlippery-v1").unwrapped, np.random.default_rng(0), []
    for seed in range(600):
        state, total = env.reset(seed=seed)[0], 0
        for step in range(20):
            state, reward, *_ = env.step(rng.choice(4, p=problem.true.behavior[state].cpu()))
            total += 0.7**step * reward
        returns.append(total)
    predicted = problem.start @ cql.value(problem.true, problem.true.behavior)[1]
    assert predicted.item() == pytest.approx(np.mean(returns), abs=3 * np.std(returns) / 600**0.5)


def test_the_empirical_model_approaches_the_true_one():
    problem = cql.Problem(cql.Args("random", dataset_size=2_000_000))
    torch.testing.assert_close(problem.data[:3], problem.true[:3], atol=0.15, rtol=0)
    torch.testing.assert_close(
        problem.data.transitions, problem.true.transitions, atol=0.04, rtol=0
    )


def test_the_floor_is_zero_where_every_reward_is_positive():
    assert cql.Problem(cql.Args("random", gamma=0.5)).data.floor == 0


def test_unseen_pairs_get_the_worst_value_and_cql_never_takes_them():
    problem = cql.Problem(cql.Args(dataset_size=300, gamma=0.9))
    unseen, visited = problem.data.behavior == 0, problem.state_weights > 0
    assert unseen[visited].any() and not cql.q_iteration(problem.data)[0][unseen].any()
    q, policy = cql.cql_control(problem.data, 1.0)
    np.testing.assert_allclose(q[unseen].cpu(), -100 / 0.1)
    assert not (policy * unseen)[visited].any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env_id": "CartPole-v1"}, "no transition table"),
        ({"env_id": "FrozenLak-v1"}, "FrozenLake"),
        ({"env_id": "a:b:c"}, "--env-id a:b:c"),
        ({"gamma": 1.0}, "--gamma"),
        ({"cql_alpha": float("nan")}, "--cql-alpha"),
        ({"behavior_quality": 2.0}, "--behavior-quality"),
        ({"dataset_size": 0}, "--dataset-size"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(cql.UserError, match=message):
        cql.main(cql.Args(**settings))


def test_the_printed_comparison_counts_wins_and_overestimates(capsys):
    def values(estimated, true):  # of one state, on each of five datasets
        return torch.tensor([estimated, true], dtype=torch.float64).T[:, :, None]

    methods = dict.fromkeys(cql.LABELS, values([0, 0, 0, 0, 0], [1, 1, 1, 1, 1]))
    methods["CQL(H)"] = values([0, 0, 0, 0, 9], [5, 5, 5, 5, 5])
    methods["Q-iteration"] = values([9, 9, 0, 9, 9], [6, 7, 8, 5, 1])
    bounds = [cql.Bound(True, 2.0, True), cql.Bound(False, None, False)]
    bounds += [cql.Bound(True, 4.0, True), cql.Bound(True, 3.0, False), cql.Bound(False, 40, True)]
    comparison = cql.Comparison(methods, torch.full((5, 1), True), {cql.THEOREM_2: bounds})
    returns = cql.summarize_returns(comparison, torch.ones(1).double())
    cql.print_returns(returns)
    cql.print_bounds(comparison.bounds, alpha=7.0)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "Q-iteration 9 6 3 of 5 4 of 5 80%" in lines and "CQL(H) 0 5 1 of 5 20%" in lines
    assert lines[-3:] == [
        "On V, with CQL's penalty (Theorem 3.2) 7, as in this run 3 of 5",
        "with as much alpha as the theorem needs each dataset's own (median 3.5) 3 of 4",
        "On 1 of the datasets, no alpha is enough for it.",
    ]
    numbers = re.findall(r"\d+", " ".join(cql.conclusions(returns)))
    assert numbers == ["9", "6", "0", "5", "6", "4", "5", "20"]


def test_each_bound_is_checked_at_the_alpha_that_is_printed_beside_it():
    args = cql.Args(num_datasets=1, cuda=False)
    results = cql.main(args)
    assert results.keys() >= {"args", "returns", "guarantees", "alphas", "datasets"}
    (bound,) = results["bounds"][cql.THEOREM_2]
    problem = cql.Problem(args)
    _, policy = cql.cql_control(problem.data, 10.0)
    for alpha, verdict in [(10.0, bound["holds"]), (bound["asked_alpha"], bound["holds_if_asked"])]:
        q, _ = cql.value(problem.data, policy, alpha)
        assert verdict == (np.nanmax(errors_by_iteration(problem, q, policy)) < 0) == (alpha > 10)


def test_every_claim_holds_and_fails_if_the_penalty_is_broken(monkeypatch):
    problem = cql.Problem(cql.Args(cuda=False))
    methods = {"CQL(H)": cql.cql_control(problem.data, problem.alpha)}

    def verdicts():
        return [row["verdict"] for row in cql.study_guarantees(problem, methods).values()]

    assert verdicts() == ["holds"] * 5
    monkeypatch.setattr(cql, "cql_penalty", lambda *given, real=cql.cql_penalty: -real(*given))
    assert verdicts() == ["fails"] * 5


def test_numpys_numbers_and_a_path_are_accepted():
    settings = dict(gamma=np.float32(0.5), num_datasets=np.int64(1), run_dir=Path("run"))
    assert cql.main(cql.Args("random", **settings)) == json.loads(Path("run/run.json").read_text())
