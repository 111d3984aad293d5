# /// script
# requires-python = ">=3.11"
# dependencies = ["gymnasium>=1.2,<2", "matplotlib>=3.9,<4", "numpy>=2,<3", "torch>=2.13,<3", "tyro>=1,<2"]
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
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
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
    delta: float = 0.05  # the bounds on sampling error may fail with this probability


class Model(NamedTuple):
    """What the data says of an MDP. The rows of a pair that it lacks are zero."""

    transitions: Tensor  # [S, A, S]; a row sums to less than 1 by the chance that the episode ends
    rewards: Tensor  # [S, A]
    behavior: Tensor  # [S, A]
    gamma: float
    floor: float  # no policy is worth less than this


def policy_evaluate(transitions: Tensor, rewards: Tensor, policy: Tensor, gamma: float) -> Tensor:
    """Q [S, A] of a policy, from the Bellman equation as a linear system in V."""
    moves = torch.einsum("sa,sat->st", policy, transitions)  # [S, S]
    v = torch.linalg.solve(torch.eye(len(moves)).to(moves) - gamma * moves, (policy * rewards).sum(1))
    return rewards + gamma * transitions @ v


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient that is zero where there is no data."""
    return torch.where(denominator > 0, numerator / denominator, 0)


def cql_penalty(mu: Tensor, behavior: Tensor, pointwise: bool = False) -> Tensor:
    """How far a unit of alpha lowers Q [S, A] in one step of Equation 2, or of Equation 1 when `pointwise`."""
    return divide(mu if pointwise else mu - behavior, behavior)


def cql_evaluate(
    transitions: Tensor, rewards: Tensor, policy: Tensor, behavior: Tensor, gamma: float, alpha: float,
    pointwise: bool = False, floor: float | None = None,
) -> Tensor:  # fmt: skip
    """The fixed point Q [S, A] of Equation 2 with mu = policy, or of Equation 1 when `pointwise`.

    Pairs that the behaviour policy never takes get `floor`: by default, the lowest reward for ever.
    """
    floor = min(rewards.min().item(), 0) / (1 - gamma) if floor is None else floor
    unseen = (behavior == 0) & bool(alpha)
    rewards = (rewards - alpha * cql_penalty(policy, behavior, pointwise)).masked_fill(unseen, floor)
    return policy_evaluate(transitions * ~unseen[..., None], rewards, policy, gamma)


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


def cql_step(target: Tensor, q: Tensor, behavior: Tensor, alpha: float, log_prior: Tensor) -> Tensor:
    """Minimise Equation 3 with mu = softmax(Q + log_prior), which is Equation 4 when the prior is flat.

    Q appears on both sides of Q = target - alpha (mu / beta - 1), so solve each state by damped Newton from `q`.
    """

    def residual(q: Tensor) -> Tensor:
        return q - target + alpha * cql_penalty((q + log_prior).softmax(-1), behavior)

    identity, damping = torch.eye(q.shape[1]).to(q), 0.25 ** torch.arange(12).to(q)[:, None, None]
    for _ in range(100):
        if (error := residual(q)).abs().max() < 1e-12 * (1 + q.abs().max()):
            break
        mu = (q + log_prior).softmax(1)
        jacobian = identity + alpha * divide(mu, behavior)[..., None] * (identity - mu[:, None])  # [S, A, A]
        candidates = q - damping * torch.linalg.solve(jacobian, error)  # [dampings, S, A]
        q = candidates.take_along_dim(residual(candidates).norm(dim=2, keepdim=True).argmin(0, keepdim=True), 0)[0]
    return q


def cql_control(model: Model, alpha: float, variant: str = "h") -> tuple[Tensor, Tensor]:
    """CQL(H), or CQL(rho) with the previous policy as the prior. The policy is the softmax of Q, as in Theorem 3.3."""
    unseen = (model.behavior == 0) & bool(alpha)
    barred = torch.zeros_like(model.rewards).masked_fill(unseen & ~unseen.all(1, keepdim=True), -math.inf)

    def improve(target: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        log_prior = barred + q if variant == "rho" else barred
        q = cql_step(target.masked_fill(unseen, model.floor), q, model.behavior, alpha, log_prior)
        return q, (q + barred).softmax(1)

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


class Problem(NamedTuple):
    true: Model
    data: Model
    start: Tensor  # [S]
    state_weights: Tensor  # [S], each state's share of the data
    error: Tensor  # [S, A]: with probability 1 - delta, no backup of a policy's true Q is off by more in the data
    grid: tuple[int, int]
    alpha: float


def outcome_table(env_id: str) -> tuple[Tensor, Tensor, tuple[int, int]]:
    """Each pair's outcomes [S, A, K, (probability, next state, reward, end)], the start distribution and the grid."""
    if env_id == "random":
        chance, successor, reward = torch.rand(3, 20, 4, 3, dtype=torch.float64)
        outcomes = [chance / chance.sum(2, keepdim=True), (20 * successor).floor(), 10 * reward, 0 * reward]
        return torch.stack(outcomes, 3), torch.full((20,), 1 / 20, dtype=torch.float64), (4, 5)
    try:
        env: Any = gym.make(env_id).unwrapped
    except (gym.error.Error, ImportError) as error:
        raise UserError(f"Could not make --env-id {env_id}: {error}") from error
    require(hasattr(env, "P"), f"{env_id} has no transition table. Try FrozenLake-v1, CliffWalking-v1 or random.")
    pairs = [torch.tensor(env.P[s][a], dtype=torch.float64) for s in range(len(env.P)) for a in range(len(env.P[s]))]
    outcomes = torch.nn.utils.rnn.pad_sequence(pairs, batch_first=True).unflatten(0, (len(env.P), -1))
    grid = {16: (4, 4), 64: (8, 8), 48: (4, 12), 500: (5, 5)}.get(len(env.P), (1, len(env.P)))
    return outcomes, torch.tensor(env.initial_state_distrib), grid


def occupancy(model: Model, policy: Tensor, start: Tensor) -> Tensor:
    """The discounted number of visits to each state [S]."""
    moves = torch.einsum("sa,sat->ts", policy, model.transitions)
    visits = torch.linalg.solve(torch.eye(len(moves)).to(moves) - model.gamma * moves, start)
    return visits * (visits > 1e-14)  # so that rounding does not reach a state that the policy cannot


def make_problem(args: Args) -> Problem:
    """The dataset's states are drawn independently from the behaviour policy's occupancy, as the theory assumes."""
    torch.manual_seed(args.seed)
    outcomes, start, grid = outcome_table(args.env_id)
    start = start.to("cuda" if args.cuda and torch.cuda.is_available() else "cpu")
    chance, successor, reward, end = outcomes.to(start).unbind(3)  # [S, A, K] each
    floor = min(reward.min().item(), 0) / (1 - args.gamma)

    def model(chance: Tensor, behavior: Tensor) -> Model:
        transitions = chance.new_zeros(*behavior.shape, len(start)).scatter_add(2, successor.long(), chance * (1 - end))
        return Model(transitions, (chance * reward).sum(2), behavior, args.gamma, floor)

    optimal = q_iteration(model(chance, 0 * chance[..., 0]))[1]
    true = data = model(chance, args.behavior_quality * optimal + (1 - args.behavior_quality) / optimal.shape[1])
    visits, error = occupancy(true, true.behavior, start), 0 * optimal
    if not args.exact:
        density = (visits[:, None] * true.behavior)[..., None] * chance
        draws = torch.multinomial(density.flatten().cpu(), args.dataset_size, replacement=True)  # alike on any device
        counts = draws.bincount(minlength=chance.numel()).view_as(chance).to(chance)
        pair_counts, visits = counts.sum(2), counts.sum((1, 2))
        data = model(divide(counts, pair_counts[..., None]), divide(pair_counts, visits[:, None]))
        # Hoeffding's bound for the reward and Weissman's L1 bound for the K outcomes, with a union over all pairs.
        log_risk, v_max = math.log(2 * error.numel() / args.delta), reward.abs().max() / (1 - args.gamma)
        c_reward = (reward.max() - reward.min()) * math.sqrt((math.log(2) + log_risk) / 2)
        c_transition = math.sqrt(2 * (chance.shape[2] * math.log(2) + log_risk))
        error = torch.where(pair_counts > 0, (c_reward + args.gamma * c_transition * v_max) / pair_counts.sqrt(), v_max)
    alpha = reward.abs().max().item() / 10 if args.cql_alpha is None else args.cql_alpha
    return Problem(true, data, start, visits / visits.sum(), error, grid, alpha)


def value(model: Model, policy: Tensor, alpha: float = 0.0, pointwise: bool = False) -> tuple[Tensor, Tensor]:
    """Q [S, A] and V [S] of a policy in a model."""
    q = cql_evaluate(*model[:2], policy, model.behavior, model.gamma, alpha, pointwise, model.floor)
    return q, (policy * q).sum(1)


def random_features(like: Tensor) -> Tensor:
    """Eight features for each pair. One is constant, without which Theorem D.1's penalty can be negative."""
    features = torch.randn(*like.shape, 8, generator=torch.Generator().manual_seed(0)).to(like)
    return features.index_fill(2, torch.tensor(0, device=like.device), 1)


def solve(problem: Problem) -> dict[str, tuple[Tensor, Tensor]]:
    """Each method's Q and policy."""
    data, cloned, alpha = problem.data, normalize(problem.data.behavior), problem.alpha
    q, policy = cql_control(data, alpha)
    linear_q = linear_cql(random_features(q), data, policy, problem.state_weights, alpha)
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
    true, data, start, weights, error, _, alpha = problem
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
    zeta = sum(occupancy(data, actor, start) @ (actor * error).sum(1) for actor in (best, cloned)) - data_gain
    yield "3.6  It is truly no worse than cloning, less zeta", gain + zeta, True

    one_step = data._replace(rewards=target, gamma=0.0)
    backups = [target, *(linear_cql(random_features(q), one_step, policy, weights, a) for a in (0, 1, alpha))]
    exact, unpenalized, at_one, linear = (weights @ (policy * backup).sum(1) for backup in backups)
    covers_misfit = unpenalized > at_one and alpha >= (unpenalized - exact) / (unpenalized - at_one)
    yield "D.1  A linear backup is below the exact one on average", exact - linear, covers_misfit
    nu = normalize((behavior > 0).double())
    halfway = (nu + behavior) / 2  # the policy that is overestimated most
    excess = alpha * (halfway * divide(nu - halfway, behavior)).sum(1).max()
    yield "D.3  Pushing Q up under a uniform nu overestimates a policy", excess, alpha > 0 and (nu != cloned).any()


def draw(problem: Problem, methods: dict[str, tuple[Tensor, Tensor]], title: str, path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[2, 3], squeeze=False).flat
    top.suptitle(f"{title}. Red is an overestimate; grey states have no data.")
    maps = {"True value of CQL(H)'s policy": value(problem.true, methods["CQL(H)"][1])[1]}
    for name in ["Q-iteration", "CQL(H)"]:
        q, policy = methods[name]
        maps[f"{name}: estimate - truth"] = (policy * q).sum(1) - value(problem.true, policy)[1]
    seen = torch.stack([*maps.values()]).where(problem.state_weights > 0, math.nan)
    cells = seen.view(3, *problem.grid, -1).nanmean(3).cpu().numpy()  # Taxi has many states in a cell
    limit = np.nanmax(abs(cells[1:])) + 1e-9
    errors = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    for axes, name, image, colours in zip(top.subplots(1, 3), maps, cells, [{}, errors, errors]):
        top.colorbar(axes.imshow(image, aspect="auto", **colours), location="bottom")
        axes.set(title=name, xticks=[], yticks=[], facecolor="0.7")
    axes, alphas = bottom.subplots(), [(problem.alpha or 1) * 2.0**power for power in range(-7, 3)]
    curves = {"CQL(H)": [returns(problem, *cql_control(problem.data, alpha)) for alpha in alphas]}
    curves |= {name: [returns(problem, *methods[name])] * len(alphas) for name in ["Q-iteration", "Behaviour cloning"]}
    for (name, curve), colour in zip(curves.items(), ["C0", "C3", "C7"]):
        for levels, style, kind in zip(zip(*curve), ["--", "-"], ["estimated", "true"]):
            axes.semilogx(alphas, levels, style, color=colour, label=f"{name}, {kind}")
    axes.set(xlabel="alpha", ylabel="discounted return from the start")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(path)


def returns(problem: Problem, q: Tensor, policy: Tensor) -> tuple[float, float]:
    """The policy's estimated and true return."""
    return (problem.start @ (policy * q).sum(1)).item(), (problem.start @ value(problem.true, policy)[1]).item()


def main(args: Args) -> dict[str, Any]:
    check(args, "gamma", "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, "seed cql_alpha", "at least 0 and below 2**31", lambda x: x is None or 0 <= x < 2**31)
    check(args, "behavior_quality", "from 0 to 1", lambda x: 0 <= x <= 1)
    check(args, "dataset_size", "from 1 to 100,000,000", lambda x: 1 <= x <= 10**8)
    check(args, "delta", "above 0 and below 1", lambda x: 0 < x < 1)
    problem = make_problem(args)
    args = replace(args, cql_alpha=problem.alpha)
    print("Settings:", ", ".join(f"{name}={value}" for name, value in asdict(args).items()))
    methods = solve(problem)
    results: dict[str, Any] = {"args": asdict(args), "returns": {}, "guarantees": {}}
    print(f"\n{'Return from the start':30}{'estimated':>12}{'true':>12}")
    for name, (q, policy) in methods.items():
        estimated, actual = returns(problem, q, policy)
        results["returns"][name.strip()] = {"estimated": estimated, "true": actual}
        print(f"{name:30}{estimated:12.3f}{actual:12.3f}")
    print(f"\n{'Theorem':64}{'margin':>12}")
    for claim, margin, applies in guarantees(problem, methods):
        verdict = "conditions not met" if not applies else "holds" if margin > -1e-7 else "fails"
        results["guarantees"][claim] = {"margin": float(margin), "verdict": verdict}
        print(f"{claim:64}{margin:z12.4f}  {verdict}")
    run_dir = Path(args.run_dir or f"runs/{args.env_id}__cql_tabular__{args.seed}__{time.time_ns() // 10**6}")
    require(not (run_dir / "checkpoint.pt").exists(), f"{run_dir} holds another script's run. Use another --run-dir.")
    run_dir.mkdir(parents=True, exist_ok=True)
    (run_dir / "run.json").write_text(json.dumps(results, indent=2))
    draw(problem, methods, args.env_id, run_dir / "figure.png")
    print(f"\nFigure: {run_dir / 'figure.png'}")
    return results


class UserError(Exception):
    """A fault that the user can mend, shown without a traceback."""


def require(condition: Any, message: str) -> None:
    if not condition:
        raise UserError(message)


def check(args: Args, names: str, wanted: str, is_valid: Callable[[Any], bool]) -> None:
    for name in names.split():
        value = getattr(args, name)
        require(is_valid(value), f"--{name.replace('_', '-')} must be {wanted}, not {value}.")


def cli() -> None:
    try:
        main(tyro.cli(Args))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted.")


if __name__ == "__main__":
    cli()
