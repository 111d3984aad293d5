"""Every row of the table of theorems must say "fails" when the algorithm is broken."""

import functools
from types import SimpleNamespace

import pytest
import torch

import cql_tabular as cql


@functools.cache
def solved():
    """The problem that `python cql_tabular.py` prints, and its correct solutions."""
    problem = cql.Problem(cql.Args(cuda=False))
    return problem, cql.solve(problem)


def negate_the_penalty(patch, problem, methods):
    penalty = cql.cql_penalty
    patch.setattr(cql, "cql_penalty", lambda *given: -penalty(*given))


def remove_the_penalty(patch, problem, methods):
    patch.setattr(cql, "cql_penalty", lambda mu, *_: 0 * mu)


def remove_the_solvers_penalty(patch, problem, methods):
    patch.setattr(cql, "conservative_q", lambda target, *_, guess: target)
    methods["CQL(H)"] = cql.cql_control(problem.data, problem.alpha)


def swap_equations_1_and_2(patch, problem, methods):
    penalty = cql.cql_penalty
    patch.setattr(cql, "cql_penalty", lambda mu, beta, pointwise: penalty(mu, beta, not pointwise))
    patch.setattr(cql, "appendix_d", lambda *_: [])  # it calls the penalty in another way


def let_the_solver_raise_q(patch, problem, methods):
    solver = cql.conservative_q
    patch.setattr(cql, "conservative_q", lambda *given, guess: solver(*given, guess) + 0.2)
    methods["CQL(H)"] = cql.cql_control(problem.data, problem.alpha)


def add_1000_to_q(patch, problem, methods):
    q, policy = methods["CQL(H)"]
    methods["CQL(H)"] = q + 1000, policy


def optimise_the_negated_rewards(patch, problem, methods):
    negated = problem.data._replace(rewards=-problem.data.rewards)
    methods["Theorem 3.5's objective"] = cql.penalized_control(negated, problem.alpha)


def optimise_without_the_penalty(patch, problem, methods):
    methods["Theorem 3.5's objective"] = cql.q_iteration(cql.pessimistic(problem.data))


def halve_linear_cqls_penalty(patch, problem, methods):
    linear_cql = cql.linear_cql
    patch.setattr(cql, "linear_cql", lambda *given: linear_cql(*given[:-1], given[-1] / 2))


BREAKS = {  # each row, by the start of its text
    "3.1  Equation 1's Q is below": [negate_the_penalty],
    "3.1  ... and below the true Q": [negate_the_penalty, remove_the_penalty],
    "3.2  Equation 2's V is below": [negate_the_penalty],
    "3.2  ... and below the true V": [negate_the_penalty, remove_the_penalty],
    "3.2  ... and tighter": [swap_equations_1_and_2],
    "3.3": [let_the_solver_raise_q, add_1000_to_q],
    "3.4": [remove_the_solvers_penalty],
    "3.5": [optimise_the_negated_rewards, optimise_without_the_penalty],
    "3.6": [optimise_the_negated_rewards],
    "D.1": [halve_linear_cqls_penalty],
    "D.3": [remove_the_penalty, negate_the_penalty],
}


def verdict_of(row, problem, methods):
    verdicts = cql.report_guarantees(problem, methods)
    (verdict,) = (each["verdict"] for text, each in verdicts.items() if text.startswith(row))
    return verdict


def test_every_printed_row_holds_and_has_a_way_to_break_it():
    assert len(cql.report_guarantees(*solved())) == len(BREAKS)
    assert {verdict_of(row, *solved()) for row in BREAKS} == {"holds"}


@pytest.mark.parametrize(
    ("row", "spoil"), [(row, spoil) for row in BREAKS for spoil in BREAKS[row]]
)
def test_a_broken_algorithm_fails(row, spoil, monkeypatch):
    problem, methods = solved()
    methods = dict(methods)
    spoil(monkeypatch, problem, methods)
    assert verdict_of(row, problem, methods) == "fails"


def test_theorem_3_6_asks_for_more_than_merely_beating_cloning(monkeypatch):
    problem = cql.Problem(cql.Args(cql_alpha=100.0, cuda=False))
    _, correct = solved()
    methods = dict(correct)
    optimise_without_the_penalty(monkeypatch, problem, methods)
    returns = cql.report_returns(problem, methods)
    assert returns["Theorem 3.5's objective"]["true"] > returns["Behaviour cloning"]["true"]
    assert verdict_of("3.6", problem, methods) == "fails"


def test_theorem_3_6s_margin_is_its_closed_form_on_one_state():
    # With rewards of 1 and -1 and an even behaviour policy, the best policy moves by 1 / (4 alpha).
    # It gains 1 / (2 alpha), of which the theorem promises alpha * D_CQL = 1 / (4 alpha).
    rewards = torch.tensor([[1.0, -1.0]]).double()
    model = cql.Model(torch.zeros(1, 2, 1).double(), rewards, 0 * rewards + 0.5, 0.9, floor=-10.0)
    problem = SimpleNamespace(data=model, alpha=2.0, start=torch.ones(1).double())
    methods = cql.baselines(model) | {"Theorem 3.5's objective": cql.penalized_control(model, 2.0)}
    _, claim = cql.improvement(problem, methods)
    assert claim.margin == pytest.approx(1 / 4 - 1 / 8)
