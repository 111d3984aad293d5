"""The closed forms and Theorems 3.1 and 3.2 on random MDPs, against NumPy and SciPy."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from random_mdps import GAMMA, A, S, alphas, argmin_q, backup, evaluate, mdps, random_mdp, true_q
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

import cql_tabular as cql


@given(mdps, alphas, st.booleans())
def test_equations_1_and_2_minimise_their_objectives(m, alpha, pointwise):
    q, push = evaluate(m, m.pi, alpha, pointwise), m.pi - (0 if pointwise else m.beta)
    np.testing.assert_allclose(
        q, argmin_q(m, backup(m, q, m.pi), lambda x: alpha * (push * x).sum(1)), atol=1e-4
    )


@given(mdps, alphas, st.sampled_from(["h", "rho"]))
def test_cql_control_minimises_equations_4_and_3(m, alpha, variant):
    q, pi = (x.numpy() for x in cql.cql_control(m.model, alpha, variant))
    prior = pi if variant == "rho" else 1
    best = argmin_q(
        m, backup(m, q, pi), lambda x: alpha * (logsumexp(x, 1, prior) - (m.beta * x).sum(1))
    )
    np.testing.assert_allclose(q, best, atol=1e-4)
    np.testing.assert_allclose(pi, softmax(q, 1))


@given(mdps)
def test_q_iteration_is_the_best_of_all_deterministic_policies(m):
    policies = [np.eye(A)[list(choice)] for choice in np.ndindex(*[A] * S)]
    values = [
        np.linalg.solve(np.eye(S) - GAMMA * np.einsum("sa,sat->st", pi, m.p), (pi * m.r).sum(1))
        for pi in policies
    ]
    np.testing.assert_allclose(cql.q_iteration(m.model)[0].amax(1), np.max(values, 0), atol=1e-8)


@given(mdps, alphas)
def test_theorems_3_1_and_3_2(m, alpha):
    q, q1, q2 = true_q(m, m.pi), evaluate(m, m.pi, alpha, True), evaluate(m, m.pi, alpha)
    v, v1, v2 = ((m.pi * x).sum(1) for x in (q, q1, q2))
    assert (q1 < q).all() and (v1 < v2).all() and (v2 < v).all()
    np.testing.assert_allclose(evaluate(m, m.beta, alpha), true_q(m, m.beta), atol=1e-9)


def test_theorem_3_2_is_not_pointwise():
    transitions, rewards = torch.zeros(1, 2, 1).double(), torch.zeros(1, 2).double()
    policy, behavior = torch.tensor([[[1.0, 0.0]], [[0.5, 0.5]]]).double()
    q = cql.cql_evaluate(transitions, rewards, policy, behavior, gamma=0.9, alpha=1.0)
    assert q.tolist() == [[-1, 1]]  # the truth is 0 for both


@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.parametrize("reward", [-2.0, 3.0])
def test_an_unseen_action_is_worth_the_worst_that_any_episode_could_pay(reward, pointwise):
    """One state that loops, where the policy sometimes takes an action that the data lacks."""
    transitions = torch.ones(1, 2, 1).double()
    rewards = torch.tensor([[reward, 5.0]]).double()
    policy = torch.tensor([[0.5, 0.5]]).double()
    behavior = torch.tensor([[1.0, 0.0]]).double()
    # The worst episode repeats the lowest reward for ever, or else ends at once.
    worst = min(sum(reward * GAMMA**step for step in range(200)), 0)
    penalty = 0.5 if pointwise else -0.5
    seen = 0
    for _ in range(200):
        seen = reward - penalty + GAMMA * (seen + worst) / 2

    q = cql.cql_evaluate(transitions, rewards, policy, behavior, GAMMA, 1.0, pointwise)
    np.testing.assert_allclose(q, [[seen, worst]], atol=1e-9)

    # With no penalty, nothing pushes the unseen action down.
    q = cql.cql_evaluate(transitions, rewards, policy, behavior, GAMMA, 0.0, pointwise)
    assert (q[0, 1] - q[0, 0]).item() == pytest.approx(5 - reward)


def test_the_worst_case_error_inverts_the_two_tail_bounds():
    count, outcomes = 50, 5
    rewards = torch.linspace(-4, 2, S * A * outcomes).double().view(S, A, outcomes)
    counts = torch.full((S, A), count).double()
    counts[0, 0] = 0
    risk = 0.05 / (2 * S * A)
    hoeffding = brentq(lambda x: 2 * np.exp(-2 * count * (x / 6) ** 2) - risk, 0, 6)
    weissman = brentq(lambda x: 2**outcomes * np.exp(-count * x**2 / 2) - risk, 0, 2)
    largest_value = sum(4 * GAMMA**step for step in range(200))
    error = cql.worst_case_error(counts, rewards, GAMMA)
    assert error[0, 0].item() == pytest.approx(largest_value)
    assert error[1, 1].item() == pytest.approx(hoeffding + GAMMA * weissman * largest_value)


@pytest.mark.parametrize(
    "method",
    [
        cql.q_iteration,
        lambda model: cql.cql_control(model, 1.0),
        lambda model: cql.cql_control(model, 30.0, "rho"),
        lambda model: cql.conservative_q(model.rewards, model.behavior, 1.0, 0, model.rewards),
    ],
)
def test_float32_gives_float64s_answer_for_the_same_work(method, monkeypatch):
    double = random_mdp(0).model
    single = cql.Model(*(table.float() for table in double[:3]), GAMMA, double.floor)
    penalty = Mock(wraps=cql.cql_penalty)
    monkeypatch.setattr(cql, "cql_penalty", penalty)
    expected = method(double)
    work = penalty.call_count
    penalty.reset_mock()
    answer = method(single)
    assert penalty.call_count <= 1.2 * work
    assert answer[0].dtype == torch.float32
    torch.testing.assert_close(answer, expected, check_dtype=False, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(("alpha", "converges"), [(0.1, True), (3.0, False)])
def test_the_last_iterates_softmax_serves_only_at_small_alpha(alpha, converges):
    m = random_mdp(0)
    q = np.zeros((S, A))
    for _ in range(300):
        mu = softmax(q, 1)
        q = backup(m, q, mu) - alpha * (mu / m.beta - 1)
    solution, _ = cql.cql_control(m.model, alpha)
    assert np.allclose(q, solution.numpy()) == converges


def sampled(size, count):
    """Problems on one MDP that differ in their data, with each one's greedy policy."""
    for seed in range(count):
        problem = cql.Problem(
            cql.Args("FrozenLake-v1", seed=seed, gamma=0.8, dataset_size=size, behavior_quality=0.3)
        )
        seen_q = cql.q_iteration(problem.data)[0].masked_fill(problem.data.behavior == 0, -1)
        yield problem, cql.greedy(seen_q)


def alpha_needed(problem, pi):
    d = (pi * cql.cql_penalty(pi, problem.data.behavior)).sum(1)
    return ((pi * problem.error).sum(1) / d)[problem.state_weights > 0].max().item()


def test_with_sampling_error_the_bound_holds_at_its_alpha_while_alpha_0_overestimates():
    covered, bounded, naive_error = [], [], []
    for problem, pi in sampled(20_000, 40):
        (true_q, true_v), seen = cql.value(problem.true, pi), problem.state_weights > 0
        data_backup = problem.data.rewards + 0.8 * problem.data.transitions @ true_v
        covered.append(((data_backup - true_q).abs() <= problem.error).all())
        soft = 0.9 * pi + 0.1 * cql.normalize(problem.data.behavior)
        pointwise_alpha = cql.divide(problem.error * problem.data.behavior, soft).max().item()
        q_holds = (
            cql.value(problem.data, soft, pointwise_alpha, True)[0]
            <= cql.value(problem.true, soft)[0]
        )
        v_holds = cql.value(problem.data, pi, alpha_needed(problem, pi))[1] <= true_v
        bounded.append(q_holds[seen].all() and v_holds[seen].all())
        naive_error.append((problem.start @ (cql.value(problem.data, pi)[1] - true_v)).item())
    assert np.mean(covered) >= 0.95 and np.mean(bounded) >= 0.95
    assert np.mean(naive_error) > 2 * np.std(naive_error) / 40**0.5


def test_the_alpha_needed_falls_as_one_over_the_root_of_the_data():
    small, large = (alpha_needed(*next(sampled(size, 1))) for size in (30_000, 3_000_000))
    assert 5 < small / large < 20
