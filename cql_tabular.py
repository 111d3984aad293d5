# /// script
# requires-python = ">=3.11"
# dependencies = ["gymnasium>=1.2,<2", "matplotlib>=3.9,<4", "torch>=2.13,<3", "tyro>=1,<2"]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) on a table, solved exactly.

With mu the distribution whose Q-values are pushed down and beta the behaviour policy, Equation 2 is

    min_Q  alpha (E_mu Q - E_beta Q) + 1/2 E_beta (Q - target)^2,    solved by    Q = target - alpha (mu / beta - 1)

Above the divider: evaluation and control. Below it: problems, the paper's guarantees, the figure and `main`.
A pair (s, a) that the data lacks has no target. Plain Q-iteration leaves it at 0; CQL gives it the worst value.
"""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch
import tyro
from matplotlib.figure import Figure
from torch import Tensor


@dataclass
class Args:
    """Solve a small offline problem with and without CQL, and check the paper's guarantees on it."""

    env_id: str = "CliffWalkingSlippery-v1"  # a Gymnasium id with a transition table, or "random"
    run_dir: str | None = None  # where the results and the figure go
    seed: int = 1  # seeds the dataset and the random MDP
    cuda: bool = True  # use a GPU when there is one
    gamma: float = 0.95  # the discount
    cql_alpha: float | None = None  # the penalty's weight, in units of reward; by default a tenth of the largest
    behavior_quality: float = 0.7  # how often the behaviour policy acts optimally; otherwise it acts at random
    dataset_size: int = 2_000  # transitions in the dataset
    exact: bool = False  # use the true model in place of a dataset, so that there is no sampling error


class Model(NamedTuple):
    """What the data says of an MDP. The rows of a pair that it lacks are zero."""

    transitions: Tensor  # [S, A, S]; a row sums to less than 1 by the chance that the episode ends
    rewards: Tensor  # [S, A]
    behavior: Tensor  # [S, A]
    gamma: float
    floor: float  # no policy is worth less than this


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient that is zero where there is no data."""
    return torch.where(denominator > 0, numerator / denominator, 0)


def cql_penalty(mu: Tensor, behavior: Tensor, pointwise: bool = False) -> Tensor:
    """How far a unit of alpha lowers Q [S, A] in one step of Equation 2, or of Equation 1 when `pointwise`."""
    return divide(mu if pointwise else mu - behavior, behavior)


def value(model: Model, policy: Tensor, alpha: float = 0.0, pointwise: bool = False) -> tuple[Tensor, Tensor]:
    """Q [S, A] and V [S] at the fixed point of Equation 2 with mu = policy: the penalty acts as a change of reward."""
    unseen = (model.behavior == 0) & bool(alpha)
    rewards = (model.rewards - alpha * cql_penalty(policy, model.behavior, pointwise)).masked_fill(unseen, model.floor)
    discounted = model.gamma * model.transitions * ~unseen[..., None]  # [S, A, S]
    moves = torch.einsum("sa,sat->st", policy, discounted)  # [S, S]
    v = torch.linalg.solve(torch.eye(len(moves)).to(moves) - moves, (policy * rewards).sum(1))
    return rewards + discounted @ v, v


def cql_evaluate(
    transitions: Tensor, rewards: Tensor, policy: Tensor, behavior: Tensor, gamma: float, alpha: float,
    pointwise: bool = False,
) -> Tensor:  # fmt: skip
    """The same Q from bare tables. Pairs that the behaviour policy never takes get the lowest reward for ever."""
    floor = min(rewards.min().item(), 0) / (1 - gamma)
    return value(Model(transitions, rewards, behavior, gamma, floor), policy, alpha, pointwise)[0]


def linear_cql(features: Tensor, model: Model, policy: Tensor, state_weights: Tensor, alpha: float) -> Tensor:
    """The fixed point of Equation 2 when Q = features [S, A, F] @ w (Theorem D.1). With gamma 0 it is one step."""
    next_features = model.transitions @ (policy[..., None] * features).sum(1)  # [S, A, F]
    density = state_weights[:, None] * model.behavior
    lhs = torch.einsum("sa,saf,sag->fg", density, features, features - model.gamma * next_features)
    push = state_weights[:, None] * (policy - model.behavior)
    return features @ (lhs.pinverse() @ torch.einsum("sa,saf->f", density * model.rewards - alpha * push, features))


def iterate(model: Model, improve: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Alternate a Bellman backup with `improve(target, last Q) -> (Q, policy)` until Q stands still."""
    q = policy = torch.zeros_like(model.rewards)
    for _ in range(math.ceil(500 / (1 - model.gamma))):
        last_q = q
        q, policy = improve(model.rewards + model.gamma * model.transitions @ (policy * q).sum(1), q)
        if torch.allclose(q, last_q, rtol=1e-11, atol=1e-11):
            return q, policy
    raise UserError("The iteration did not settle: a softmax backup need not contract. Try another --cql-alpha.")


def greedy(q: Tensor) -> Tensor:
    return torch.zeros_like(q).scatter(1, q.argmax(1, keepdim=True), 1.0)


def q_iteration(model: Model) -> tuple[Tensor, Tensor]:
    """Plain offline Q-learning. The max picks whichever action was luckiest in the data, or was never tried."""
    return iterate(model, lambda target, _: (target, greedy(target)))


def cql_control(model: Model, alpha: float, variant: str = "h") -> tuple[Tensor, Tensor]:
    """CQL(H), with mu = softmax(Q) as in Equation 4, or CQL(rho), whose mu is also weighted by the previous policy."""
    unseen = (model.behavior == 0) & bool(alpha)  # `barred` keeps these from the softmax, unless a state has no other
    barred = torch.zeros_like(model.rewards).masked_fill(unseen & ~unseen.all(1, keepdim=True), -math.inf)
    identity, damping = torch.eye(barred.shape[1]).to(barred), 0.25 ** torch.arange(12).to(barred)[:, None, None]

    def improve(target: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        target, log_prior = target.masked_fill(unseen, model.floor), (barred + q) if variant == "rho" else barred
        for _ in range(100):  # Q is on both sides of Q = target - alpha (mu / beta - 1), so solve by damped Newton
            mu = (q + log_prior).softmax(1)
            residual = q - target + alpha * cql_penalty(mu, model.behavior)
            if residual.abs().max() < 1e-12 * (1 + q.abs().max()):
                break
            jacobian = identity + alpha * divide(mu, model.behavior)[..., None] * (identity - mu[:, None])  # [S, A, A]
            trials = q - damping * torch.linalg.solve(jacobian, residual)  # [dampings, S, A]
            residuals = trials - target + alpha * cql_penalty((trials + log_prior).softmax(2), model.behavior)
            q = trials.take_along_dim(residuals.norm(dim=2, keepdim=True).argmin(0, keepdim=True), 0)[0]
        return q, (q + barred).softmax(1)  # the policy of Theorem 3.3

    return iterate(model, improve)


def penalized_control(model: Model, alpha: float) -> tuple[Tensor, Tensor]:
    """Theorem 3.5: the policy of highest value under Equation 2, which is its return less alpha * D_CQL each step."""
    behavior = model.behavior

    def improve(target: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        # The best policy is beta * max(0, target - level) / (2 alpha), at the level that makes it sum to 1.
        ranked, order = target.sort(1, descending=True)
        weights = behavior.gather(1, order)
        level = (((weights * ranked).cumsum(1) - 2 * alpha) / weights.cumsum(1)).amax(1, keepdim=True)  # [S, 1]
        policy = normalize((behavior * (target - level).clamp(min=0)).nan_to_num())
        return (target - alpha * cql_penalty(policy, behavior)).masked_fill(behavior == 0, model.floor), policy

    return iterate(model, improve) if alpha > 0 else q_iteration(model)


def normalize(weights: Tensor) -> Tensor:
    """A policy in proportion to `weights`, and uniform where they are all zero."""
    return (weights / weights.sum(1, keepdim=True)).nan_to_num(1 / weights.shape[1])


# ----------------------------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest gives it problems, checks the paper's guarantees and draws the figure.
# ----------------------------------------------------------------------------------------------------------------------


def outcome_table(env_id: str) -> tuple[Tensor, Tensor]:
    """Each pair's outcomes [S, A, K, (probability, next state, reward, end)], and the start distribution [S]."""
    if env_id == "random":
        chance, successor, reward = torch.rand(3, 20, 4, 3, dtype=torch.float64)
        outcomes = [chance / chance.sum(2, keepdim=True), (20 * successor).floor(), 10 * reward, 0 * reward]
        return torch.stack(outcomes, 3), torch.full((20,), 1 / 20, dtype=torch.float64)
    try:
        env: Any = gym.make(env_id).unwrapped
    except (gym.error.Error, ImportError, ValueError) as error:
        raise UserError(f"Could not make --env-id {env_id}: {error}") from error
    require(hasattr(env, "P"), f"{env_id} has no transition table. Try FrozenLake-v1, CliffWalking-v1 or random.")
    pairs = [torch.tensor(env.P[s][a], dtype=torch.float64) for s in range(len(env.P)) for a in range(len(env.P[s]))]
    outcomes = torch.nn.utils.rnn.pad_sequence(pairs, batch_first=True).unflatten(0, (len(env.P), -1))
    return outcomes, torch.tensor(env.initial_state_distrib)


class Problem:
    """An MDP, and a dataset of independent draws from the behaviour policy's visits, as the theory assumes."""

    def __init__(self, args: Args) -> None:
        torch.manual_seed(args.seed)
        device = "cuda" if args.cuda and torch.cuda.is_available() else "cpu"
        outcomes, self.start = (table.to(device) for table in outcome_table(args.env_id))
        chance, successor, reward, end = outcomes.unbind(3)  # [S, A, K] each
        (S, A, K), floor = chance.shape, min(reward.min().item(), 0) / (1 - args.gamma)

        def model(chance: Tensor, behavior: Tensor) -> Model:
            transitions = chance.new_zeros(S, A, S).scatter_add(2, successor.long(), chance * (1 - end))
            return Model(transitions, (chance * reward).sum(2), behavior, args.gamma, floor)

        optimal = q_iteration(model(chance, chance.new_zeros(S, A)))[1]
        self.true = self.data = model(chance, args.behavior_quality * optimal + (1 - args.behavior_quality) / A)
        moves = torch.einsum("sa,sat->ts", self.true.behavior, self.true.transitions)
        visits = torch.linalg.solve(torch.eye(S).to(moves) - args.gamma * moves, self.start)  # [S], discounted
        visits[visits < 1e-14] = 0  # so that rounding does not reach a state that the policy cannot
        self.error = chance.new_zeros(S, A)  # in 95% of datasets, no backup of a policy's true Q is off by more
        if not args.exact:
            density = ((visits[:, None] * self.true.behavior)[..., None] * chance).cpu()  # to draw alike on any device
            draws = torch.multinomial(density.flatten(), args.dataset_size, replacement=True)
            counts = draws.bincount(minlength=S * A * K).view(S, A, K).to(chance)
            pair_counts, visits = counts.sum(2), counts.sum((1, 2))
            self.data = model(divide(counts, pair_counts[..., None]), divide(pair_counts, visits[:, None]))
            log_risk, v_max = math.log(2 * S * A / 0.05), reward.abs().max() / (1 - args.gamma)  # a union over pairs
            c_reward = (reward.max() - reward.min()) * math.sqrt((math.log(2) + log_risk) / 2)  # Hoeffding's bound
            c_transition = args.gamma * v_max * math.sqrt(2 * (K * math.log(2) + log_risk))  # Weissman's L1 bound
            self.error = torch.where(pair_counts > 0, (c_reward + c_transition) / pair_counts.sqrt(), v_max)
        self.state_weights = visits / visits.sum()  # [S], each state's share of the data
        self.alpha = reward.abs().max().item() / 10 if args.cql_alpha is None else args.cql_alpha
        self.features = torch.randn(S, A, 8, generator=torch.Generator().manual_seed(0)).to(chance)  # for linear CQL
        self.features[..., 0] = 1  # without a constant, Theorem D.1's penalty can be negative

    def values(self, q: Tensor, policy: Tensor) -> Tensor:
        """A method's own estimate of its policy's V, and the true V: [2, S]."""
        return torch.stack([(policy * q).sum(1), value(self.true, policy)[1]])


def solve(problem: Problem) -> dict[str, tuple[Tensor, Tensor]]:
    """Each method's Q and policy."""
    data, cloned, alpha = problem.data, normalize(problem.data.behavior), problem.alpha
    q, policy = cql_control(data, alpha)
    linear_q = linear_cql(problem.features, data, policy, problem.state_weights, alpha)
    return {
        "Q-iteration": q_iteration(data),
        "Behaviour cloning": (value(data, cloned)[0], cloned),
        "CQL(H)": (q, policy),
        "  its policy, by Equation 1": (value(data, policy, alpha, pointwise=True)[0], policy),
        "  its policy, by Equation 2": (value(data, policy, alpha)[0], policy),
        "  its policy, by linear CQL": (linear_q, policy),
        "CQL(rho)": cql_control(data, alpha, "rho"),
        "Theorem 3.5's objective": penalized_control(data, alpha),
    }


def guarantees(problem: Problem, methods: dict[str, tuple[Tensor, Tensor]]) -> Iterator[tuple[str, Any, Any]]:
    """Each claim, its margin at the worst state (not negative if it holds), and whether its conditions are met."""
    true, data, start = problem.true, problem.data, problem.start
    weights, error, alpha = problem.state_weights, problem.error, problem.alpha
    behavior, cloned, best = data.behavior, normalize(data.behavior), methods["Theorem 3.5's objective"][1]
    (q, policy), seen = methods["CQL(H)"], weights > 0
    (q1, v1), (_, v2) = value(data, policy, alpha, pointwise=True), value(data, policy, alpha)
    (data_q, data_v), (true_q, true_v) = value(data, policy), value(true, policy)
    penalty, ratio = cql_penalty(policy, behavior), divide(policy, behavior)
    d_cql = (policy * penalty).sum(1) + 1e-12  # so that rounding does not take it below zero
    yield "3.1  Equation 1's Q is below Q in the data's MDP", (data_q - q1)[seen].min(), True
    covers_error = alpha > 0 and (alpha * ratio >= error)[behavior > 0].all()
    yield "3.1  ... and below the true Q", (true_q - q1)[seen].min(), covers_error
    yield "3.2  Equation 2's V is below V in the data's MDP", (data_v - v2)[seen].min(), True
    covers_error = alpha > 0 and (alpha * d_cql >= (policy * error).sum(1))[seen].all()
    yield "3.2  ... and below the true V", (true_v - v2)[seen].min(), covers_error
    yield "3.2  ... and tighter than Equation 1's", (v2 - v1)[seen].min(), True

    for name, actor in {"softmax": policy, "greedy": greedy(policy)}.items():
        penalties_met = value(data._replace(rewards=alpha * penalty), actor)[1]
        near_softmax = (d_cql >= ratio.amax(1) * (actor - policy).abs().sum(1) / 2)[seen].all()
        yield f"3.3  CQL(H)'s backup underestimates the {name} policy", penalties_met[seen].min(), near_softmax
    target, differs = data.rewards + data.gamma * data.transitions @ (policy * q).sum(1), d_cql > 1e-9
    widening = ((behavior - policy) * (q - target)).sum(1)[differs if differs.any() else seen]
    yield "3.4  The backup widens the gap between data and policy", widening.min(), alpha > 0 and differs.any()

    scores = [start @ value(data, actor, alpha)[1] for actor in (best, cloned, policy, methods["CQL(rho)"][1])]
    yield "3.5  The penalised optimum beats its rivals under Equation 2", scores[0] - max(scores[1:]), True
    gain, data_gain = (start @ (value(model, best)[1] - value(model, cloned)[1]) for model in (true, data))
    zeta = sum(start @ value(data._replace(rewards=error), actor)[1] for actor in (best, cloned)) - data_gain
    yield "3.6  It is truly no worse than cloning, less zeta", gain + zeta, True

    one_step = data._replace(rewards=target, gamma=0.0)
    backups = [target, *(linear_cql(problem.features, one_step, policy, weights, a) for a in (0, 1, alpha))]
    exact, unpenalized, at_one, linear = (weights @ (policy * backup).sum(1) for backup in backups)
    covers_misfit = unpenalized > at_one and alpha >= (unpenalized - exact) / (unpenalized - at_one)
    yield "D.1  A linear backup is below the exact one on average", exact - linear, covers_misfit
    nu = normalize((behavior > 0).double())
    halfway = (nu + behavior) / 2  # the policy that is overestimated most
    excess = alpha * (halfway * divide(nu - halfway, behavior)).sum(1).max()
    yield "D.3  Pushing Q up under a uniform nu overestimates a policy", excess, alpha > 0 and (nu != cloned).any()


def draw(problem: Problem, methods: dict[str, tuple[Tensor, Tensor]], title: str) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[2, 3], squeeze=False).flat
    top.suptitle(f"{title}. Red is an overestimate; grey states have no data.")
    naive, ours = problem.values(*methods["Q-iteration"]), problem.values(*methods["CQL(H)"])
    maps = torch.stack([ours[1], naive[0] - naive[1], ours[0] - ours[1]]).where(problem.state_weights > 0, math.nan)
    titles = ["True value of CQL(H)'s policy", "Q-iteration: estimate - truth", "CQL(H): estimate - truth"]
    grid = {16: (4, 4), 20: (4, 5), 48: (4, 12), 64: (8, 8), 500: (5, 5)}.get(maps.shape[1], (1, maps.shape[1]))
    cells = maps.view(3, *grid, -1).nanmean(3).cpu()  # Taxi has many states in a cell
    limit = cells[1:].nan_to_num().abs().max().item() + 1e-9
    errors = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    for axes, name, image, colours in zip(top.subplots(1, 3), titles, cells.numpy(), [{}, errors, errors]):
        top.colorbar(axes.imshow(image, aspect="auto", **colours), location="bottom")
        axes.set(title=name, xticks=[], yticks=[], facecolor="0.7")
    axes = bottom.add_subplot(xlabel="alpha", ylabel="discounted return from the start")
    alphas = [(problem.alpha or 1) * 2.0**power for power in range(-7, 3)]
    for name, colour in {"CQL(H)": "C0", "Q-iteration": "C3", "Behaviour cloning": "C7"}.items():
        solutions = [cql_control(problem.data, alpha) if name == "CQL(H)" else methods[name] for alpha in alphas]
        estimated, true = zip(*((problem.values(*solution) @ problem.start).tolist() for solution in solutions))
        axes.semilogx(alphas, estimated, "--", color=colour, label=f"{name}, estimated")
        axes.semilogx(alphas, true, color=colour, label=f"{name}, true")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main(args: Args) -> dict[str, Any]:
    require(0 <= args.gamma < 1, "--gamma must be at least 0 and below 1.")
    require(0 <= args.seed < 2**31, "--seed must be at least 0 and below 2**31.")
    require(0 <= (args.cql_alpha or 0) < 2**31, "--cql-alpha must be at least 0 and below 2**31.")
    require(0 <= args.behavior_quality <= 1, "--behavior-quality must be from 0 to 1.")
    require(1 <= args.dataset_size <= 10**8, "--dataset-size must be from 1 to 100,000,000.")
    run_dir = Path(args.run_dir or f"runs/{args.env_id}__cql_tabular__{args.seed}__{time.time_ns() // 10**6}")
    require(not (run_dir / "checkpoint.pt").exists(), f"{run_dir} holds another script's run. Use another --run-dir.")
    problem = Problem(args)
    results: dict[str, Any] = {"args": asdict(args) | {"cql_alpha": problem.alpha}, "returns": {}, "guarantees": {}}
    print("Settings:", ", ".join(f"{name}={value}" for name, value in results["args"].items()))
    methods = solve(problem)
    print(f"\n{'Return from the start':30}{'estimated':>12}{'true':>12}")
    for name, (q, policy) in methods.items():
        estimated, true = (problem.values(q, policy) @ problem.start).tolist()
        results["returns"][name.strip()] = {"estimated": estimated, "true": true}
        print(f"{name:30}{estimated:12.3f}{true:12.3f}")
    print(f"\n{'Theorem':64}{'margin':>12}")
    for claim, margin, applies in guarantees(problem, methods):
        verdict = "conditions not met" if not applies else "holds" if margin > -1e-7 else "fails"
        results["guarantees"][claim] = {"margin": float(margin), "verdict": verdict}
        print(f"{claim:64}{margin:z12.4f}  {verdict}")
    run_dir.mkdir(parents=True, exist_ok=True)
    (run_dir / "run.json").write_text(json.dumps(results, indent=2))
    draw(problem, methods, args.env_id).savefig(run_dir / "figure.png")
    print(f"\nFigure: {run_dir / 'figure.png'}")
    return results


class UserError(Exception):
    """A fault that the user can mend, shown without a traceback."""


def require(condition: Any, message: str) -> None:
    if not condition:
        raise UserError(message)


def cli() -> None:
    try:
        main(tyro.cli(Args))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted.")


if __name__ == "__main__":
    cli()
