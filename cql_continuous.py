# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "filelock>=4", "gymnasium[mujoco]>=1.2", "h5py>=3.11", "mujoco>=3.5", "numpy>=2",
#     "psutil>=5.9", "tensorboard>=2.21", "torch>=2.11", "tqdm>=4.66", "tyro>=1.0.17",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for continuous actions.

Offline reinforcement learning trains on a fixed dataset. There, SAC's critic overestimates
out-of-distribution actions, which are those that the dataset lacks, and its actor seeks them out.
CQL adds a penalty to the critic's loss, which pushes Q down on the actions that look best, and up
on the dataset's action. The code calls this penalty the gap:

    gap  = log integral exp Q(s, b) db - Q(s, a)        (s, a) from the dataset
    loss = alpha * gap + 1/2 (Q(s, a) - target)^2       Equation 4 of the paper

Here b ranges over all actions. The gap's first term is a soft maximum of Q at s, so the gap is
large when some action looks better than the dataset's.

The paper tunes the weight alpha as SAC tunes its entropy weight: it rises while the gap is above a
threshold, and falls otherwise. On the locomotion tasks it would then decay until Q diverged, so we
never let it fall below its starting value. With the defaults, think of it as the constant 5.

Read `cql_penalty`, then `CQL`, then `train_steps`. The rest is SAC. On a first reading, follow the
default variant, CQL(H), and skip the options that are off. docs/tutorial.md explains each step.
Everything above the comment "The algorithm ends here" needs only torch, so you can copy it as it
is. Below it, `main` runs the experiment on D4RL, the standard benchmark for offline RL. The file
runs alone. The package cql_utils adds more datasets and simulators, and reads your own files.
To see it learn in a few minutes, run: python cql_continuous.py --env-id hopper-demo
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(kw_only=True)
class Config:
    """The algorithm's settings: CQL's, then SAC's, then extras that are not in the paper."""

    cql_variant: Literal["h", "rho", "var"] = "h"  # the penalty: CQL(H), CQL(rho) or CQL(var)
    cql_alpha: float = 5.0  # alpha, the weight of the penalty or gap; 0 gives plain offline SAC
    cql_lagrange: bool = True  # adjust alpha by the Lagrange update, but not below its floor
    cql_threshold: float = 10.0  # the Lagrange update raises alpha while the gap is above this
    cql_alpha_min: float | None = None  # lower alpha's floor to this, from its starting value
    cql_num_actions: int = 10  # the penalty samples this many uniform and policy actions each
    cql_next_actions: bool = True  # CQL(H) also samples the policy's actions at the next state
    cql_gap_min: float | None = None  # clip each transition's gap from below at this value
    cql_pointwise: bool = False  # do not push Q up on the dataset's actions (Equation 1)

    batch_size: int = 256  # the number of transitions in a gradient step
    gamma: float = 0.99  # the discount factor
    tau: float = 0.005  # the Polyak averaging coefficient of the target critics
    q_lr: float = 3e-4  # the learning rate of the critics and of CQL's alpha
    policy_lr: float = 3e-5  # the learning rate of the actor and of its entropy weight
    hidden_size: int = 256  # the number of units in each hidden layer
    critic_layers: int = 3  # the number of hidden layers in each critic
    num_critics: int = 2  # the number of critics; the target and the actor use the lowest Q
    max_backup: bool = False  # the Bellman target uses the best of --cql-num-actions next actions
    bc_steps: int = 0  # train the actor by behaviour cloning for this many steps first

    orthogonal_init: bool = False  # initialise the critics orthogonally, so that fewer ReLUs die
    layer_norm: bool = False  # use layer normalisation in the critics, which limits extrapolation
    q_scale: float = 1.0  # multiply the critics' output by this, so that Q can grow faster
    weight_decay: float = 0.0  # AdamW's weight decay, on every parameter
    policy_tau: float = 1.0  # if below 1, act with a Polyak average of the actor
    cql_resample: bool = False  # speed: backpropagate through one sampled action for each state
    bf16: bool = False  # speed: run the critics' inner layers in bfloat16, on recent hardware
    compile: bool = False  # speed: compile the loss, with CUDA graphs on a GPU


class Batch(NamedTuple):
    """Transitions: a minibatch, or the whole dataset. All are on the agent's device.

    They are float32, but `terminals` may be bool. `n_step_transitions` also stores fractions there.
    """

    obs: Tensor  # [batch, obs_dim]
    actions: Tensor  # [batch, act_dim], scaled to [-1, 1]
    rewards: Tensor  # [batch]
    next_obs: Tensor  # [batch, obs_dim]
    terminals: Tensor  # [batch], 1 or True at a termination, but not at a time limit


def cql_penalty(
    q_sampled: Tensor, log_density: Tensor, q_data: Tensor, variant: str = "h"
) -> Tensor:
    """Compute the gap at each state: a soft maximum of Q, minus Q at the dataset's action.

    q_sampled [..., n] is Q at n sampled actions, and log_density [..., n] is the log density with
    which each was drawn. q_data [...] is Q at the dataset's action.
    """
    if variant == "h":
        # CQL(H), named for entropy, is the paper's main variant. By importance sampling
        # (Appendix F), the integral of exp Q is the mean of exp Q / density.
        n = q_sampled.shape[-1]
        push_down = (q_sampled - log_density).logsumexp(dim=-1) - math.log(n)
    elif variant == "rho":
        # CQL(rho) is for actions with many dimensions, where those densities are too noisy. It
        # weights the policy's own actions by exp Q (Appendix A). The weights get no gradient.
        weights = q_sampled.detach().softmax(dim=-1)
        push_down = (weights * q_sampled).sum(dim=-1)
    elif variant == "var":
        # CQL(var), which no preset uses, is one standard deviation above the mean Q of uniform
        # actions (Appendix A).
        push_down = q_sampled.mean(dim=-1) + q_sampled.std(dim=-1)
    else:
        raise ValueError(f"variant must be h, rho or var, not {variant!r}")
    return push_down - q_data


class CQL(nn.Module):
    """SAC with conservative critics. `alpha` is CQL's weight; SAC's is the entropy weight.

    The critics run together, so Q has the shape [critics, batch]. `pi` and `next_pi` are the
    policy's distributions at s and at s', from which `sample(n)` draws [batch, n, act_dim].
    """

    ALPHA_MAX = 1e6

    def __init__(
        self, obs_dim: int, act_dim: int, args: Config, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__()
        if args.cql_variant not in ("h", "rho", "var"):
            raise ValueError(f"cql_variant must be h, rho or var, not {args.cql_variant!r}")
        if args.cql_variant == "var" and args.cql_resample:
            raise ValueError("cql_resample needs a softmax to draw from, and CQL(var) has none")
        self.obs_dim = obs_dim
        self.act_dim = act_dim
        self.args = args
        self.device = torch.device(device)
        self.steps = 0  # the gradient steps taken so far
        self.metrics: dict[str, Tensor] = {}  # whatever a loss writes here is logged
        self.actor = Actor(obs_dim, act_dim, args)
        self.critics = Critics(obs_dim, act_dim, args)
        if args.orthogonal_init:
            start_orthogonal(self.actor, self.critics)
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.averaged_actor: Actor | None = None
        if args.policy_tau < 1:
            self.averaged_actor = copy.deepcopy(self.actor).requires_grad_(False)
        self.log_entropy_weight = nn.Parameter(torch.zeros(()))
        self.log_alpha = nn.Parameter(torch.tensor(float(args.cql_alpha)).log())
        self.to(device)
        # Each loss reaches only its own parameters, so one optimiser can train them all.
        groups = [
            {"params": [*self.critics.parameters(), self.log_alpha], "lr": args.q_lr},
            {"params": [*self.actor.parameters(), self.log_entropy_weight], "lr": args.policy_lr},
        ]
        fused = self.device.type in ("cpu", "cuda")
        self.optimizer = torch.optim.AdamW(groups, weight_decay=args.weight_decay, fused=fused)
        if args.compile:
            compile_loss(self)

    def critic_loss(self, batch: Batch, pi: "TanhNormal") -> Tensor:
        """Compute Equation 4, summed over the critics, plus the loss that trains alpha."""
        # 1. The Bellman loss, as in SAC but with no entropy bonus.
        with torch.no_grad():
            next_pi = self.actor(batch.next_obs)
        q_data = self.critics(batch.obs, batch.actions)  # [critics, batch]
        bellman_loss = self.bellman_loss(batch, q_data, next_pi)
        alpha = self.log_alpha.detach().exp()
        self.metrics["losses/q_values"] = q_data.detach()
        self.metrics["losses/bellman_loss"] = bellman_loss.detach()
        self.metrics["losses/cql_alpha"] = alpha
        if self.args.cql_alpha == 0:
            return bellman_loss

        # 2. The CQL penalty pushes Q down on the actions that look best, and up on the dataset's.
        gap = self.gap(batch, q_data, pi, next_pi)  # [critics]
        self.metrics["losses/cql_gap"] = gap.detach()
        cql_loss = alpha * gap.sum()
        if not self.args.cql_lagrange:
            return bellman_loss + cql_loss

        # 3. The Lagrange loss adjusts alpha, and nothing else.
        return bellman_loss + cql_loss + self.lagrange_loss(gap)

    def bellman_loss(self, batch: Batch, q_data: Tensor, next_pi: "TanhNormal") -> Tensor:
        """Compute half the mean squared TD error of each critic, and sum over the critics."""
        td_error = q_data - self.bellman_target(batch, next_pi)  # [critics, batch]
        return 0.5 * (td_error**2).mean(dim=-1).sum()

    @torch.no_grad()
    def bellman_target(self, batch: Batch, next_pi: "TanhNormal") -> Tensor:
        """Compute r + gamma * Q(s', a'), with a' from `next_pi`.

        Unlike SAC's target, this has no entropy bonus, so that Q estimates the return alone.
        """
        args = self.args
        next_actions, _ = next_pi.sample(args.cql_num_actions if args.max_backup else 1)
        next_q = self.targets(batch.next_obs, next_actions)  # [critics, batch, n]
        next_q = next_q.amin(dim=0)  # the lowest critic
        next_q = next_q.amax(dim=-1)  # the best action, if there are several
        continues = 1 - batch.terminals.to(next_q.dtype)
        return batch.rewards + args.gamma * continues * next_q  # [batch]

    def lagrange_loss(self, gap: Tensor) -> Tensor:
        """Compute the loss that raises alpha while the gap is above the threshold (Appendix F)."""
        # It is written on log alpha, as SAC's loss for its entropy weight is.
        excess = gap.detach().mean() - self.args.cql_threshold
        return -self.log_alpha * excess

    def gap(self, batch: Batch, q_data: Tensor, pi: "TanhNormal", next_pi: "TanhNormal") -> Tensor:
        """Compute each critic's mean CQL penalty."""
        args = self.args
        actions, log_density = self.propose(pi, next_pi)
        if args.cql_resample:  # the same values, with a cheaper gradient
            q_sampled = resampled_q(self.critics, batch.obs, actions, log_density, args.cql_variant)
        else:
            q_sampled = self.critics(batch.obs, actions)  # [critics, batch, n]
        if args.cql_pointwise:  # the same gap, with no gradient that pushes Q up
            q_data = q_data.detach()
        gap = cql_penalty(q_sampled, log_density, q_data, args.cql_variant)  # [critics, batch]
        if args.cql_gap_min is not None:
            gap = gap.clamp(min=args.cql_gap_min)
        return gap.mean(dim=-1)

    @torch.no_grad()
    def propose(self, pi: "TanhNormal", next_pi: "TanhNormal") -> tuple[Tensor, Tensor]:
        """Sample the actions to push down [batch, n, act_dim], with their log densities."""
        per_proposal = self.args.cql_num_actions
        if self.args.cql_variant == "rho":
            return pi.sample(per_proposal)
        batch_size, _, act_dim = pi.mean.shape
        uniform = pi.mean.new_empty(batch_size, per_proposal, act_dim).uniform_(-1, 1)
        uniform_log_density = torch.full_like(uniform, math.log(1 / 2)).sum(dim=-1)
        if self.args.cql_variant == "var":
            return uniform, uniform_log_density
        # Importance sampling works with any distribution whose density we know, so we pool several.
        # Uniform actions can find a peak of Q anywhere, and the policy's find the one that the
        # actor is climbing. The authors' code adds the policy's actions at s', and so do we.
        proposals = [(uniform, uniform_log_density), pi.sample(per_proposal)]
        if self.args.cql_next_actions:
            # These are drawn at s' but scored at s, because the integral is of Q at s alone.
            proposals.append(next_pi.sample(per_proposal))
        actions, log_densities = zip(*proposals)
        return torch.cat(actions, dim=1), torch.cat(log_densities, dim=1)

    def actor_loss(self, batch: Batch, pi: "TanhNormal") -> Tensor:
        """Compute SAC's losses for the actor and its entropy weight, which CQL does not change."""
        # 1. Maximise the lowest critic's Q, plus an entropy bonus. `frozen` keeps this loss's
        # gradient out of the critics' weights.
        actions, log_prob = pi.sample(1)
        q = self.critics(batch.obs, actions, frozen=True).amin(dim=0)  # [batch, 1]
        entropy_weight = self.log_entropy_weight.detach().exp()
        policy_loss = entropy_weight * log_prob - q
        self.metrics["losses/entropy"] = -log_prob.detach()
        self.metrics["losses/alpha"] = entropy_weight  # CleanRL's name; CQL's is cql_alpha

        # 2. Raise the entropy weight while the entropy, -log_prob, is below its target.
        target_entropy = -actions.shape[-1]
        entropy_loss = -self.log_entropy_weight * (log_prob.detach() + target_entropy)
        return (policy_loss + entropy_loss).mean()

    def forward(self, batch: Batch, cloning: bool = False) -> Tensor:
        """Sum the losses of the critics and the actor, for a single backward pass."""
        pi = self.actor(batch.obs)
        critic_loss = self.critic_loss(batch, pi)
        actor_loss = cloning_loss(batch, pi) if cloning else self.actor_loss(batch, pi)
        self.metrics["losses/actor_loss"] = actor_loss.detach()
        return critic_loss + actor_loss

    def update(self, batch: Batch) -> Tensor:
        """Take one gradient step, and return its loss."""
        args = self.args
        check_batch(self, batch)
        self.steps += 1
        self.metrics = {}

        loss = self(batch, cloning=self.steps <= args.bc_steps)
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

        with torch.no_grad():
            move_towards(self.targets, self.critics, args.tau)
            if self.averaged_actor is not None:
                tau = max(args.policy_tau, min(10 / self.steps, 1))  # it soon forgets its start
                move_towards(self.averaged_actor, self.actor, tau)
            if args.cql_lagrange and args.cql_alpha > 0:
                self.clamp_alpha()
        return loss.detach().clone()  # a CUDA graph would overwrite the original on the next step

    def clamp_alpha(self) -> None:
        """Keep alpha within its limits, by clamping the parameter after each step.

        A clamp in the loss would have no gradient beyond a limit, so alpha could never come back.
        """
        floor = self.args.cql_alpha
        if self.args.cql_alpha_min is not None:
            floor = min(floor, self.args.cql_alpha_min)
        log_floor = math.log(max(floor, 1e-30))  # log(0) is an error
        self.log_alpha.clamp_(log_floor, math.log(self.ALPHA_MAX))

    @torch.no_grad()
    def act(self, obs: Tensor) -> Tensor:
        """Return the actor's deterministic action in [-1, 1], for one observation or for a batch.

        The observations must be scaled as they were in training.
        """
        obs = torch.as_tensor(obs, dtype=self.log_alpha.dtype, device=self.device)
        actor = self.averaged_actor or self.actor
        return actor(obs).mean.tanh().squeeze(-2)


def move_towards(slow: nn.Module, fast: nn.Module, tau: float) -> None:
    """Take a step of Polyak averaging: slow becomes (1 - tau) * slow + tau * fast."""
    for slow_weights, fast_weights in zip(slow.parameters(), fast.parameters()):
        slow_weights.lerp_(fast_weights, tau)


def sample(data: Batch, size: int) -> Batch:
    """Draw a minibatch uniformly, with replacement."""
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


def train_steps(agent: CQL, data: Batch, steps: int) -> Iterator[tuple[int, Tensor]]:
    """Train on the dataset, with no environment. Use it as `for step, loss in train_steps(...)`."""
    data = checked_dataset(agent, data)
    for _ in range(steps):
        loss = agent.update(sample(data, agent.args.batch_size))
        yield agent.steps, loss


# --- SAC's networks. They handle n actions at each state, since CQL needs many. ---


class TanhNormal(NamedTuple):
    """The policy's distribution at a batch of states: a Gaussian squashed into [-1, 1]."""

    mean: Tensor  # [batch, 1, act_dim], before the tanh
    log_std: Tensor

    def sample(self, n: int) -> tuple[Tensor, Tensor]:
        """Draw reparameterised actions [batch, n, act_dim], with their log densities [batch, n]."""
        noise = torch.randn_like(self.mean.expand(-1, n, -1))
        unsquashed = self.mean + self.log_std.exp() * noise
        return unsquashed.tanh(), self.log_prob(unsquashed)

    def log_prob(self, unsquashed: Tensor) -> Tensor:
        """Compute the log density of the action tanh(unsquashed). Do not pass the action itself."""
        z = (unsquashed - self.mean) / self.log_std.exp()
        log_normal = -0.5 * z**2 - self.log_std - math.log(2 * math.pi) / 2
        # The log of tanh's slope, 1 - tanh^2, in a form that stays finite.
        log_slope = 2 * (math.log(2) - unsquashed - F.softplus(-2 * unsquashed))
        return (log_normal - log_slope).sum(dim=-1)


class Actor(nn.Module):
    """The policy network."""

    def __init__(self, obs_dim: int, act_dim: int, args: Config) -> None:
        super().__init__()
        width = args.hidden_size
        self.trunk = nn.Sequential(
            nn.Linear(obs_dim, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
        )
        self.head = nn.Linear(width, 2 * act_dim)

    def forward(self, obs: Tensor) -> TanhNormal:
        """Return the policy's distribution for a batch of observations [batch, obs_dim]."""
        output = self.head(self.trunk(obs)).unsqueeze(-2)  # [batch, 1, 2 * act_dim]
        mean, log_std = output.chunk(2, dim=-1)
        return TanhNormal(mean, log_std.clamp(-5, 2))


class Critics(nn.Module):
    """Independent Q-networks, each an MLP. Their weights are stacked, so that all run at once."""

    def __init__(self, obs_dim: int, act_dim: int, args: Config) -> None:
        super().__init__()
        self.args = args
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        sizes = [obs_dim + act_dim] + [args.hidden_size] * args.critic_layers + [1]
        for fan_in, fan_out in pairwise(sizes):
            bound = fan_in**-0.5  # the initialisation of nn.Linear
            weight = torch.empty(args.num_critics, fan_out, fan_in).uniform_(-bound, bound)
            bias = torch.empty(args.num_critics, fan_out, 1).uniform_(-bound, bound)
            self.weights.append(weight)
            self.biases.append(bias)

    def forward(self, obs: Tensor, actions: Tensor, frozen: bool = False) -> Tensor:
        """Compute every critic's Q for one action at each state, or for n actions.

            actions [batch, act_dim]              ->  Q [critics, batch]
            actions [batch, n, act_dim]           ->  Q [critics, batch, n]
            actions [critics, batch, n, act_dim]  ->  the same, with each critic scoring its own

        When `frozen`, gradients reach the actions but not the critics' weights.
        """
        if actions.ndim == 2:  # treat one action as n = 1
            return self(obs, actions[:, None], frozen).squeeze(-1)
        args = self.args
        batch_size, n, _ = actions.shape[-3:]
        obs = obs[:, None].expand(*actions.shape[:-1], -1)  # a copy of the state for each action
        pairs = torch.cat([obs, actions], dim=-1).flatten(-3, -2)
        x = pairs.expand(args.num_critics, -1, -1)  # [critics, batch * n, obs_dim + act_dim]
        for layer in range(args.critic_layers):
            x = self.linear(layer, x, frozen)
            if args.layer_norm:
                x = F.layer_norm(x, [args.hidden_size])
            x = F.relu(x, inplace=True)
        q = self.linear(-1, x, frozen)  # [critics, batch * n, 1]
        return args.q_scale * q.view(-1, batch_size, n)

    def linear(self, layer: int, x: Tensor, frozen: bool) -> Tensor:
        """Do what nn.Linear does, for each critic. x is [critics, rows, inputs]."""
        weight = self.weights[layer].mT
        bias = self.biases[layer].mT
        if frozen:
            weight, bias = weight.detach(), bias.detach()
        if self.args.bf16 and layer > 0:  # it is too coarse for the input (layer 0) and for Q (-1)
            weight, bias = weight.bfloat16(), bias.bfloat16()
        return torch.baddbmm(bias, x.to(weight.dtype), weight)


# --- Checks of the data, for when you paste this into your own code. ---


def checked_dataset(agent: CQL, data: Batch) -> Batch:
    """Check a whole dataset, and fill in any blank next observations after a termination."""
    check_shapes(agent, data)
    is_terminal = data.terminals == 1
    next_obs = data.next_obs.clone()
    next_obs[is_terminal] = next_obs[is_terminal].nan_to_num(0, 0, 0)  # the target ignores these
    data = data._replace(next_obs=next_obs)
    check_values(data)
    return data


def check_batch(agent: CQL, batch: Batch) -> None:
    """Check every batch's shapes, but only the first one's values, as that waits for the GPU."""
    check_shapes(agent, batch)
    if agent.steps == 0:
        check_values(batch)


def check_shapes(agent: CQL, batch: Batch) -> None:
    """Refuse wrong shapes and types. Rewards shaped [batch, 1] would silently broadcast."""
    rows = len(batch.obs)
    shapes = {"actions": [rows, agent.act_dim], "rewards": [rows], "terminals": [rows]}
    if isinstance(agent.critics, Critics):  # networks of your own may take other observations
        shapes = {"obs": [rows, agent.obs_dim], "next_obs": [rows, agent.obs_dim]} | shapes
    device = agent.log_alpha.device
    dtype = agent.log_alpha.dtype
    for name, shape in shapes.items():
        column = getattr(batch, name)
        if not torch.is_tensor(column) or column.device != device:
            raise ValueError(f"{name} must be a tensor on {device}")
        if list(column.shape) != shape:
            raise ValueError(f"{name} is {list(column.shape)}; for {rows} obs it must be {shape}")
        if name in ("obs", "next_obs") and column.dtype != dtype:
            raise ValueError(f"{name} must be {dtype}, not {column.dtype}")


def check_values(batch: Batch) -> None:
    """Refuse values that would silently spoil training."""
    for name in ["obs", "actions", "rewards", "next_obs", "terminals"]:
        if not getattr(batch, name).isfinite().all():
            raise ValueError(f"{name} has a value that is not finite")
    largest = batch.actions.abs().max()
    if largest > 1.001:
        raise ValueError(f"actions must be scaled to [-1, 1], but reach {largest:.3g}")


# --- Extras, which are not in the paper and are off by default. Skip them at first. ---


def cloning_loss(batch: Batch, pi: TanhNormal) -> Tensor:
    """Compute the loss of behaviour cloning: the negative log density of the dataset's actions."""
    unsquashed = batch.actions[:, None].clamp(-0.999, 0.999).atanh()  # atanh(1) is infinite
    return -pi.log_prob(unsquashed).mean()


def follows_on(data: Batch) -> Tensor:
    """Mark each transition whose episode continues in the next row of the dataset."""
    follows = (data.next_obs[:-1] == data.obs[1:]).all(dim=1) & (data.terminals[:-1] == 0)
    return F.pad(follows, (0, 1))  # nothing follows the last row


def n_step_transitions(data: Batch, n: int, gamma: float) -> Batch:
    """Turn one-step transitions into n-step ones, which sum up to n discounted rewards.

    A transition stops early at a termination, or wherever the next row does not follow on from it.
    One that spans k rows must discount Q by gamma^k. The target multiplies Q by
    gamma * (1 - terminals), so `terminals` becomes 1 - gamma^(k - 1).
    """
    follows = follows_on(data)
    last = torch.arange(len(follows), device=follows.device)  # the last row of each transition
    rewards = data.rewards
    discounts = torch.ones_like(rewards)
    for _ in range(n - 1):
        grows = follows[last]
        last = last + grows
        discounts = torch.where(grows, gamma * discounts, discounts)
        rewards = rewards + grows * discounts * data.rewards[last]
    terminals = 1 - discounts * (data.terminals[last] == 0)
    return data._replace(rewards=rewards, next_obs=data.next_obs[last], terminals=terminals)


@torch.no_grad()
def start_orthogonal(actor: Actor, critics: Critics) -> None:
    """Give the critics orthogonal weights, and make all outputs start almost constant."""
    for weights, biases in zip(critics.weights, critics.biases):
        is_last = weights is critics.weights[-1]
        for weight in weights:  # one for each critic
            nn.init.orthogonal_(weight, gain=0.01 if is_last else math.sqrt(2))
        biases.zero_()
    nn.init.xavier_uniform_(actor.head.weight, gain=0.01)
    mean, log_std = actor.head.bias.chunk(2)
    mean.zero_()
    log_std.fill_(-1)


def resampled_q(
    critics: Critics, obs: Tensor, actions: Tensor, log_density: Tensor, variant: str
) -> Tensor:
    """Compute critics(obs, actions), but backpropagate through only one action for each state.

    The gradient of the soft maximum is the mean of Q's gradients, weighted by the softmax. Drawing
    one action from that softmax therefore gives an unbiased estimate of it.
    """
    q = critics(obs, actions, frozen=True)  # [critics, batch, n]
    logits = q - log_density if variant == "h" else q
    # The argmax under Gumbel noise is a draw from softmax(logits).
    gumbel = -torch.log(-torch.log(torch.rand_like(logits)))
    drawn = (logits + gumbel).argmax(dim=-1)  # [critics, batch]
    rows = torch.arange(len(obs), device=obs.device)
    q_drawn = critics(obs, actions[rows, drawn].unsqueeze(-2))  # [critics, batch, 1]
    return q + (q_drawn - q_drawn.detach())  # adds zero, but with q_drawn's gradient


def compile_loss(agent: CQL) -> None:
    """Compile `agent.forward` into graphs that a GPU can replay: one for cloning, one for CQL."""
    mode = "reduce-overhead" if agent.device.type == "cuda" else None
    agent.compile(fullgraph=True, dynamic=False, mode=mode)


# --------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# --------------------------------------------------------------------------------------------------

import ctypes
import difflib
import importlib.metadata
import io
import json
import os
import pickle
import platform
import re
import socket
import sys
import textwrap
import time
import warnings
import zlib
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import MISSING, Field, asdict, fields
from pathlib import Path
from typing import Any

import filelock
import gymnasium as gym
import h5py
import numpy as np
import tyro
from tqdm import tqdm

Metrics = dict[str, float]
Arrays = dict[str, np.ndarray]  # a row for each step, under the names that D4RL's files use
KEYS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]


@dataclass(kw_only=True)
class Task:
    """The settings that choose the dataset and the preset. --help lists them first."""

    env_id: str = "hopper-medium-v2"  # the dataset and its simulator, as listed above
    dataset: str | None = None  # train on this .hdf5 or .npz file instead of the id's own dataset
    on_doubt: Literal["refuse", "keep", "drop"] = "refuse"  # what to do with rows that look wrong
    quick: bool = False  # train in minutes on a CPU, with extras that are not in the paper
    paper: bool = False  # use the paper's settings, with which we expect Q to diverge on robots


@dataclass(init=False)
class Args(Config, Task):
    """Train CQL on a fixed dataset, with continuous actions.

    Here are three commands to try:

        python cql_continuous.py --env-id hopper-demo
        python cql_continuous.py --env-id hopper-medium-v2 --quick
        python cql_continuous.py --env-id none --dataset log.npz --quick

    --env-id takes these families of ids:
    - Demos, which are already quick: hopper-demo, maze-demo
    - D4RL's walking robots: hopper-medium-v2, walker2d-medium-replay-v2, ...
    - D4RL's other tasks: antmaze-umaze-v2, maze2d-large-v1, pen-human-v1, ...
    - Minari's datasets: mujoco/hopper/medium-v0, ...
    - With --dataset: a Gymnasium id, or none if you have no simulator

    The defaults below include the preset of the --env-id that you give.
    On your own data, tune --reward-scale and --cql-alpha first.
    """

    normalize_states: bool = True  # standardise observations by the dataset's mean and deviation
    reward_scale: float = 1.0  # multiply every reward by this
    reward_shift: float = 0.0  # add this to every reward, after scaling it
    n_step: int = 1  # sum this many of the dataset's rewards before bootstrapping

    total_timesteps: int = 1_000_000  # the number of gradient steps
    eval_frequency: int = 5_000  # evaluate and save a checkpoint after this many gradient steps
    eval_episodes: int = 10  # the number of episodes in an evaluation
    seed: int = 1  # the seed of the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # let cuDNN use only its deterministic algorithms
    run_dir: str | None = None  # the output folder, by default in runs/; a run there is continued
    exp_name: str = Path(globals().get("__file__", "cql")).stem  # a name for the output folder
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the Weights & Biases project for --track
    wandb_entity: str | None = None  # the Weights & Biases team for --track
    keep_policies: bool = False  # also save each evaluation's policy, as policies/STEP.pt2
    capture_video: bool = False  # record the first episode of each evaluation in videos/

    def __init__(self, **given: Any) -> None:
        """Take the settings that are not `given` from the saved run, or else from the preset."""
        vars(self).update(layered_settings(given))

    def __setattr__(self, name: str, value: Any) -> None:
        """Change a setting, unless it chooses the preset, which has already been applied."""
        require(name not in ("env_id", "quick", "paper"), f"Give {name} when you call Args(...).")
        vars(self)[name] = plain_value(name, value)


# A preset is a set of defaults for one kind of task. docs/usage.md explains those of --quick.
QUICK = dict(
    total_timesteps=16_000,
    eval_frequency=4_000,
    eval_episodes=10,
    hidden_size=128,
    batch_size=128,
    q_lr=5e-4,
    policy_lr=3e-4,
    tau=0.05,
    policy_tau=0.001,
    cql_num_actions=4,
    cql_resample=True,
    orthogonal_init=True,
    layer_norm=True,
    q_scale=30.0,
)
MAZE2D = QUICK | dict(  # a ball in a maze, tuned on our own recordings
    total_timesteps=12_000,
    eval_frequency=3_000,
    eval_episodes=100,
    cql_alpha=1.0,
    n_step=5,
    weight_decay=0.3,
    reward_scale=10.0,
    hidden_size=64,
    q_lr=1e-3,
    policy_lr=1e-3,
)
HOPPER_DEMO = dict(
    total_timesteps=8_000,
    eval_frequency=2_000,
    hidden_size=64,
    batch_size=128,
    q_lr=1e-3,
    policy_lr=1e-4,
    tau=0.05,
    cql_num_actions=4,
)
ANTMAZE = dict(  # the settings of the library CORL, in our units; the gap can be negative
    cql_threshold=-2.6,
    cql_alpha=6.8,
    cql_alpha_min=0.0,
    cql_gap_min=-200.0,
    policy_lr=1e-4,
    reward_scale=10.0,
    reward_shift=-5.0,
    max_backup=True,
    critic_layers=5,
    orthogonal_init=True,
    normalize_states=False,
    eval_episodes=100,
    eval_frequency=50_000,
)
# The paper's settings for a robot hand and for a kitchen, with our floor on alpha.
ADROIT = dict(cql_variant="rho", cql_threshold=5.0)
KITCHEN = dict(cql_threshold=5.0, cql_alpha_min=2.5, max_backup=True)
PAPER = dict(cql_alpha_min=0.0, cql_next_actions=False, normalize_states=False)
PRESETS: dict[str, dict[str, Any]] = {  # by a regular expression for the ids
    r"hopper-demo": HOPPER_DEMO,
    r"maze-demo|maze2d-\w+-v1": MAZE2D,
    r"antmaze-.+-v2": ANTMAZE,
    r"(pen|hammer|door|relocate)-\w+-v1": ADROIT,
    r"kitchen-\w+-v0": KITCHEN,
}


def preset(given: dict[str, Any]) -> dict[str, Any]:
    """Return the defaults that --env-id, --paper and --quick choose. The later ones win."""
    env_id = given.get("env_id", Args.env_id)
    settings: dict[str, Any] = {}
    for pattern, its_settings in PRESETS.items():
        if re.fullmatch(pattern, env_id):
            settings |= its_settings

    if given.get("paper"):
        # Keep only the size of the run, and what the paper itself sets for the domain.
        kept = {"total_timesteps", "eval_frequency", "eval_episodes", "hidden_size", "cql_variant"}
        if not env_id.startswith("antmaze"):  # AntMaze's threshold is CORL's, not the paper's
            kept.add("cql_threshold")
        settings = {name: settings[name] for name in settings if name in kept} | PAPER

    is_already_quick = settings in (HOPPER_DEMO, MAZE2D)
    if given.get("quick") and not is_already_quick:
        settings |= QUICK
        # n-step targets help on varied data, such as a replay buffer, but can harm narrow data.
        if re.fullmatch(r"\w+-\w+-replay-v\d", env_id) and not given.get("paper"):
            settings["n_step"] = 5

    if given.get("cql_variant") == "var":
        settings["cql_resample"] = False  # CQL(var) has no softmax to draw from
    return settings


def check_settings(args: Args) -> None:
    """Refuse settings that cannot work. `check` and `require` are in this file's last section."""
    lengths = ["total_timesteps", "eval_frequency", "eval_episodes"]
    sizes = ["batch_size", "hidden_size", "critic_layers", "num_critics", "cql_num_actions"]
    factors = ["q_lr", "policy_lr", "q_scale", "reward_scale"]
    check(args, lengths + sizes + factors, "positive", lambda x: 0 < x < math.inf)
    may_be_zero = ["seed", "bc_steps", "cql_alpha", "cql_alpha_min", "weight_decay"]
    check(args, may_be_zero, "from 0 to 2**31", lambda x: x is None or 0 <= x <= 2**31)
    any_sign = ["cql_threshold", "cql_gap_min", "reward_shift"]
    check(args, any_sign, "finite", lambda x: x is None or math.isfinite(x))
    check(args, ["gamma"], "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, ["tau", "policy_tau"], "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, ["n_step"], "from 1 to 1,000", lambda x: 1 <= x <= 1000)
    check(args, ["cql_variant"], "h, rho or var", lambda x: x in ("h", "rho", "var"))
    if args.cql_variant == "var":
        check(args, ["cql_num_actions"], "at least 2 for CQL(var)", lambda x: x >= 2)
        check(args, ["cql_resample"], "off for CQL(var), which has no softmax", lambda x: not x)


def check_n_step(args: Args, data: Batch) -> None:
    """Refuse --n-step where it would do nothing, because the rows are not in time order."""
    needed = max(1, (data.terminals == 0).sum().item() / 2)
    problem = f"--n-step {args.n_step} needs rows that follow on from each other, but most do not."
    require(args.n_step == 1 or follows_on(data).sum() >= needed, f"{problem} Use --n-step 1.")


def make_env(env_id: str, **options: Any) -> gym.Env | None:
    """Create the simulator in which the policy is evaluated, or return None if there is none."""
    if is_built_in(env_id):
        return make_robot(env_id, **options)
    with cql_utils_for(f"--env-id {env_id}", suggest_id(env_id)) as cql_utils:
        return cql_utils.envs.make_env(env_id, **options)


def load_dataset(args: Args, env: gym.Env | None) -> tuple[Batch, "Stats"]:
    """Load the transitions, with actions in [-1, 1], and the dataset's statistics."""
    if is_built_in(args.env_id) and args.dataset is None:
        columns, stats = load_robot_data(args.env_id)
    else:
        with cql_utils_for("--dataset") as cql_utils:
            columns, stats = cql_utils.datasets.load(args.env_id, env, args.dataset, args.on_doubt)
    # A demo is recorded anew for each run, and its last digits depend on the machine.
    is_demo = args.dataset is None and args.env_id in ("hopper-demo", "maze-demo")
    checksum = 0 if is_demo else sum(zlib.crc32(column.data) for column in columns)
    return Batch(*map(torch.from_numpy, columns)), Stats(**stats, checksum=checksum)


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_settings(args)
    run = Run(args)
    device = set_up_torch(args)
    with open_simulator(args, run.name) as env:
        data, stats = load_dataset(args, env)
        run.check_dataset(stats)
        print(f"Data: {stats.transitions:,} transitions")
        suggest_reward_scale(args, data.rewards)

        # Convert the dataset to the units that the networks train on. A saved run keeps its own.
        scale = run.saved.get("policy_buffers") or policy_scale(args, data.obs, stats)
        data.obs.sub_(scale["obs_mean"]).div_(scale["obs_std"])
        data.next_obs.sub_(scale["obs_mean"]).div_(scale["obs_std"])
        data.rewards.mul_(args.reward_scale).add_(args.reward_shift)
        data.actions.clamp_(-1, 1)  # rounding may have left some just outside
        data = Batch(*(column.to(device) for column in data))
        if not run.saved:
            check_n_step(args, data)
        transitions = n_step_transitions(data, args.n_step, args.gamma)

        torch.manual_seed(args.seed)
        agent = CQL(data.obs.shape[1], data.actions.shape[1], args, device)
        policy = Policy(agent, **scale)
        run.resume(agent)
        if agent.steps >= args.total_timesteps:
            print("This run has finished. A larger --total-timesteps extends it.")
            metrics = run.history[-1] | evaluate(args, agent, policy, env, data, stats)
            print_summary(metrics, stats, run.folder)
            return metrics

        with run.recording(stats):
            for step, loss in train_steps(agent, transitions, args.total_timesteps - agent.steps):
                run.progress.update()
                is_evaluating = step % args.eval_frequency == 0 or step == args.total_timesteps
                if not is_evaluating and step % LOG_FREQUENCY != 0:
                    continue
                metrics = run.training_metrics(agent, loss)
                run.warn_once(signs_of_divergence(args, metrics, data.rewards))
                if is_evaluating:
                    metrics |= evaluate(args, agent, policy, env, data, stats)
                    run.save(agent, policy, stats, metrics)
                run.log(step, metrics)

    print_summary(run.history[-1], stats, run.folder)
    return run.history[-1]


# --- Evaluation, and what a run prints ---


class Policy(nn.Module):
    """The policy that is evaluated and exported: the actor, with its input and output scaling."""

    def __init__(
        self, agent: CQL, obs_mean: Tensor, obs_std: Tensor, low: Tensor, high: Tensor
    ) -> None:
        super().__init__()
        self.actor = agent.actor if agent.averaged_actor is None else agent.averaged_actor
        self.example = obs_mean.repeat(2, 1)  # an input for torch.export to trace
        self.obs_mean = nn.Buffer(obs_mean)
        self.obs_std = nn.Buffer(obs_std)
        self.low = nn.Buffer(low)
        self.high = nn.Buffer(high)

    def forward(self, obs: Tensor) -> Tensor:
        """Map a batch of raw observations to deterministic actions in the environment's units."""
        pi = self.actor((obs - self.obs_mean) / self.obs_std)
        actions = pi.mean.tanh().view(-1, *self.low.shape)
        return torch.lerp(self.low, self.high, (actions + 1) / 2)


def policy_scale(args: Args, obs: Tensor, stats: "Stats") -> dict[str, Tensor]:
    """Compute how the policy standardises its observations, and the bounds of its actions."""
    # NumPy's sums, unlike torch's, do not depend on the number of threads.
    mean = torch.tensor(obs.numpy().mean(axis=0, dtype=float)).float()
    std = torch.tensor(obs.numpy().std(axis=0, dtype=float)).float()
    if stats.is_benchmark:
        is_constant = std <= 1e-6 * mean.abs()
        std = std + 1e-3  # as in published runs
    else:
        is_constant = std == 0  # your own data may be in any units, however small
    # Nothing can be learned about a column that never changes, so the policy must ignore it.
    std[is_constant] = math.inf
    if not args.normalize_states:
        mean = torch.zeros_like(mean)
        std = torch.ones_like(std)
    low, high = (torch.tensor(bound).float() for bound in stats.action_bounds)
    return dict(obs_mean=mean, obs_std=std, low=low, high=high)


def load_agent(run_dir: str | Path) -> tuple[CQL, Policy]:
    """Load a saved run's agent on the CPU, and its policy, which holds the dataset's scaling."""
    saved = load_checkpoint(run_dir)
    require(saved, f"{run_dir} has no checkpoint.pt. Give the folder of a saved run.")
    scale = saved["policy_buffers"]
    agent = CQL(len(scale["obs_mean"]), scale["low"].numel(), Args(run_dir=run_dir, compile=False))
    restore(agent, saved)
    return agent, Policy(agent, **scale)


@torch.no_grad()
def evaluate(
    args: Args, agent: CQL, policy: Policy, env: gym.Env | None, data: Batch, stats: "Stats"
) -> Metrics:
    """Play episodes, and compare Q at their start with the discounted return that follows."""
    if env is None:
        return evaluate_on_data(agent, policy, data)
    on_cpu = copy.deepcopy(policy).cpu()

    def act(obs: np.ndarray) -> np.ndarray:
        return on_cpu(torch.tensor(obs[None]).float())[0].numpy()

    returns = []
    predicted = []
    actual = []
    for number in range(args.eval_episodes):
        episode = rollout(env, act, args.seed * args.eval_episodes + number, stats.eval_steps)
        raw_start = torch.tensor(episode["observations"][:1])
        start = (raw_start - on_cpu.obs_mean) / on_cpu.obs_std
        predicted.append(predicted_value(agent, policy.actor, start.float().to(agent.device)))
        rewards = episode["rewards"]
        returns.append(rewards.sum())
        # Convert the rewards to Q's units. Kitchen's datasets reward a goal at every later step.
        if args.env_id.startswith("kitchen-") and stats.references:
            rewards = rewards.cumsum()
        rewards = args.reward_scale * rewards + args.reward_shift
        actual.append(rewards @ args.gamma ** np.arange(len(rewards)))

    metrics = {
        "eval/episodic_return": float(np.mean(returns)),
        "eval/q_estimate": float(np.mean(predicted)),
        "eval/discounted_return": float(np.mean(actual)),
    }
    if stats.references:
        score = normalized_score(metrics["eval/episodic_return"], *stats.references)
        metrics["eval/normalized_score"] = score
    return metrics


def evaluate_on_data(agent: CQL, policy: Policy, data: Batch) -> Metrics:
    """Estimate the policy's value and its distance from the dataset's actions, without rollouts."""
    starts = np.flatnonzero((~follows_on(data)).roll(1).tolist())  # the first row of each episode
    some_starts = starts[:: 1 + len(starts) // 10_000]
    some_rows = slice(None, None, 1 + len(data.obs) // 10_000)
    actions = policy.actor(data.obs[some_rows]).mean.tanh().squeeze(1)
    distance = (actions - data.actions[some_rows]).abs().mean().item()
    return {
        "eval/q_estimate": predicted_value(agent, policy.actor, data.obs[some_starts]),
        "eval/action_distance": distance / 2,  # as a share of the range, which is -1 to 1
    }


def predicted_value(agent: CQL, actor: Actor, obs: Tensor) -> float:
    """Average, over standardised observations, the lowest critic's Q for the actor's action."""
    actions = actor(obs).mean.tanh()
    return agent.critics(obs, actions).amin(dim=0).mean().item()


def normalized_score(episode_return: float, random_return: float, expert_return: float) -> float:
    """Rescale a return, so that random play scores 0 and the expert scores 100."""
    return 100 * (episode_return - random_return) / (expert_return - random_return)


def rollout(env: gym.Env, act: Callable, seed: int, max_steps: int) -> Arrays:
    """Play one episode with the policy `act`, for at most `max_steps` steps."""
    obs, _ = env.reset(seed=seed)
    rows = []
    for _ in range(max_steps):
        obs = np.copy(obs)  # a simulator may reuse its array
        action = act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        reward = np.asarray(reward).item()  # some simulators give an array with one element
        rows.append((obs, action, reward, next_obs, bool(terminated), bool(truncated)))
        obs = next_obs
        if terminated or truncated:
            break
    return {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}


def suggest_reward_scale(args: Args, rewards: Tensor) -> None:
    """Print a hint if the rewards need scaling. Their size matters, as the temperature is 1."""
    rewards = args.reward_scale * rewards + args.reward_shift
    typical = rewards[rewards != 0].abs().mean().item()
    if args.cql_alpha > 0 and rewards.any() and not 0.025 < typical < 100:
        better_scale = args.reward_scale * 2.5 / typical
        print(
            f"Hint: non-zero rewards are about {typical:.2g} in size, but our presets train on "
            f"rewards of about 1 to 10. Try --reward-scale {better_scale:.1g} first."
        )


def signs_of_divergence(args: Args, metrics: Metrics, rewards: Tensor) -> Iterator[str]:
    """Yield a warning if Q is outside the range that the rewards allow, or alpha at its limit."""
    low = min(rewards.min().item(), 0) / (1 - args.gamma)
    high = max(rewards.max().item(), 0) / (1 - args.gamma)
    slack = 1 + 0.1 * (high - low)  # an untrained network's output is not exactly zero
    q = metrics.get("losses/q_values", 0)
    if q > high + slack:
        remedy = "Raise --cql-alpha, or --cql-alpha-min if it is set."
        yield f"Q is above {high:.4g}, the most that the rewards allow. {remedy}"
    if q < low - slack:
        remedy = "Lower --q-lr, or lower --cql-alpha if it is large."
        yield f"Q is below {low:.4g}, the least that the rewards allow. {remedy}"
    if metrics.get("losses/cql_alpha", 0) > 0.99 * CQL.ALPHA_MAX:
        problem = f"the penalty stays above --cql-threshold {args.cql_threshold}"
        yield f"alpha has reached its maximum, because {problem}. Raise the threshold."


def print_summary(metrics: Metrics, stats: "Stats", folder: Path) -> None:
    """Print the dataset's return and the policy's, and the value that Q predicts."""

    def describe(episode_return: float | None) -> str:
        if episode_return is None:
            return "return unknown"
        if stats.references is None:
            return f"return {episode_return:.1f}"
        score = normalized_score(episode_return, *stats.references)
        return f"return {episode_return:.1f}, normalised score {score:.1f}"

    predicted = metrics["eval/q_estimate"]
    print(f"Data:    {describe(stats.scored_return)}")
    if "eval/episodic_return" in metrics:
        print(f"Policy:  {describe(metrics['eval/episodic_return'])}")
        print(f"Value:   predicted {predicted:.2f}, actual {metrics['eval/discounted_return']:.2f}")
    else:
        distance = metrics["eval/action_distance"]
        print(f"Policy:  its actions differ from the dataset's by {distance:.1%} of their range")
        print(f"Value:   predicted {predicted:.2f}, which cannot tell you how good the policy is")
    print(f"Outputs: {folder}")


# --- D4RL's three walking robots, and their datasets. cql_utils has all the others. ---

# Load Triton, which torch's optimisers import, before MuJoCo's software renderer can be loaded.
# Each has a copy of the LLVM library, and Triton crashes if it calls the renderer's copy.
if sys.platform == "linux":
    usual_flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "LLVMContextCreate"):  # the program has loaded the renderer
        sys.setdlopenflags(usual_flags | os.RTLD_DEEPBIND)  # so Triton must prefer its own copy
    with suppress(ImportError):  # torch's CPU build has no Triton
        importlib.import_module("triton")
    sys.setdlopenflags(usual_flags)

ROBOTS = {  # each one's environment, and D4RL's returns for a random and an expert policy
    "halfcheetah": ("HalfCheetah-v4", (-280.178953, 12135.0)),
    "hopper": ("Hopper-v4", (-20.272305, 3234.3)),
    "walker2d": ("Walker2d-v4", (1.629008, 4592.3)),
}
HOSTS = [  # the mirror comes first, because D4RL's own host is often slow or down
    "https://huggingface.co/datasets/imone/D4RL/resolve/main",
    "http://rail.eecs.berkeley.edu/datasets/offline_rl/gym_mujoco_v2",
]
CHECKSUMS = {  # the start of each file's SHA-256
    "halfcheetah-expert-v2": "d9fe53bb994eb1e2",
    "halfcheetah-full-replay-v2": "27fdf7ea86e5a2cb",
    "halfcheetah-medium-expert-v2": "015db75dae5bbe8e",
    "halfcheetah-medium-replay-v2": "48d494a4770c11f4",
    "halfcheetah-medium-v2": "41324e8487a9556d",
    "halfcheetah-random-v2": "25407aef85b5d16c",
    "hopper-expert-v2": "01aa219a5f8eea5e",
    "hopper-full-replay-v2": "56baf95963c51c1e",
    "hopper-medium-expert-v2": "9d51ad87f8c905be",
    "hopper-medium-replay-v2": "e121c5f7c9857a30",
    "hopper-medium-v2": "5bdf1bc4a713c829",
    "hopper-random-v2": "63103ef7059db4c0",
    "walker2d-expert-v2": "2985dc3d436a8baa",
    "walker2d-full-replay-v2": "f2720f9d27b2acef",
    "walker2d-medium-expert-v2": "6b8d7f868c45bbae",
    "walker2d-medium-replay-v2": "e75de96a4f77acf7",
    "walker2d-medium-v2": "cf00f43add04c17f",
    "walker2d-random-v2": "4e863bb6090cf4a4",
}
DEMO_CONTROLLER = [  # for each action dimension, a weight for each observation and then a bias
    [0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12],
    [-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14],
    [0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64],
]


@dataclass(kw_only=True)
class Stats:
    """What a run knows about its dataset. It is saved in run.json."""

    transitions: int
    episodes: int | None  # this and the two returns are unknown if the rows are in no order
    mean_return: float | None
    scored_return: float | None  # the mean return, counted as an evaluation would count it
    eval_steps: int  # the most steps that an evaluation episode may take
    references: tuple[float, float] | None  # the returns of a random and an expert policy
    observation_ranges: list[list[float]]  # the lowest and the highest value in each column
    action_ranges: list[list[float]]
    action_bounds: list[list[float]]  # the two actions that were scaled to -1 and to 1
    is_benchmark: bool  # or else it is a user's own data
    checksum: int  # it shows whether a continued run has the same data


def is_built_in(env_id: str) -> bool:
    """Tell whether an id is hopper-demo, or one of the D4RL datasets that this file downloads."""
    return env_id == "hopper-demo" or env_id in CHECKSUMS


def suggest_id(env_id: str) -> str:
    """Return a sentence that names the built-in id of which `env_id` may be a misspelling."""
    nearest = difflib.get_close_matches(env_id, ["hopper-demo", *CHECKSUMS], n=1, cutoff=0.85)
    return f" Or did you mean {nearest[0]}?" if nearest else ""


@contextmanager
def cql_utils_for(purpose: str, hint: str = "") -> Iterator[Any]:
    """Import the package cql_utils, for an id or a file that this script does not handle itself."""
    try:
        import cql_utils
    except ModuleNotFoundError as error:
        remedy = f"Install the project, or copy that folder next to this script.{hint}"
        raise UserError(f"{purpose} needs the package cql_utils ({error}). {remedy}") from error
    try:
        yield cql_utils
    except cql_utils.UserError as error:
        raise UserError(str(error)) from error


@contextmanager
def open_simulator(args: Args, run_name: str) -> Iterator[gym.Env | None]:
    """Create the simulator, with a recorder if --capture-video asks for one."""
    options = {"render_mode": "rgb_array"} if args.capture_video else {}
    remedy = "Check --env-id, the packages that it needs, and the variable MUJOCO_GL if it is set."
    with explain(f"Could not make the simulator of {args.env_id}", remedy):
        env = make_env(args.env_id, **options)
    if env is None:
        require(not args.capture_video, "--capture-video needs a simulator. Remove that flag.")
        yield None
        return

    if args.capture_video:
        remedy = "It needs `pip install moviepy` and, if there is no screen, MUJOCO_GL=egl."
        with explain("--capture-video cannot render", remedy):
            env.reset(seed=0)
            env.render()
            env = gym.wrappers.RecordVideo(
                env,
                video_folder=f"videos/{run_name}",
                episode_trigger=lambda number: number % args.eval_episodes == 0,
                name_prefix=str(int(time.time())),
            )
    with env:
        yield env


def make_robot(env_id: str, **options: Any) -> gym.Env:
    """Create a robot, and undo two changes that MuJoCo has made since D4RL was recorded."""
    import mujoco  # only now, since it fails if MUJOCO_GL names a renderer that is missing

    mujoco.set_mju_user_warning(warnings.warn)  # or else MuJoCo leaves a log file in this folder
    warnings.filterwarnings("ignore", ".*'settotalmass' is deprecated")  # in HalfCheetah's model
    gym_id, _ = ROBOTS[env_id.split("-")[0]]
    env = gym.make(gym.spec(gym_id), **options)  # v4 keeps D4RL's rewards, which v5 changes
    robot: Any = env.unwrapped

    # 1. A capsule used to weigh the same as a cylinder that is one radius longer.
    spec = mujoco.MjSpec.from_file(robot.fullpath)
    model = spec.compile()
    for geom in spec.geoms:
        if geom.type == mujoco.mjtGeom.mjGEOM_CAPSULE:
            capsule = model.geom(geom.id)
            radius, half_length, _ = capsule.size
            geom.type = mujoco.mjtGeom.mjGEOM_CYLINDER
            geom.size[:2] = radius, half_length + radius / 2
            geom.pos = capsule.pos
            geom.quat = capsule.quat
            geom.fromto[0] = np.nan  # these two lines switch off other ways to place a shape
            geom.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    cylinders = spec.compile()
    for field in ["body_mass", "body_inertia", "body_ipos", "body_iquat"]:
        getattr(robot.model, field)[:] = getattr(cylinders, field)

    # 2. Two shapes used to touch at the larger of their two margins, and now do so at their sum.
    robot.model.geom_margin[:] /= 2
    mujoco.mj_setConst(robot.model, robot.data)
    return env


def load_robot_data(env_id: str) -> tuple[list[np.ndarray], dict[str, Any]]:
    """Record or download a robot's dataset. Return the columns of a Batch, and their statistics."""
    if env_id == "hopper-demo":
        arrays = record_demo()
    else:
        path = download(env_id)
        remedy = "Delete it, and the next run will download it again."
        with explain(f"{path} is damaged", remedy), h5py.File(path, locking=False) as file:
            arrays = {key: file[key][:] for key in KEYS}

    is_last = np.logical_or(arrays["terminals"], arrays.pop("timeouts"))
    episodes = 1 + int(is_last[:-1].sum())
    obs, actions, rewards, next_obs, terminals = (x.astype(np.float32) for x in arrays.values())
    mean_return = float(rewards.sum(dtype=float) / episodes)
    _, references = ROBOTS[env_id.split("-")[0]]
    stats = dict(
        transitions=len(obs),
        episodes=episodes,
        mean_return=mean_return,
        scored_return=mean_return,
        eval_steps=1000,
        references=references,
        observation_ranges=np.column_stack([obs.min(axis=0), obs.max(axis=0)]).tolist(),
        action_ranges=np.column_stack([actions.min(axis=0), actions.max(axis=0)]).tolist(),
        action_bounds=[[-1.0] * actions.shape[1], [1.0] * actions.shape[1]],
        is_benchmark=True,
    )
    return [obs, actions.clip(-1, 1), rewards, next_obs, terminals], stats


def record_demo() -> Arrays:
    """Record 30,000 transitions of Hopper, from a linear controller with Gaussian noise."""
    rng = np.random.default_rng(0)

    def act(obs: np.ndarray) -> np.ndarray:
        return rng.normal(np.array(DEMO_CONTROLLER) @ np.append(obs, 1), 0.3).clip(-1, 1)

    episodes: list[Arrays] = []
    with make_robot("hopper-demo") as env:
        while sum(len(episode["rewards"]) for episode in episodes) < 30_000:
            episodes.append(rollout(env, act, seed=int(rng.integers(2**31)), max_steps=1000))
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in KEYS}


def download(env_id: str) -> Path:
    """Return the dataset's file in D4RL's cache, and download it first if it is not there."""
    name = env_id.removesuffix("-v2").replace("-", "_") + "-v2.hdf5"
    path = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets", name).expanduser()
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    own_host = os.environ.get("D4RL_DATASET_URL")
    failures = []
    for host in [own_host] if own_host else HOSTS:
        url = f"{host.rstrip('/')}/{name}"
        usual_timeout = socket.getdefaulttimeout()
        socket.setdefaulttimeout(30)  # torch's download has no timeout of its own
        try:
            torch.hub.download_url_to_file(url, str(path), hash_prefix=CHECKSUMS[env_id])
            return path
        except Exception as error:  # a network can fail in many ways
            failures.append(f"{url} ({error})")
        finally:
            socket.setdefaulttimeout(usual_timeout)
    remedy = f"Try again, put the file at {path}, or set D4RL_DATASET_URL to another host."
    raise UserError(f"Could not download {' or '.join(failures)}.\n{remedy}")


# --- The settings and the run folder. This is the same in cql_continuous.py and cql_atari.py. ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step
MAY_CHANGE = {  # the settings, of either script, that may change when a run is continued
    *("total_timesteps", "eval_frequency", "eval_episodes", "eval_max_steps", "dataset"),
    *("run_dir", "exp_name", "cuda", "compile", "torch_deterministic", "capture_video"),
    *("track", "wandb_project_name", "wandb_entity", "keep_policies", "on_doubt"),
}


class UserError(Exception):
    """An error that the user can fix. The command line shows it without a traceback."""


def require(condition: object, message: str) -> None:
    """Refuse to go on unless `condition` holds."""
    if not condition:
        raise UserError(message)


@contextmanager
def explain(problem: str, remedy: str) -> Iterator[None]:
    """Turn a library's error in the `with` block into a UserError, with its cause and a remedy."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        first_sentence = re.split(r"\. |\n", str(error))[0] or repr(error)
        raise UserError(f"{problem} ({first_sentence}).\n{remedy}") from error


def flag(name: str) -> str:
    """Return a setting's name on the command line, such as --cql-alpha for cql_alpha."""
    return "--" + name.replace("_", "-")


def check(args: Args, names: list[str], wanted: str, is_valid: Callable[[Any], bool]) -> None:
    """Refuse any of the named settings whose value is not as `wanted`."""
    for name in names:
        value = getattr(args, name)
        require(is_valid(value), f"{flag(name)} must be {wanted}, not {value}.")


def plain_value(name: str, value: Any) -> Any:
    """Convert a setting to one of Python's own types, since a checkpoint can hold no others."""
    field: Field | None = Args.__dataclass_fields__.get(name)
    if field is None:
        raise UserError(f"This script has no setting called {name}.")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    with explain(f"{flag(name)} cannot be {value!r}", "Check its type."):
        if hasattr(value, "item"):  # a number from NumPy or torch
            value = value.item()
        if field.type == float | None and value is not None:
            return float(value)
        if field.type not in (bool, int, float):
            return value
        converted = field.type(float(value))
        if field.type is not float and converted != float(value):
            raise ValueError(f"it is not of type {field.type.__name__}")
        return converted


def plain_defaults() -> dict[str, Any]:
    """Return each setting's default in the dataclass, with no preset."""
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(Args)
    }


def layered_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Complete the `given` settings from the saved run if there is one, or else from the preset."""
    given = {name: plain_value(name, value) for name, value in given.items()}
    saved = load_checkpoint(given.get("run_dir")).get("args")
    # A setting that is newer than a saved run gets its plain default, and never a preset's.
    return plain_defaults() | (saved or preset(given)) | given


def parse_args(argv: list[str]) -> Args:
    """Parse the flags. A setting that they leave out comes from the preset or the saved run."""
    words = [word for word in argv if word not in ("-h", "--help")]
    parsed = vars(tyro.cli(Args, args=words))
    # tyro fills in every default, so find which flags were really typed.
    typed = {word.split("=")[0].replace("_", "-").replace("--no-", "--") for word in words}
    args = Args(**{name: value for name, value in parsed.items() if flag(name) in typed})
    if words != argv:  # show the help, with the preset's values as its defaults
        tyro.cli(Args, args=["--help"], default=args)
    return args


def set_up_torch(args: Args) -> torch.device:
    """Choose the device, and print the settings of CQL and any others that are not the defaults."""
    torch.backends.cudnn.deterministic = args.torch_deterministic
    if args.compile:
        torch.compiler.reset()  # or earlier runs in this process use up torch's recompilations
    device = torch.device("cuda" if args.cuda and torch.cuda.is_available() else "cpu")
    if args.cuda and device.type == "cpu":
        print("There is no GPU, so this run uses the CPU.")

    shown = []
    for name, value in asdict(args).items():
        if name.startswith("cql_") or value != plain_defaults()[name]:
            shown.append(f"{name}={value}")
    print(f"Run: {args.env_id}, seed {args.seed}, {args.total_timesteps:,} steps on {device}")
    print(textwrap.fill(f"Settings: {', '.join(shown)}", 100, subsequent_indent="    "))
    return device


def load_checkpoint(run_dir: str | Path | None) -> dict[str, Any]:
    """Return the checkpoint in `run_dir`, or an empty dict if there is none."""
    if run_dir is None:
        return {}
    path = Path(os.path.expanduser(run_dir), "checkpoint.pt")
    if not path.exists():
        return {}
    upgrade = f"If an early release saved it, run: python -m cql_utils.upgrade {path.parent}"
    with explain(f"{path} is damaged", "Restore it, or use another --run-dir."):
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise UserError(f"{path} cannot be loaded safely. {upgrade}") from None
        is_ours = saved["format"] == 1 and saved["args"].keys() <= Args.__dataclass_fields__.keys()
    require(is_ours, f"{path} was saved by another script or a newer release. Continue it there.")
    require("policy_buffers" in saved, f"{path} lacks the policy's scaling. {upgrade}")
    return saved


def optimizers(agent: CQL) -> dict[str, Any]:
    """Find the agent's optimisers and schedules, whose state its own `state_dict` leaves out."""
    return {name: part for name, part in vars(agent).items() if hasattr(part, "load_state_dict")}


def restore(agent: CQL, saved: dict[str, Any]) -> None:
    """Give an agent the weights, the optimiser's state and the step count of a checkpoint."""
    with explain("The checkpoint does not fit this script's agent", "Use another --run-dir."):
        agent.load_state_dict(saved["agent"])
        for name, optimizer in optimizers(agent).items():
            optimizer.load_state_dict(saved[name])
    agent.steps = saved["history"][-1]["step"]


class Run:
    """A run's folder, which holds its logs, its policy and the checkpoint that continues it."""

    def __init__(self, args: Args) -> None:
        """Choose the folder, and read its checkpoint if it has one. Nothing is written yet."""
        task = re.sub(r'[<>:"/\\|?*]', "_", args.env_id)  # Windows allows none of these in a name
        new_folder = f"runs/{task}__{args.exp_name}__{args.seed}__{time.time_ns() // 10**6}"
        self.args = args
        self.folder = Path(os.path.expanduser(args.run_dir or new_folder))
        self.name = self.folder.name
        if self.name.isdigit():  # a sweep's folders are DATASET/VARIANT/SEED
            self.name = "__".join(self.folder.absolute().parts[1:][-3:])
        self.saved = load_checkpoint(self.folder)
        self.history: list[Metrics] = list(self.saved.get("history", []))  # the evaluations
        self.warned: set[str] = set()

        remedy = "Use another --run-dir."
        if self.saved:
            began_with = vars(Args(run_dir=self.folder))
            for name in sorted(began_with.keys() - MAY_CHANGE):
                problem = f"This run began with {flag(name)} {began_with[name]}."
                require(getattr(args, name) == began_with[name], f"{problem} {remedy}")
        elif (self.folder / "policy.pt2").exists():
            was_killed_while_saving = (self.folder / "checkpoint.pt.partial").exists()
            problem = f"{self.folder} holds a policy but no checkpoint, so it cannot be continued."
            require(was_killed_while_saving, f"{problem} {remedy}")

    def check_dataset(self, stats: Stats) -> None:
        """Refuse to continue a saved run on other data than it began with."""
        for name, value in self.saved.get("dataset", {}).items():
            require(
                not name.endswith("checksum") or value == getattr(stats, name),
                f"The run in {self.folder} began with other data, or with a release that read "
                "this data differently. Give the same --dataset, or use another --run-dir.",
            )

    def resume(self, agent: CQL) -> None:
        """Restore the agent and the random number generators, if the run has a checkpoint."""
        if not self.saved:
            return
        restore(agent, self.saved)
        torch.set_rng_state(self.saved["rng"])
        if self.saved["cuda_rng"] is not None and agent.device.type == "cuda":
            torch.cuda.set_rng_state(self.saved["cuda_rng"])

    @contextmanager
    def recording(self, stats: Stats) -> Iterator[None]:
        """Lock the folder, describe the run in it, and open the logs and the progress bar."""
        from torch.utils.tensorboard import SummaryWriter  # only now, as it may load TensorFlow

        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            stack.enter_context(self.lock())
            # Another run may have come and gone while this one was loading its data.
            latest = load_checkpoint(self.folder).get("history", [])
            remedy = "Repeat the command, or use another --run-dir."
            require(len(latest) == len(self.history), f"Another run used {self.folder}. {remedy}")

            step = int(self.history[-1]["step"]) if self.history else 0
            print(f"Training from step {step:,}, in the folder {self.folder}")
            self.describe(stats, step)
            if self.args.track:
                stack.enter_context(self.start_wandb())
            # `purge_step` hides whatever a killed run logged after its last checkpoint.
            self.writer = stack.enter_context(SummaryWriter(self.folder, purge_step=step + 1))
            progress = tqdm(initial=step, total=self.args.total_timesteps, mininterval=1)
            self.progress = stack.enter_context(progress)
            self.last_log = step, time.perf_counter()
            yield

    def lock(self) -> Any:
        """Take the folder's lock, and return a context manager that releases it."""
        path = self.folder / "run.lock"
        with explain(f"Could not lock {path}", "Put --run-dir on a disk that supports locks."):
            try:
                return filelock.FileLock(path).acquire(timeout=0)
            except filelock.Timeout:
                remedy = f"Wait, or use another --run-dir. If that run was killed, delete {path}."
                raise UserError(f"Another run is using {self.folder}. {remedy}") from None

    def describe(self, stats: Stats, step: int) -> None:
        """Write run.json, and a copy of the script that trains the run from `step` onwards."""
        packages = reversed(list(importlib.metadata.distributions()))  # Python imports the first
        versions = {package.name: package.version for package in packages}
        description = {"args": asdict(self.args), "dataset": asdict(stats), "versions": versions}
        files = {"run.json": json.dumps(description, indent=2).encode()}
        if "__file__" in globals():  # a notebook has none
            files[f"{Path(__file__).stem}.from-step-{step}.py"] = Path(__file__).read_bytes()
        self.write(files)

    def start_wandb(self) -> Any:
        """Start or continue this folder's Weights & Biases run, which copies TensorBoard's log."""
        id_file = self.folder / "wandb-id.txt"
        remedy = f"Run `pip install wandb` and `wandb login`. To start a new run, delete {id_file}."
        with explain("--track could not start", remedy):
            import wandb

            tracker = wandb.init(
                project=self.args.wandb_project_name,
                entity=self.args.wandb_entity,
                id=id_file.read_text() if id_file.exists() else None,
                resume="allow",
                name=self.name,
                config=asdict(self.args),
                allow_val_change=True,
                sync_tensorboard=True,
                save_code=True,
            )
        self.write({id_file.name: tracker.id.encode()})
        return tracker

    def training_metrics(self, agent: CQL, loss: Tensor) -> Metrics:
        """Average what the losses wrote to `agent.metrics`, and stop if the loss is not finite."""
        metrics = {"losses/total": loss.item()}
        for name, values in agent.metrics.items():
            metrics[name] = values.float().mean().item()
        require(
            math.isfinite(metrics["losses/total"]),
            f"The loss is not finite at step {agent.steps}, so training has stopped. Any earlier "
            "checkpoint is kept. Lower the learning rate.",
        )
        last_step, last_time = self.last_log
        metrics["charts/SPS"] = (agent.steps - last_step) / (time.perf_counter() - last_time)
        return metrics

    def warn_once(self, messages: Iterator[str]) -> None:
        """Print each warning, unless this run has already given it."""
        for message in messages:
            if message not in self.warned:
                self.warned.add(message)
                tqdm.write(f"Warning: {message}", file=sys.stderr)

    def log(self, step: int, metrics: Metrics) -> None:
        """Write the metrics to TensorBoard, and show the latest return on the progress bar."""
        for name, value in metrics.items():
            self.writer.add_scalar(name, value, step)
        if "eval/episodic_return" in metrics:
            self.progress.set_postfix_str(f"return {metrics['eval/episodic_return']:.1f}")
        self.last_log = step, time.perf_counter()

    def save(self, agent: CQL, policy: Policy, stats: Stats, metrics: Metrics) -> None:
        """Record an evaluation, export the policy, and save a checkpoint."""
        self.history.append({"step": agent.steps} | metrics)
        on_cpu = copy.deepcopy(policy).cpu().requires_grad_(False)
        any_batch_size = [{0: torch.export.Dim.DYNAMIC}]
        exported = torch.export.export(on_cpu, (on_cpu.example,), dynamic_shapes=any_batch_size)
        checkpoint = {
            "format": 1,
            "args": asdict(self.args),
            "dataset": asdict(stats),
            "history": self.history,
            "agent": agent.state_dict(),  # every parameter and buffer of the agent
            "policy_buffers": dict(on_cpu.named_buffers(recurse=False)),
            **{name: optimizer.state_dict() for name, optimizer in optimizers(agent).items()},
            "rng": torch.get_rng_state(),
            "cuda_rng": torch.cuda.get_rng_state() if agent.device.type == "cuda" else None,
        }

        # Serialise in memory, because torch's own writer aborts the process if the disk is full.
        policy_file = io.BytesIO()
        checkpoint_file = io.BytesIO()
        torch.export.save(exported, policy_file)
        torch.save(checkpoint, checkpoint_file)
        files = {"policy.pt2": policy_file.getvalue()}
        if self.args.keep_policies:
            files[f"policies/{agent.steps}.pt2"] = policy_file.getvalue()
        files["metrics.jsonl"] = "".join(json.dumps(line) + "\n" for line in self.history).encode()
        files["checkpoint.pt"] = checkpoint_file.getvalue()  # last, so the others are never older
        self.write(files)

    def write(self, files: dict[str, bytes]) -> None:
        """Write files in full before any replaces its old version, so that a crash harms none."""
        for name, content in files.items():
            partial = self.folder / f"{name}.partial"
            partial.parent.mkdir(exist_ok=True)
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file)
        for name in files:
            (self.folder / f"{name}.partial").replace(self.folder / name)


def keep_freed_memory() -> None:
    """Make the C library keep freed memory for the next step, which is faster on a CPU."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**28)  # M_TRIM_THRESHOLD


def cli() -> None:
    """Run `main` from the command line, and show a user's errors as short messages."""
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # it may not be able to show every character
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main(parse_args(sys.argv[1:]))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. To continue, repeat the command with --run-dir and its folder.")
    except torch._dynamo.exc.ShortenTraceback as error:
        cause = str(error).splitlines()[0]
        sys.exit(f"Error: --compile failed ({cause}). It needs a compiler, and Triton on a GPU.")
    except (MemoryError, RuntimeError) as error:
        # torch reports a lack of memory as a RuntimeError.
        is_too_large = re.search("out of memory|allocate memory|overflowed", str(error))
        if isinstance(error, RuntimeError) and not is_too_large:
            raise
        sys.exit("Error: out of memory. Lower --batch-size, or use smaller networks or less data.")


if __name__ == "__main__":
    cli()
