"""Small random MDPs, and slow but plain ways to solve them with NumPy and SciPy."""

from types import SimpleNamespace

import numpy as np
import torch
from hypothesis import strategies as st
from scipy.optimize import minimize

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
