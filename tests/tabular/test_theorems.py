"""The paper's Theorems 3.3 to D.3, checked on random MDPs, with the counterexamples that we found.

`m` is an MDP with transitions p, rewards r, a policy pi, a behaviour policy beta and a start
distribution d. The last test breaks the algorithm, to show that each check can fail.
"""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from random_mdps import (
    GAMMA,
    A,
    S,
    alphas,
    argmin_q,
    backup,
    d_cql,
    evaluate,
    mdps,
    random_mdp,
    true_q,
)
from scipy.optimize import minimize

import cql_tabular as cql

# --- Two solvers that only these theorems need ---


def penalized_control(model, alpha):
    """Find the policy whose conservative value is highest, which is the one in Theorem 3.5."""
    beta = model.behavior

    def improve(target, last_q):
        # In each state, maximise sum pi * target - alpha * sum (pi - beta)^2 / beta. The answer
        # is pi = beta * max(0, target - level) / (2 alpha), at the level where that sums to 1.
        # Find the level that keeping the best 1, 2, ... actions would need; the highest is right.
        ranked, order = target.sort(dim=1, descending=True)
        weights = beta.gather(1, order)
        levels = ((weights * ranked).cumsum(dim=1) - 2 * alpha) / weights.cumsum(dim=1)
        level = levels.amax(dim=1, keepdim=True)
        policy = cql.normalize(beta * (target - level).clamp(min=0))
        return target - alpha * cql.cql_penalty(policy, beta), policy

    return cql.iterate(cql.pessimistic(model), improve)


def linear_cql(features, model, policy, state_weights, alpha):
    """Compute the fixed point of Equation 2 when Q = features [S, A, F] @ w (Theorem D.1)."""
    next_features = model.transitions @ (policy[:, :, None] * features).sum(dim=1)  # [S, A, F]
    density = state_weights[:, None] * model.behavior  # each pair's share of the data
    push = state_weights[:, None] * (policy - model.behavior)
    # Setting the gradient to zero gives: matrix @ w = vector.
    differences = features - model.gamma * next_features
    matrix = torch.einsum("sa,saf,sag->fg", density, features, differences)
    vector = torch.einsum("sa,saf->f", density * model.rewards - alpha * push, features)
    return features @ (matrix.pinverse() @ vector)


# --- The theorems, in the paper's order ---


@given(mdps, alphas, st.floats(0, 1))
def test_theorem_3_3(m, alpha, step):
    """CQL(H)'s backup underestimates its softmax policy, and any policy close to that."""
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
    """The best policy under Equation 2 maximises its return minus alpha times its sum of D_CQL."""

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
    assert objective(penalized_control(m.model, alpha)[1].numpy()) == pytest.approx(
        -numerical.fun, abs=1e-6
    )


@given(mdps, alphas)
def test_theorem_3_6_improves_by_the_penalty_in_the_datas_mdp(m, alpha):
    """That policy beats the behaviour policy by alpha times its discounted sum of D_CQL."""
    pi = penalized_control(m.model, alpha)[1].numpy()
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
            penalized_control(problem.data, 0.01)[1],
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
    return linear_cql(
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
    """With linear features, a backup is too low on average once alpha outweighs the fit's error."""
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
        ours = cql.cql_penalty(*map(torch.tensor, (pi - nu + m.beta, m.beta))).numpy()
        np.testing.assert_allclose(q, m.r - alpha * ours, atol=1e-4)
        assert (((pi * (q - m.r)).sum(1) > 0) == overestimates).all()


@pytest.mark.parametrize("alpha", [100.0, 1000.0])
def test_at_a_large_alpha_cql_h_gives_up_its_whole_gain_and_theorem_3_5_half(alpha):
    # Moving epsilon / 2 of probability to the better action gains epsilon, and D_CQL is epsilon^2.
    rewards = torch.tensor([[1.0, -1.0]]).double()
    model = cql.Model(torch.zeros(1, 2, 1).double(), rewards, 0 * rewards + 0.5, 0.9, floor=-10.0)
    for solve, shift, reduction in [(cql.cql_control, 1, 1), (penalized_control, 1 / 2, 1 / 4)]:
        q, policy = solve(model, alpha)
        gain = (policy * rewards).sum()
        assert alpha * gain == pytest.approx(shift, rel=0.03)
        assert alpha * (gain - (policy * q).sum()) == pytest.approx(reduction, rel=0.03)


def negate_the_penalty(patch):
    patch.setattr(cql, "cql_penalty", lambda *given, real=cql.cql_penalty: -real(*given))


def remove_the_solvers_penalty(patch):
    patch.setattr(cql, "conservative_q", lambda target, *_, guess: target + 0.01)


def weaken(name):
    def spoil(patch):
        real = globals()[name]
        patch.setitem(globals(), name, lambda *given: real(*given[:-1], given[-1] / 20))

    return spoil


@pytest.mark.parametrize(
    ("check", "others", "spoil"),
    [
        (test_theorem_3_3, [3.0, 0.5], remove_the_solvers_penalty),
        (test_theorem_3_4, [3.0], negate_the_penalty),
        (test_theorem_3_5, [3.0], weaken("penalized_control")),
        (
            test_theorem_3_6_improves_by_the_penalty_in_the_datas_mdp,
            [3.0],
            weaken("penalized_control"),
        ),
        (test_theorem_d_1_with_a_constant_feature, [], weaken("linear_cql")),
        (test_theorem_d_3, [3.0], negate_the_penalty),
    ],
)
def test_each_check_fails_when_the_algorithm_is_broken(check, others, spoil, monkeypatch):
    spoil(monkeypatch)
    with pytest.raises(AssertionError):
        for seed in range(10):
            check.hypothesis.inner_test(random_mdp(seed), *others)
