# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "gymnasium>=1.2", "matplotlib>=3.9", "psutil>=5.9", "torch>=2.11", "tyro>=1.0.17",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) on a table, solved exactly.

Offline reinforcement learning trains on a fixed dataset. There, the max in Q-iteration picks
actions that were never tried, or that were tried a few times and happened to go well. CQL pushes Q
down under mu, the policy being learned, and up under beta, the behaviour policy behind the dataset:

    min_Q  alpha (E_mu Q - E_beta Q) + 1/2 E_beta (Q - target)^2        Equation 2 of the paper
    Q = target - alpha (mu / beta - 1)                                  its solution

S is the number of states, A is the number of actions, and a "pair" is a state with an action.
The file has four parts. The first needs only torch, so you can copy it as it is.

1. Q-iteration and CQL, from `backup` to `cql_control`, and then its solver. Read this part first.
2. The checks of Theorems 3.1 and 3.2, which say that CQL gives a lower bound.
3. The experiment, which draws datasets and compares the methods on them.
4. An appendix: reading an environment's table, the report and the figure.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Model(NamedTuple):
    """An MDP as estimated from a dataset. The entries of a pair that it lacks are zero."""

    transitions: Tensor  # [S, A, S]; a row sums to 1, less the chance that the episode ends
    rewards: Tensor  # [S, A]
    behavior: Tensor  # [S, A], beta: the probability that the dataset takes each action
    gamma: float
    floor: float  # the lowest value that any policy can have


Solution = tuple[Tensor, Tensor]  # Q [S, A], and a policy [S, A]


def backup(model: Model, q: Tensor, policy: Tensor) -> Tensor:
    """Compute the Bellman target [S, A]: the reward, plus the next state's discounted value."""
    v = (policy * q).sum(dim=1)  # [S]
    return model.rewards + model.gamma * (model.transitions @ v)


def iterate(model: Model, improve: Callable[[Tensor, Tensor], Solution]) -> Solution:
    """Alternate the backup with `improve(target, last Q)` until Q converges."""
    # Work in float64. In float32, rounding alone would keep Q moving.
    dtype = model.rewards.dtype
    model = model._replace(transitions=model.transitions.double(), rewards=model.rewards.double())
    q = torch.zeros_like(model.rewards)
    policy = torch.zeros_like(model.rewards)
    for _ in range(math.ceil(500 / (1 - model.gamma))):
        last_q = q
        q, policy = improve(backup(model, q, policy), last_q)
        if (q - last_q).abs().max() <= 1e-11 * (1 + q.abs().max()):
            return q.to(dtype), policy.to(dtype)
    raise UserError("Q did not converge, as can happen with a softmax. Try another alpha.")


def q_iteration(model: Model) -> Solution:
    """Run plain offline Q-learning, which gives a value of 0 to any pair that the dataset lacks."""

    def improve(target: Tensor, last_q: Tensor) -> Solution:
        return target, greedy(target)

    return iterate(model, improve)


def greedy(q: Tensor) -> Tensor:
    """Return the policy that takes each state's best action, or the first of several that tie."""
    # Values that differ only by rounding count as tied, so that every CPU picks the same action.
    is_best = q.isclose(q.amax(dim=1, keepdim=True), rtol=1e-12, atol=0)
    best = is_best.int().argmax(dim=1, keepdim=True)
    return torch.zeros_like(q).scatter(1, best, 1.0)


def pessimistic(model: Model) -> Model:
    """Give the lowest possible value to every action that the dataset never tried.

    CQL does this at any alpha above 0. An unseen pair has no Bellman error to resist the penalty,
    which would drive its Q down without limit. We stop at the model's floor.
    """
    unseen = model.behavior == 0
    rewards = model.rewards.masked_fill(unseen, model.floor)
    transitions = model.transitions.masked_fill(unseen[:, :, None], 0)
    return model._replace(rewards=rewards, transitions=transitions)


def cql_penalty(mu: Tensor, behavior: Tensor, pointwise: bool = False) -> Tensor:
    """Compute how far CQL lowers Q [S, A] for each unit of alpha, which is mu / beta - 1.

    It is large for an action that mu often takes and the dataset rarely does.
    """
    if pointwise:
        return divide(mu, behavior)  # Equation 1, which only pushes down
    return divide(mu - behavior, behavior)  # Equation 2, which also pushes up under beta


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, but give zero where the denominator is zero, which is where there is no data."""
    return torch.where(denominator > 0, numerator / denominator, 0)


def value(
    model: Model, policy: Tensor, alpha: float = 0.0, pointwise: bool = False
) -> tuple[Tensor, Tensor]:
    """Evaluate a policy with CQL, for Q [S, A] and V [S]. Alpha 0 gives ordinary evaluation."""
    if alpha > 0:
        model = pessimistic(model)
    # The penalty is paid at every backup, so it acts as a change of reward.
    rewards = model.rewards - alpha * cql_penalty(policy, model.behavior, pointwise)
    # V = r + gamma P V is linear in V, so solve it directly.
    r = (policy * rewards).sum(dim=1)  # [S]
    p = torch.einsum("sa,sat->st", policy, model.transitions)  # [S, S]
    identity = torch.eye(len(p), dtype=p.dtype, device=p.device)
    v = torch.linalg.solve(identity - model.gamma * p, r)
    q = rewards + model.gamma * (model.transitions @ v)
    return q, v


def cql_control(model: Model, alpha: float, variant: str = "h") -> Solution:
    """Learn a policy, while pushing down whatever looks best (Equations 3 and 4).

    In CQL(H), named for entropy, mu = softmax(Q). CQL(rho) also weights mu by a prior over
    actions, rho, which is the previous policy.
    """
    if variant not in ("h", "rho"):
        raise ValueError(f"variant must be h or rho, not {variant!r}")
    mask = torch.zeros_like(model.rewards)
    if alpha > 0:
        model = pessimistic(model)
        mask = unseen_mask(model)

    def improve(target: Tensor, last_q: Tensor) -> Solution:
        # The previous policy is softmax(last_q), so last_q is its log, up to a constant.
        log_prior = mask + last_q if variant == "rho" else mask
        q = conservative_q(target, model.behavior, alpha, log_prior, guess=last_q)
        policy = (q + mask).softmax(dim=1)  # in CQL(H), this is mu itself
        return q, policy

    return iterate(model, improve)


def unseen_mask(model: Model) -> Tensor:
    """Return what to add to Q [S, A] so that a softmax never picks an action with no data."""
    has_data = model.behavior.any(dim=1, keepdim=True)  # a state with none keeps all its actions
    mask = torch.zeros_like(model.rewards)
    mask[has_data & (model.behavior == 0)] = -math.inf
    return mask


# --- That is CQL. What follows is its solver, and a shorter way to evaluate a policy. ---


def conservative_q(
    target: Tensor, behavior: Tensor, alpha: float, log_prior: Tensor, guess: Tensor
) -> Tensor:
    """Solve Q = target - alpha * penalty(mu), where mu = softmax(Q + log_prior) depends on Q.

    This uses Newton's method, since using the last Q's softmax converges only at small alpha.
    """

    def residual_at(q: Tensor) -> Tensor:
        mu = (q + log_prior).softmax(dim=1)
        return q - target + alpha * cql_penalty(mu, behavior)

    q = guess.double()  # float32 could not reach the tolerance
    residual = residual_at(q)
    tolerance = 1e-12 * (1 + alpha + target.abs().max())
    identity = torch.eye(q.shape[1], dtype=q.dtype, device=q.device)
    for _ in range(100):
        if residual.abs().max() < tolerance:
            break
        mu = (q + log_prior).softmax(dim=1)
        # d residual / d Q, which is [S, A, A].
        jacobian = identity + alpha * divide(mu, behavior)[:, :, None] * (identity - mu[:, None])
        step = torch.linalg.solve(jacobian, residual)  # [S, A]
        # Shorten the step in each state where it would overshoot.
        allowed = residual.norm(dim=1).clamp(min=tolerance)
        for _ in range(30):
            residual = residual_at(q - step)
            overshoots = residual.norm(dim=1) > allowed
            if not overshoots.any():
                break
            step[overshoots] /= 2
        q = q - step
    return q.to(target.dtype)


def cql_evaluate(
    transitions: Tensor,
    rewards: Tensor,
    policy: Tensor,
    behavior: Tensor,
    gamma: float,
    alpha: float,
    pointwise: bool = False,
) -> Tensor:
    """Compute the fixed point Q [S, A] of Equation 2, or of Equation 1 when `pointwise`."""
    floor = min(rewards.min().item(), 0) / (1 - gamma)
    model = Model(transitions, rewards, behavior, gamma, floor)
    q, _ = value(model, policy, alpha, pointwise)
    return q


def normalize(weights: Tensor) -> Tensor:
    """Turn `weights` [S, A] into a policy, which is uniform in a state whose weights are all 0."""
    policy = weights / weights.sum(dim=1, keepdim=True)
    return policy.nan_to_num(1 / weights.shape[1])


class UserError(Exception):
    """An error that the user can fix. The command line shows it without a traceback."""


# --------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest gives it problems, checks the theorems and draws the figure.
# --------------------------------------------------------------------------------------------------

import io
import json
import os
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import gymnasium as gym
import psutil
import tyro

# --- Theorems 3.1 and 3.2. A `Problem`, defined below, holds a true MDP and a dataset's. ---

THEOREM_1 = "On Q, if it is only pushed down (Theorem 3.1)"
THEOREM_2 = "On V, with CQL's penalty (Theorem 3.2)"
ROUNDING = 1e-6  # values that differ by less than this count as equal


class Bound(NamedTuple):
    """Whether a theorem's lower bound holds in every state that one dataset visits."""

    holds: bool  # at the run's alpha
    asked_alpha: float | None  # what the theorem asks for, or None if no alpha is enough for it
    holds_if_asked: bool


class Claim(NamedTuple):
    """One statement of a theorem, checked on one problem."""

    text: str
    margin: Tensor  # by how much it holds at the worst state; negative if it does not
    applies: bool | Tensor  # whether the theorem's conditions are met


class Alphas(NamedTuple):
    """How large alpha must be for Theorem 3.1 or 3.2 to give a lower bound on the true value."""

    worst_case: float  # what the theorem asks for, if the sampling error is only bounded
    actual: float  # what it asks for, given the size of this dataset's own error
    least: float  # what is really enough, as errors in both directions cancel


def bound_margin(problem: "Problem", policy: Tensor, alpha: float, pointwise: bool) -> Tensor:
    """Compute how far CQL's evaluation is below the truth, in the visited state where it is least.

    This compares Equation 1's Q if `pointwise` (Theorem 3.1), or else Equation 2's V (Theorem 3.2).
    """
    q, v = value(problem.data, policy, alpha, pointwise)
    true_q, true_v = value(problem.true, policy)
    margins = true_q - q if pointwise else true_v - v
    return margins[problem.state_weights > 0].min()


def asked_alpha(problem: "Problem", policy: Tensor, pointwise: bool) -> float:
    """Return the alpha that the theorem asks for. With no sampling error, any alpha will do."""
    return alphas_needed(problem, policy, pointwise).actual or problem.alpha


def lower_bounds(problem: "Problem", policy: Tensor) -> Iterator[Claim]:
    """Check each statement of Theorems 3.1 and 3.2, which say that CQL gives a lower bound."""
    data = problem.data
    seen = problem.state_weights > 0
    data_q, data_v = value(data, policy)
    q1, v1 = value(data, policy, problem.alpha, pointwise=True)
    _, v2 = value(data, policy, problem.alpha)

    def below_the_truth(text: str, pointwise: bool) -> Claim:
        asked = asked_alpha(problem, policy, pointwise)
        applies = 0 < asked < math.inf
        margin = bound_margin(problem, policy, asked if applies else problem.alpha, pointwise)
        return Claim(text, margin, applies)

    yield Claim("3.1  Equation 1's Q is below Q in the data's MDP", (data_q - q1)[seen].min(), True)
    yield below_the_truth("3.1  ... and below the true Q", pointwise=True)
    yield Claim("3.2  Equation 2's V is below V in the data's MDP", (data_v - v2)[seen].min(), True)
    yield below_the_truth("3.2  ... and below the true V", pointwise=False)
    yield Claim("3.2  ... and tighter than Equation 1's", (v2 - v1)[seen].min(), True)


def check_bounds(problem: "Problem", policy: Tensor) -> dict[str, Bound]:
    """Check each theorem's bound on the truth, at the run's alpha and at the theorem's own."""
    bounds = {}
    for name, pointwise in {THEOREM_1: True, THEOREM_2: False}.items():
        holds = bool(bound_margin(problem, policy, problem.alpha, pointwise) > -ROUNDING)
        asked = asked_alpha(problem, policy, pointwise)
        if asked == math.inf:
            bounds[name] = Bound(holds, None, False)
        else:
            margin = bound_margin(problem, policy, asked, pointwise)
            bounds[name] = Bound(holds, asked, bool(margin > -ROUNDING))
    return bounds


def sampling_error(problem: "Problem", policy: Tensor) -> Tensor:
    """Compute the error [S, A] that the dataset makes in one backup of the policy's true Q."""
    true_q, _ = value(problem.true, policy)
    return backup(problem.data, true_q, policy) - backup(problem.true, true_q, policy)


def accumulate(data: Model, policy: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """Sum `amounts` [S, A], discounted, along the policy's paths from each pair and each state."""
    return value(data._replace(rewards=amounts), policy)


def alphas_needed(problem: "Problem", policy: Tensor, pointwise: bool) -> Alphas:
    """Find the alphas at which CQL's evaluation of `policy` is a lower bound on its true value.

    The estimate exceeds the true value by the discounted sum of the sampling errors, minus alpha
    times the discounted sum of the penalties. Each alpha makes that at most zero everywhere.
    """
    data = problem.data
    seen_pairs = data.behavior > 0
    # Use the theorems' own formula and not `cql_penalty`, so that a fault there would show.
    penalty = seen_pairs * (divide(policy, data.behavior) - (0 if pointwise else 1))

    def ahead(amounts: Tensor) -> Tensor:
        q, v = accumulate(data, policy, amounts)
        return q[seen_pairs] if pointwise else v[problem.state_weights > 0]

    def alpha_to_cover(errors: Tensor) -> float:
        excess = ahead(errors)
        ratios = excess / ahead(penalty).clamp(min=0)
        return torch.where(excess > 1e-9, ratios, 0).max().item()

    true_q, _ = value(problem.true, policy)
    unseen_error = data.floor - true_q  # an unseen pair is held at the floor
    signed_error = torch.where(seen_pairs, sampling_error(problem, policy), unseen_error)
    return Alphas(
        worst_case=alpha_to_cover(seen_pairs * problem.error),
        actual=alpha_to_cover(seen_pairs * signed_error.abs()),
        least=alpha_to_cover(signed_error),
    )


# --- The experiment ---


@dataclass
class Args:
    """Solve a small offline problem with and without CQL, and check the paper's theorems on it.

    Here are three commands to try:

        python cql_tabular.py
        python cql_tabular.py --cql-alpha 100
        python cql_tabular.py --env-id FrozenLake-v1 --exact

    --env-id takes these families of ids:
    - A Gymnasium environment with a transition table: CliffWalking-v1, FrozenLake-v1, ...
    - A random MDP with 20 states: random
    """

    env_id: str = "CliffWalkingSlippery-v1"  # the task, as listed above
    run_dir: str | None = None  # the folder for the results and the figure
    seed: int = 1  # the first dataset's seed; with --env-id random, each seed has its own MDP
    cuda: bool = True  # use a GPU when there is one
    gamma: float = 0.95  # the discount factor
    cql_alpha: float | None = None  # the penalty's weight; by default, the largest |reward| / 10
    behavior_quality: float = 0.7  # how often the behaviour policy acts optimally, not at random
    dataset_size: int = 2_000  # the number of transitions in a dataset
    exact: bool = False  # use the true model in place of a dataset, with no sampling error
    num_datasets: int | None = None  # how many datasets to compare on: 20, or 2 for a large table


def main(args: Args) -> dict[str, Any]:
    """Compare the methods and check the bounds on many datasets. Return run.json's contents."""
    args = checked(args)
    task = re.sub(r'[<>:"/\\|?*]', "_", args.env_id)  # Windows allows none of these in a name
    milliseconds = time.time_ns() // 10**6
    new_folder = f"runs/{task}__cql_tabular__{args.seed}__{milliseconds}"
    run_dir = Path(os.path.expanduser(args.run_dir or new_folder))
    if (run_dir / "checkpoint.pt").exists() or (run_dir / "run.lock").exists():
        raise UserError(f"{run_dir} holds another script's run. Use another --run-dir.")
    problem = Problem(args)
    data = "the true model" if args.exact else f"datasets of {args.dataset_size:,} transitions"
    print(f"Run: {args.env_id}, seed {args.seed}, from {data}")
    quality = f"behaviour policy random {1 - args.behavior_quality:.0%} of the time"
    print(f"Settings: penalty weight alpha {problem.alpha:g}, gamma {args.gamma}, {quality}")
    _, best = problem.values(*q_iteration(problem.true)) @ problem.start
    print(f"The best possible policy earns a return of {number(best.item())}.")

    comparison = compare(problem, args)
    returns = summarize_returns(comparison, problem.start)
    story = conclusions(returns)
    print_returns(returns)
    print_bounds(comparison.bounds, problem.alpha)
    print("", *story, sep="\n")

    # run.json also has a closer study of the first dataset.
    methods = solve(problem)
    results = {
        "args": asdict(args) | {"cql_alpha": problem.alpha},
        "datasets": returns,
        "bounds": {name: [x._asdict() for x in each] for name, each in comparison.bounds.items()},
        "returns": study_returns(problem, methods),
        "guarantees": study_guarantees(problem, methods),
        "alphas": study_alphas(problem, methods),
    }
    run_dir.mkdir(parents=True, exist_ok=True)
    (run_dir / "run.json").write_text(json.dumps(results, indent=2))
    draw(problem, comparison, story, args.env_id).savefig(run_dir / "figure.png")
    print(f"\nOutputs: figure.png and run.json, in {run_dir}")
    return results


class Problem:
    """An MDP, and a dataset of independent draws from the behaviour policy's visits."""

    def __init__(self, args: Args) -> None:
        torch.manual_seed(args.seed)
        device = "cuda" if args.cuda and torch.cuda.is_available() else "cpu"
        outcomes, start = outcome_table(args.env_id)
        self.start = start.to(device)  # [S]
        chance, successor, reward, end = outcomes.to(device).unbind(dim=3)  # [S, A, K] each
        S, A, K = chance.shape
        floor = min(reward.min().item(), 0) / (1 - args.gamma)
        self.alpha = reward.abs().max().item() / 10 if args.cql_alpha is None else args.cql_alpha

        def make_model(chance: Tensor, behavior: Tensor) -> Model:
            transitions = chance.new_zeros(S, A, S)
            transitions.scatter_add_(2, successor.long(), chance * (1 - end))
            return Model(transitions, (chance * reward).sum(dim=2), behavior, args.gamma, floor)

        # Build the true MDP, with a behaviour policy that mixes optimal and random actions.
        _, optimal = q_iteration(make_model(chance, chance.new_zeros(S, A)))
        behavior = args.behavior_quality * optimal + (1 - args.behavior_quality) / A
        self.true = make_model(chance, behavior)
        visits = discounted_visits(self.true, self.start)

        # Draw the dataset, and estimate the MDP from the frequency of each outcome.
        self.data = self.true
        self.error = chance.new_zeros(S, A)  # a bound on the sampling error of a backup
        if not args.exact:
            density = visits[:, None, None] * behavior[:, :, None] * chance
            # Draw on the CPU, so that every device gets the same dataset.
            draws = torch.multinomial(density.flatten().cpu(), args.dataset_size, replacement=True)
            counts = draws.bincount(minlength=S * A * K).view(S, A, K).to(chance)
            pair_counts = counts.sum(dim=2)
            visits = pair_counts.sum(dim=1)
            frequencies = divide(counts, pair_counts[:, :, None])
            self.data = make_model(frequencies, divide(pair_counts, visits[:, None]))
            self.error = worst_case_error(pair_counts, reward, args.gamma)
        self.state_weights = visits / visits.sum()  # [S], each state's share of the data

    def values(self, q: Tensor, policy: Tensor) -> Tensor:
        """Stack a method's own estimate of its policy's V on the true V, as [2, S]."""
        _, true_v = value(self.true, policy)
        return torch.stack([(policy * q).sum(dim=1), true_v])


def discounted_visits(model: Model, start: Tensor) -> Tensor:
    """Compute the behaviour policy's expected discounted number of visits to each state [S]."""
    arrivals = torch.einsum("sa,sat->ts", model.behavior, model.transitions)
    visits = torch.linalg.solve(torch.eye(len(start)).to(start) - model.gamma * arrivals, start)
    return visits.masked_fill(visits < 1e-14, 0)  # rounding would reach unreachable states


def worst_case_error(counts: Tensor, rewards: Tensor, gamma: float) -> Tensor:
    """Bound the sampling error [S, A] in a backup of any policy's true Q, in 95% of datasets."""
    S, A, K = rewards.shape
    log_risk = math.log(2 * S * A / 0.05)  # a union over pairs, and over the two bounds
    v_max = rewards.abs().max() / (1 - gamma)
    hoeffding = (rewards.max() - rewards.min()) * math.sqrt((math.log(2) + log_risk) / 2)
    weissman = gamma * v_max * math.sqrt(2 * (K * math.log(2) + log_risk))  # for transitions
    return torch.where(counts > 0, (hoeffding + weissman) / counts.sqrt(), v_max)


# --- The methods, on one dataset and on many ---

WORST_CASE = "Q-iteration, unseen is worst"
SOFTMAX = "CQL(H) at alpha 0"  # its key in run.json, as it is the limit of CQL(H) for a tiny alpha
POINTWISE = "CQL(H)'s policy, Eq. 1"
LABELS = {  # the five methods, with their names in the report and the figure
    "Behaviour cloning": "Behaviour cloning",
    "Q-iteration": "Q-iteration",
    WORST_CASE: "Q-iteration, tried actions only",
    SOFTMAX: "Softmax policy, tried actions only",
    "CQL(H)": "CQL(H)",
}


class Comparison(NamedTuple):
    """The results on all the datasets."""

    values: dict[str, Tensor]  # each method's estimated and true V [datasets, 2, S]
    visited: Tensor  # [datasets, S], the states that each dataset visits
    bounds: dict[str, list[Bound]]  # each theorem's, for the policy that CQL(H) learned


def baselines(data: Model) -> dict[str, Solution]:
    """Solve the problem with each method that has no penalty."""
    cloned = normalize(data.behavior)
    cloned_q, _ = value(data, cloned)
    return {
        "Behaviour cloning": (cloned_q, cloned),
        "Q-iteration": q_iteration(data),
        WORST_CASE: q_iteration(pessimistic(data)),
    }


def solve(problem: Problem) -> dict[str, Solution]:
    """Solve one problem with every method, and return each one's Q and policy."""
    data = problem.data
    alpha = problem.alpha
    q, policy = cql_control(data, alpha)
    q1, _ = value(data, policy, alpha, pointwise=True)
    q2, _ = value(data, policy, alpha)
    methods = baselines(data) | {
        "CQL(H)": (q, policy),
        "its policy, by Equation 1": (q1, policy),
        "its policy, by Equation 2": (q2, policy),
    }
    try:
        methods["CQL(rho)"] = cql_control(data, alpha, "rho")
    except UserError:  # the larger alpha is, the less its policy moves in an iteration
        print("CQL(rho) did not converge at this alpha, and is left out of run.json.")
    return methods


def compare(first: Problem, args: Args) -> Comparison:
    """Draw a dataset for each seed, solve it with every method, and check the bounds on it."""
    is_small = len(first.start) <= 100
    count = 1 if args.exact else args.num_datasets or (20 if is_small else 2)
    values: dict[str, list[Tensor]] = {}
    bounds: dict[str, list[Bound]] = {}
    visited = []
    for seed in range(args.seed, args.seed + count):
        problem = Problem(replace(args, seed=seed))
        methods = compared_methods(problem.data, problem.alpha)
        for name, (q, policy) in methods.items():
            values.setdefault(name, []).append(problem.values(q, policy))
        _, policy = methods["CQL(H)"]
        for name, bound in check_bounds(problem, policy).items():
            bounds.setdefault(name, []).append(bound)
        visited.append(problem.state_weights > 0)
    stacked = {name: torch.stack(each) for name, each in values.items()}
    return Comparison(stacked, torch.stack(visited), bounds)


def compared_methods(data: Model, alpha: float) -> dict[str, Solution]:
    """Solve one dataset with each method that is compared across datasets."""
    methods = baselines(data)
    methods[SOFTMAX] = softmax_q_iteration(data)
    methods["CQL(H)"] = cql_control(data, alpha)

    # Theorems 3.1 and 3.2 are about a policy that stays as it is while alpha grows.
    _, policy = methods["CQL(H)"]
    q, _ = value(data, policy, alpha, pointwise=True)
    methods[POINTWISE] = q, policy
    for factor in (3, 10, 100):
        q, _ = value(data, policy, factor * alpha)
        methods[f"CQL(H)'s policy, Eq. 2, {factor} x alpha"] = q, policy
    return methods


def softmax_q_iteration(data: Model) -> Solution:
    """Run CQL(H) with no penalty, keeping its softmax policy and its avoidance of unseen pairs."""
    mask = unseen_mask(data)

    def improve(target: Tensor, last_q: Tensor) -> Solution:
        q = (last_q + target) / 2  # with whole steps, a softmax policy can oscillate for ever
        return q, (q + mask).softmax(dim=1)

    return iterate(pessimistic(data), improve)


def share_overestimated(values: Tensor, visited: Tensor) -> float:
    """Compute the mean fraction of visited states [..., S] that values [..., 2, S] overestimate."""
    estimated, true = values.unbind(dim=-2)
    overestimated = visited & (estimated > true + ROUNDING)
    shares = overestimated.double().sum(dim=-1) / visited.sum(dim=-1)
    return shares.mean().item()


# --------------------------------------------------------------------------------------------------
# The rest is an appendix, which you can skip.
# --------------------------------------------------------------------------------------------------

# --- Appendix: reading an environment's table ---

HARMLESS_WRAPPERS = (  # a time limit is not part of the task, so Q looks beyond it
    gym.wrappers.TimeLimit,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
)


def outcome_table(env_id: str) -> tuple[Tensor, Tensor]:
    """Return each pair's K outcomes [S, A, K, 4], and the start distribution [S].

    An outcome is a probability, a next state, a reward, and whether the episode terminates.
    """
    if env_id == "random":
        weights, successor, reward = torch.rand(3, 20, 4, 3, dtype=torch.float64)
        chance = weights / weights.sum(dim=2, keepdim=True)
        outcomes = torch.stack([chance, (20 * successor).floor(), 10 * reward, 0 * reward], dim=3)
        return outcomes, torch.full((20,), 1 / 20, dtype=torch.float64)
    try:
        env: Any = gym.make(env_id, disable_env_checker=True)
    except (gym.error.Error, ImportError, TypeError, ValueError) as error:
        raise UserError(f"Could not make --env-id {env_id}: {error}") from error
    while isinstance(env, gym.Wrapper):
        name = type(env).__name__
        problem = f"{env_id} has the wrapper {name}, which may make it differ from its table, P."
        require(type(env) in HARMLESS_WRAPPERS, f"{problem} Put that change in P instead.")
        env = env.env
    table: Any = getattr(env, "P", None)
    require(table is not None, f"{env_id} has no transition table, P. Try FrozenLake-v1 or random.")
    outcomes = read_table(table)
    return outcomes, read_start(env, len(outcomes))


def read_table(table: Any) -> Tensor:
    """Convert an environment's table P to [S, A, K, 4], padded with outcomes of probability 0."""
    layout = (
        "P[state][action] must list (probability, next state, reward, terminated), for every "
        "state and action, numbered from 0."
    )
    try:
        S = len(table)
        A = max(len(table[state]) for state in range(S))
    except (LookupError, TypeError, ValueError) as error:
        raise UserError(f"Could not count P's states and actions. {layout}") from error
    require(A > 0, f"P has no actions. {layout}")

    # The experiment holds up to eight float64 tables of transitions [S, A, S] at once.
    needed = 8 * 8 * S * A * S
    free = psutil.virtual_memory().available
    sizes = f"{needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free"
    require(needed < free, f"A table of {S:,} states needs {sizes}. Use fewer states.")

    states = set(range(S))
    pairs = []
    for state, action in product(range(S), range(A)):
        name = f"P[{state}][{action}]"
        try:
            rows = torch.tensor(table[state][action], dtype=torch.float64)  # [K, 4]
        except (LookupError, TypeError, ValueError) as error:
            raise UserError(f"Could not read {name}. {layout}") from error
        require(rows.shape[1:] == (4,), f"Could not read {name}. {layout}")
        chance, successor, reward, end = rows.T
        require(is_distribution(chance), f"{name} needs probabilities that sum to 1.")
        require(set(successor.tolist()) <= states, f"{name} leads to a state that P lacks.")
        require(reward.isfinite().all(), f"{name} needs finite rewards.")
        require(set(end.tolist()) <= {0, 1}, f"{name} has its columns in another order. {layout}")
        pairs.append(rows)
    return torch.nn.utils.rnn.pad_sequence(pairs, batch_first=True).unflatten(0, (S, A))


def read_start(env: Any, num_states: int) -> Tensor:
    """Read the start distribution [S] from the environment, or else estimate it by sampling."""
    message = (
        f"Could not find where episodes start. Give the environment `isd`, {num_states} "
        "probabilities that sum to 1, or a `reset(seed=...)` that returns (state, info)."
    )
    given = getattr(env, "initial_state_distrib", getattr(env, "isd", None))
    try:
        if given is None:
            states = [env.reset(seed=seed)[0] for seed in range(1000)]
            given = [states.count(state) / len(states) for state in range(num_states)]
        start = torch.tensor(given, dtype=torch.float64)
    except (LookupError, NotImplementedError, TypeError, ValueError) as error:
        raise UserError(f"{message} ({error!r})") from error
    require(start.shape == (num_states,) and is_distribution(start), message)
    return start


def is_distribution(chances: Tensor) -> bool:
    """Tell whether `chances` are probabilities that sum to 1, up to rounding."""
    return bool(chances.min() >= 0 and abs(chances.sum() - 1) < 1e-5)


# --- Appendix: the printed report ---


def summarize_returns(comparison: Comparison, start: Tensor) -> dict[str, dict]:
    """List each method's estimated and true return on each dataset, and its share of errors."""
    returns = {}
    for name, values in comparison.values.items():
        estimated, true = (values @ start).T.tolist()
        share = share_overestimated(values, comparison.visited)
        returns[name] = {"estimated": estimated, "true": true, "states_overestimated": share}
    return returns


def how_often_above(first: list[float], second: list[float]) -> int:
    """Count the datasets on which the first return is higher than the second."""
    return sum(x > y + ROUNDING for x, y in zip(first, second))


def number(x: float) -> str:
    """Format a return or an alpha, with at least three significant digits if it has them."""
    return f"{x:,.1f}" if abs(x) >= 10 else f"{x:.3g}"


def print_returns(returns: dict[str, dict]) -> None:
    """Print the median returns, and how often each method beats CQL(H) or overestimates."""
    count = len(returns["CQL(H)"]["true"])
    row = "{:35}{:>10}{:>9}{:>15}{:>16}{:>15}".format
    print("\nEach method learns a policy and predicts its return. These returns are medians.")
    print(row("", "predicted", "earned", "earned more", "predicted more", "states"))
    print(row("", "return", "return", "than CQL(H)", "than it earned", "overestimated"))
    for name, label in LABELS.items():
        estimated, true, share = returns[name].values()
        wins = f"{how_often_above(true, returns['CQL(H)']['true'])} of {count}"
        overestimates = f"{how_often_above(estimated, true)} of {count}"
        medians = number(median(estimated)), number(median(true))
        print(row(label, *medians, "" if name == "CQL(H)" else wins, overestimates, f"{share:.0%}"))


def print_bounds(bounds: dict[str, list[Bound]], alpha: float) -> None:
    """Print on how many datasets each lower bound holds, beside the alpha of each check."""
    row = "{:47}{:41}{:>12}".format
    print()
    print("CQL(H) is the main form of CQL. Are the values of its policy lower bounds on the truth?")
    print(row("Lower bound, in every visited state", "checked at alpha", "holds on"))
    for name, checks in bounds.items():
        holds = sum(check.holds for check in checks)
        print(row(name, f"{alpha:g}, as in this run", f"{holds} of {len(checks)}"))
        asked = [check.asked_alpha for check in checks if check.asked_alpha is not None]
        if asked:
            holds = sum(check.holds_if_asked for check in checks)
            alphas = f"each dataset's own (median {number(median(asked))})"
            label = "  with as much alpha as the theorem needs"
            print(row(label, alphas, f"{holds} of {len(asked)}"))
        if len(asked) < len(checks):
            print(f"  On {len(checks) - len(asked)} of the datasets, no alpha is enough for it.")


def conclusions(returns: dict[str, dict]) -> list[str]:
    """Say what Q-iteration and CQL(H) predicted and earned, and where CQL's bound held."""

    def outcome(name: str) -> str:
        estimated, true, _ = returns[name].values()
        predicted = number(median(estimated))
        return f"{name} predicted a return of {predicted} and earned {number(median(true))}"

    best_other = max(median(returns[name]["true"]) for name in LABELS if name != "CQL(H)")
    estimated, true, share = returns["CQL(H)"].values()
    count = len(true)
    held_at_start = count - how_often_above(estimated, true)
    return [
        f"{outcome('Q-iteration')}.",
        f"{outcome('CQL(H)')}, where the best other method earned {number(best_other)}.",
        f"Its value was a lower bound in the start state on {held_at_start} of {count} datasets, "
        f"and too high in {share:.0%} of states.",
        "A bound is promised only where alpha outweighs the data's noise. See docs/tutorial.md.",
    ]


# --- Appendix: the study of the first dataset, for run.json ---


def study_returns(problem: Problem, methods: dict[str, Solution]) -> dict[str, dict[str, float]]:
    """Compute each method's estimated and true return, and how many states it overestimates."""
    returns = {}
    for name, (q, policy) in methods.items():
        values = problem.values(q, policy)
        estimated, true = (values @ problem.start).tolist()
        share = share_overestimated(values, problem.state_weights > 0)
        returns[name] = {"estimated": estimated, "true": true, "states_overestimated": share}
    return returns


def study_guarantees(problem: Problem, methods: dict[str, Solution]) -> dict[str, dict]:
    """Give each claim's margin and verdict."""
    verdicts = {}
    _, policy = methods["CQL(H)"]
    for text, margin, applies in lower_bounds(problem, policy):
        if not applies:
            verdict = "conditions not met"
        elif margin > -ROUNDING:
            verdict = "holds"
        else:
            verdict = "fails"
        verdicts[text] = {"margin": float(margin), "verdict": verdict}
    return verdicts


def study_alphas(problem: Problem, methods: dict[str, Solution]) -> dict[str, dict]:
    """Give the alphas at which CQL(H)'s policy gets a lower bound on its true Q and V."""
    _, policy = methods["CQL(H)"]
    needed = {}
    for name, pointwise in {"3.1  on the true Q": True, "3.2  on the true V": False}.items():
        alphas = alphas_needed(problem, policy, pointwise)
        needed[name] = {kind: x if x < math.inf else None for kind, x in alphas._asdict().items()}
    return needed


# --- Appendix: the figure ---

GRIDS = {16: (4, 4), 20: (4, 5), 48: (4, 12), 64: (8, 8), 500: (5, 5)}  # by number of states


def draw(problem: Problem, comparison: Comparison, story: list[str], env_id: str) -> Any:
    """Draw what each method predicted and earned, and below that its error in every state."""
    from matplotlib.figure import Figure  # only now, after `cli` has cleared MPLBACKEND

    figure = Figure(figsize=(11, 8.5), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False).flat
    top.suptitle("\n".join(story[:2]))
    draw_returns(top.add_subplot(), problem, comparison)
    draw_maps(bottom, comparison, env_id)
    return figure


def draw_returns(axes: Any, problem: Problem, comparison: Comparison) -> None:
    """Draw an arrow for each method, from the median return that it predicted to what it earned."""
    for row, (name, colour) in enumerate(zip(LABELS, ["C7", "C3", "C1", "C9", "C0"])):
        estimated, true = (comparison.values[name] @ problem.start).T.tolist()
        axes.plot(true, [row + 0.25] * len(true), "|", color=colour, label="earned on one dataset")
        axes.plot(median(estimated), row, "o", color=colour, fillstyle="none", label="predicted")
        axes.plot(median(true), row, "o", color=colour, label="earned")
        arrow = dict(arrowstyle="->", color=colour, shrinkA=5, shrinkB=5)
        axes.annotate("", (median(true), row), (median(estimated), row), arrowprops=arrow)
    axes.set_yticks(range(len(LABELS)), LABELS.values())
    axes.invert_yaxis()
    axes.set_xlabel("median return from the start (an arrow to the left is an overestimate)")
    axes.legend(handles=axes.lines[-3:], loc="center left", bbox_to_anchor=(1, 0.5))


def draw_maps(panel: Any, comparison: Comparison, env_id: str) -> None:
    """Draw each state's estimated minus true value, averaged over the datasets that visit it."""
    from matplotlib.colors import SymLogNorm

    names = ["Q-iteration", WORST_CASE, "CQL(H)", POINTWISE]
    visited = comparison.visited
    values = torch.stack([comparison.values[name] for name in names])  # [maps, datasets, 2, S]
    estimated, true = values.unbind(dim=2)
    errors = (estimated - true).where(visited, math.nan).nanmean(dim=1)  # [maps, S]
    S = errors.shape[1]
    shape = GRIDS.get(S, (1, S))
    maps = errors.view(len(names), *shape, -1).nanmean(dim=3)  # Taxi has many states in a cell

    # On a logarithmic scale, a small error shows its sign beside a large one.
    limit = max(maps.nan_to_num().abs().max().item(), 0.01)
    scale = SymLogNorm(linthresh=10 ** math.floor(math.log10(limit) - 2), vmin=-limit, vmax=limit)
    is_cliff = env_id.startswith("CliffWalking")
    key = "\nS is the start, C is the cliff and G is the goal." if is_cliff else ""
    panel.suptitle(f"Each state's mean error: red is too high, and grey has no data.{key}")
    all_axes = [panel.add_subplot(2, 2, index + 1) for index in range(len(names))]
    for axes, name, cells in zip(all_axes, names, maps.cpu().numpy()):
        image = axes.imshow(cells, aspect="auto", cmap="RdBu_r", norm=scale)
        share = share_overestimated(comparison.values[name], visited)
        label = LABELS.get(name, "CQL(H)'s policy, if Q is only pushed down")
        axes.set_title(f"{label}: too high in {share:.0%} of cases", fontsize="medium")
        axes.set(xticks=[], yticks=[], facecolor="0.7")
        if is_cliff:
            for column, mark in enumerate("SCCCCCCCCCCG"):
                axes.text(column, 3, mark, ha="center", va="center", backgroundcolor="white")
    panel.colorbar(image, ax=all_axes, label="estimated minus true value", format="%g")


# --- Appendix: the settings and the command line ---


def checked(args: Args) -> Args:
    """Refuse settings that make no sense. Return a copy whose values JSON can hold."""
    limits = {  # the type, the least allowed value, and the most
        "gamma": (float, 0, 1),
        "seed": (int, 0, 2**31 - 1),
        "cql_alpha": (float, 0, 2**31 - 1),
        "behavior_quality": (float, 0, 1),
        "dataset_size": (int, 1, 10**8),
        "num_datasets": (int, 1, 10_000),
    }
    plain: dict[str, Any] = {"cuda": bool(args.cuda), "exact": bool(args.exact)}
    plain["run_dir"] = args.run_dir and str(args.run_dir)
    for name, (kind, least, most) in limits.items():
        given = getattr(args, name)
        if given is not None:
            flag = "--" + name.replace("_", "-")
            require(
                least <= given <= most, f"{flag} must be from {least} to {most:,}, not {given}."
            )
            require(kind is float or given % 1 == 0, f"{flag} must be a whole number.")
            plain[name] = kind(given)
    require(args.gamma < 1, "--gamma must be below 1.")
    return replace(args, **plain)


def require(condition: object, message: str) -> None:
    """Refuse to go on unless `condition` holds."""
    if not condition:
        raise UserError(message)


def cli() -> None:
    """Run `main` from the command line, showing errors as short messages."""
    os.environ.pop("MPLBACKEND", None)  # a notebook sets this, but the figure is only saved
    if isinstance(sys.stdout, io.TextIOWrapper):  # it may not be able to show every character
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main(tyro.cli(Args))
    except (UserError, OSError, torch.OutOfMemoryError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted.")


if __name__ == "__main__":
    cli()
