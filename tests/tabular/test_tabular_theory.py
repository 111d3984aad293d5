"""The closed forms and the paper's theorems on random MDPs, against NumPy and SciPy."""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp, softmax

import cql_tabular as cql

S, A, GAMMA = 4, 3, 0.8


def random_mdp(seed):
    """In the paper's letters: transitions p, rewards r, policies pi and beta, state weights d."""
    rng = np.random.default_rng(seed)
    p, r = rng.dirichlet(np.ones(S), (S, A)), rng.normal(size=(S, A))
    pi, beta = rng.dirichlet(np.ones(A), S), 0.9 * rng.dirichlet(np.ones(A), S) + 0.1 / A
    model = cql.Model(*map(torch.tensor, (p, r, beta)), GAMMA, -100.0)
    return SimpleNamespace(
        p=p, r=r, pi=pi, beta=beta, model=model, d=rng.dirichlet(np.full(S, 5)), rng=rng
    )


mdps, alphas = st.integers(0, 10**6).map(random_mdp), st.floats(0.05, 3)


def backup(m, q, pi):
    return m.r + GAMMA * m.p @ (pi * q).sum(1)


def true_q(m, pi):
    q = np.zeros((S, A))
    for _ in range(150):
        q = backup(m, q, pi)
    return q


def evaluate(m, pi, alpha, pointwise=False):
    return cql.cql_evaluate(
        *map(torch.tensor, (m.p, m.r, pi, m.beta)), GAMMA, alpha, pointwise
    ).numpy()


def argmin_q(m, target, penalty):
    def objective(flat):
        q = flat.reshape(S, A)
        return (penalty(q) + (m.beta * (q - target) ** 2).sum(1) / 2).sum()

    return minimize(objective, target.ravel(), jac="3-point", tol=1e-10).x.reshape(S, A)


def d_cql(pi, beta):
    return (pi**2 / beta).sum(-1) - 1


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
        lambda model: cql.penalized_control(model, 1.0),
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


@given(mdps, alphas, st.floats(0, 1))
def test_theorem_3_3(m, alpha, step):
    q, mu = (x.numpy() for x in cql.cql_control(m.model, alpha))
    assert ((mu * q).sum(1) < (mu * true_q(m, mu)).sum(1)).all()
    # Move from the softmax towards a random policy, by no more than the theorem allows.
    allowed = d_cql(mu, m.beta) / (mu / m.beta).max(1)
    distance = abs(m.pi - mu).sum(1) / 2
    share = step * np.minimum(1, allowed / distance)
    pi = mu + share[:, None] * (m.pi - mu)
    assert ((pi * (q - backup(m, q, mu))).sum(1) <= 1e-9).all()


def test_theorem_3_3_fails_for_the_greedy_policy_which_breaks_its_condition():
    bandit = cql.Model(
        torch.zeros(1, 2, 1).double(),
        torch.zeros(1, 2).double(),
        torch.tensor([[0.9, 0.1]]).double(),
        0,
        0,
    )
    q, mu = (x.numpy() for x in cql.cql_control(bandit, 1.0))
    assert q.max() > 0.1  # its true value is 0
    assert d_cql(mu, np.array([0.9, 0.1])) < (mu / [0.9, 0.1]).max() * (1 - mu.max())


@given(mdps, alphas)
def test_theorem_3_4(m, alpha):
    """A backup widens the gap by alpha * D_CQL, so enough alpha outweighs any error in Q."""
    exact, noisy = true_q(m, m.pi), backup(m, m.rng.normal(0, 9, (S, A)), m.pi)

    def gap(q):
        return ((m.beta - m.pi) * q).sum(1)

    def step(alpha):
        return cql.cql_evaluate(*map(torch.tensor, (m.p, noisy, m.pi, m.beta)), 0, alpha).numpy()

    np.testing.assert_allclose(
        gap(step(alpha)) - gap(noisy), alpha * d_cql(m.pi, m.beta), atol=1e-9
    )
    needed = ((gap(exact) - gap(noisy)) / d_cql(m.pi, m.beta)).max()
    assert (gap(step(max(needed, 0) * 1.01 + 0.01)) > gap(exact)).all()
    assert needed <= 0 or (gap(step(0.9 * needed)) < gap(exact)).any()


@given(mdps, alphas)
def test_theorem_3_5(m, alpha):
    def objective(pi):
        visits = np.linalg.solve(np.eye(S) - GAMMA * np.einsum("sa,sat->ts", pi, m.p), m.d)
        return visits @ ((pi * m.r).sum(1) - alpha * d_cql(pi, m.beta))

    assert m.d @ (m.pi * evaluate(m, m.pi, alpha)).sum(1) == pytest.approx(objective(m.pi))
    simplex = dict(
        bounds=[(0, 1)] * (S * A),
        constraints={"type": "eq", "fun": lambda x: x.reshape(S, A).sum(1) - 1},
    )
    numerical = minimize(
        lambda x: -objective(x.reshape(S, A)), m.beta.ravel(), tol=1e-12, **simplex
    )
    assert objective(cql.penalized_control(m.model, alpha)[1].numpy()) == pytest.approx(
        -numerical.fun, abs=1e-6
    )


@given(mdps, alphas)
def test_theorem_3_6_improves_by_the_penalty_in_the_datas_mdp(m, alpha):
    pi = cql.penalized_control(m.model, alpha)[1].numpy()
    visits = np.linalg.solve(np.eye(S) - GAMMA * np.einsum("sa,sat->ts", pi, m.p), m.d)
    gain = m.d @ ((pi * true_q(m, pi)).sum(1) - (m.beta * true_q(m, m.beta)).sum(1))
    assert gain >= alpha * visits @ d_cql(pi, m.beta) > 0


def test_theorem_3_6_needs_its_sampling_error_term():
    gains = []
    for seed in range(12):
        problem = cql.Problem(
            cql.Args(
                "random", seed=seed, cuda=False, gamma=0.8, dataset_size=300, behavior_quality=0.9
            )
        )
        policies = (
            cql.penalized_control(problem.data, 0.01)[1],
            cql.normalize(problem.data.behavior),
        )
        true, data = (
            [problem.start @ cql.value(model, pi)[1] for pi in policies]
            for model in (problem.true, problem.data)
        )
        for pi, actual, estimated in zip(policies, true, data):
            moves = np.einsum("sa,sat->ts", pi.numpy(), problem.data.transitions.numpy())
            visits = np.linalg.solve(np.eye(20) - 0.8 * moves, problem.start.numpy())
            assert abs(actual - estimated).item() <= visits @ (pi * problem.error).sum(1).numpy()
        gains.append(true[0] - true[1])
    assert min(gains) < 0


def linear(m, features, alpha, target=None):
    model = m.model if target is None else m.model._replace(rewards=torch.tensor(target), gamma=0)
    return cql.linear_cql(
        torch.tensor(features), model, torch.tensor(m.pi), torch.tensor(m.d), alpha
    ).numpy()


@given(mdps, alphas)
def test_linear_cql_minimises_equation_2_and_generalises_the_table(m, alpha):
    features = m.rng.normal(size=(S, A, 3))
    q = linear(m, features, alpha)

    def objective(w):
        x = features @ w
        return m.d @ (alpha * (m.pi - m.beta) * x + m.beta * (x - backup(m, q, m.pi)) ** 2 / 2).sum(
            1
        )

    np.testing.assert_allclose(
        q, features @ minimize(objective, np.zeros(3), jac="3-point", tol=1e-10).x, atol=1e-4
    )
    np.testing.assert_allclose(
        linear(m, np.eye(S * A).reshape(S, A, -1), alpha), evaluate(m, m.pi, alpha), atol=1e-7
    )


@given(mdps)
def test_theorem_d_1_with_a_constant_feature(m):
    features = np.dstack([np.ones((S, A)), m.rng.normal(size=(S, A, 3))])
    flat, density, weights = (
        features.reshape(-1, 4),
        np.diag((m.d[:, None] * m.beta).ravel()),
        (m.d[:, None] * m.pi).ravel(),
    )
    project = flat @ np.linalg.inv(flat.T @ density @ flat) @ flat.T @ density
    drop = weights @ project @ (m.pi / m.beta - 1).ravel()
    needed = weights @ (project @ m.r.ravel() - m.r.ravel()) / drop
    assert (
        drop > 0 and weights @ (linear(m, features, max(needed, 0) + 0.01, m.r) - m.r).ravel() < 0
    )
    assert needed <= 0 or weights @ (linear(m, features, 0.9 * needed, m.r) - m.r).ravel() > 0


def test_theorem_d_1s_penalty_can_be_negative_at_a_state_and_without_a_constant_on_average():
    at_a_state, on_average = [], []
    for m in map(random_mdp, range(30)):
        features, zero = m.rng.normal(size=(S, A, 2)), np.zeros((S, A))
        at_a_state.append((m.pi * linear(m, np.dstack([zero + 1, features]), 1, zero)).sum(1).max())
        on_average.append(m.d @ (m.pi * linear(m, features, 1, zero)).sum(1))
    assert max(at_a_state) > 0 and max(on_average) > 0


@given(mdps, alphas)
def test_theorem_d_3(m, alpha):
    """Pushing Q up under any nu but beta overestimates the policy halfway between the two."""
    pi = (m.pi + m.beta) / 2
    for nu, overestimates in [(m.pi, True), (m.beta, False)]:
        q = argmin_q(m, m.r, lambda x, nu=nu: alpha * ((pi - nu) * x).sum(1))
        assert (((pi * (q - m.r)).sum(1) > 0) == overestimates).all()


@pytest.mark.parametrize("alpha", [100.0, 1000.0])
def test_at_a_large_alpha_cql_h_gives_up_its_whole_gain_and_theorem_3_5_half(alpha):
    # Moving epsilon / 2 of probability to the better action gains epsilon, and D_CQL is epsilon^2.
    rewards = torch.tensor([[1.0, -1.0]]).double()
    model = cql.Model(torch.zeros(1, 2, 1).double(), rewards, 0 * rewards + 0.5, 0.9, floor=-10.0)
    for solve, shift, reduction in [(cql.cql_control, 1, 1), (cql.penalized_control, 1 / 2, 1 / 4)]:
        q, policy = solve(model, alpha)
        gain = (policy * rewards).sum()
        assert alpha * gain == pytest.approx(shift, rel=0.03)
        assert alpha * (gain - (policy * q).sum()) == pytest.approx(reduction, rel=0.03)
