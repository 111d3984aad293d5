# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "filelock>=4", "gymnasium[mujoco]>=1.2", "h5py>=3.11", "mujoco>=3.5", "numpy>=2",
#     "psutil>=5.9", "tensorboard>=2.21", "torch>=2.11", "tqdm>=4.66", "tyro>=1",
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
keep it at or above 5. With the defaults, you can think of alpha as the constant 5.

Read `cql_penalty`, then `CQL`, then `train_steps`. The rest is SAC. On a first reading, follow the
default variant, CQL(H), and skip the options that are off. docs/tutorial.md explains each step.
Everything above the comment "The algorithm ends here" needs only torch, so you can copy it as it
is. Below it, `main` runs the experiment on D4RL, the standard benchmark for offline RL. The file
runs alone, and the package cql_utils only adds datasets and simulators.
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
    """The algorithm's settings: CQL's come first, then SAC's, then those for speed."""

    cql_variant: Literal["h", "rho", "var"] = "h"  # the penalty: CQL(H), CQL(rho) or CQL(var)
    cql_alpha: float = 5.0  # the penalty's initial weight; 0 gives plain offline SAC
    cql_lagrange: bool = True  # raise alpha while the penalty is above the threshold, else lower it
    cql_threshold: float = 10.0  # the largest penalty that the Lagrange update allows
    cql_alpha_min: float = 5.0  # alpha never falls below the smaller of this and --cql-alpha
    cql_num_actions: int = 10  # the penalty samples this many actions from each distribution
    cql_next_actions: bool = True  # CQL(H) also samples the policy's actions at the next state
    cql_gap_min: float | None = None  # clip each transition's penalty from below at this value
    cql_pointwise: bool = False  # do not push Q up on the dataset's actions (Equation 1)

    batch_size: int = 256  # the number of transitions in a gradient step
    gamma: float = 0.99  # the discount factor
    tau: float = 0.005  # the Polyak averaging coefficient of the target critics
    q_lr: float = 3e-4  # the learning rate of the critics and of CQL's alpha
    policy_lr: float = 3e-5  # the learning rate of the actor and of its entropy weight
    hidden_size: int = 256  # the number of units in each hidden layer
    critic_layers: int = 3  # the number of hidden layers in each critic
    num_critics: int = 2  # the number of critics; the target and the actor use the lowest Q
    orthogonal_init: bool = False  # initialise the critics orthogonally, so that fewer ReLUs die
    layer_norm: bool = False  # use layer normalisation in the critics, which limits extrapolation
    q_scale: float = 1.0  # multiply the critics' output by this, so that Q can grow faster
    weight_decay: float = 0.0  # AdamW's weight decay, on every parameter; the paper has none
    max_backup: bool = False  # the Bellman target uses the best of --cql-num-actions next actions
    policy_tau: float = 1.0  # if below 1, keep a Polyak average of the actor to evaluate and export
    bc_steps: int = 0  # train the actor by behaviour cloning for this many steps first

    cql_resample: bool = False  # speed: backpropagate through one sampled action for each state
    bf16: bool = (
        False  # speed: run the critics' inner layers in bfloat16; this needs recent hardware
    )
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
        self.optimizer.register_step_post_hook(lambda *_: self.update_average())
        if args.compile:
            compile_loss(self)

    def critic_loss(self, batch: Batch, pi: "TanhNormal") -> Tensor:
        """Compute Equation 4, summed over the critics, plus the loss that trains alpha."""
        # 1. The Bellman loss, as in SAC but with no entropy bonus.
        with torch.no_grad():
            next_obs = batch.next_obs.nan_to_num(0, 0, 0)  # a terminal row's may be NaN
            next_pi = self.actor(next_obs)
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
        next_q = next_q.where(continues != 0, 0)  # because 0 * NaN would be NaN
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

    def actor_loss(self, batch: Batch, pi: "TanhNormal", cloning: Tensor | None = None) -> Tensor:
        """Compute SAC's losses for the actor and its entropy weight, which CQL does not change.

        While `cloning` is true, compute the loss of behaviour cloning instead.
        """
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
        sac_loss = policy_loss + entropy_loss
        if cloning is None:
            return sac_loss.mean()

        # 3. Behaviour cloning maximises the likelihood of the dataset's actions. With `where` in
        # place of `if`, a compiled loss stays one graph.
        unsquashed = batch.actions[:, None].clamp(-0.999, 0.999).atanh()  # atanh(1) is infinite
        cloning_loss = -pi.log_prob(unsquashed)
        return torch.where(cloning, cloning_loss, sac_loss).mean()

    def forward(self, batch: Batch, cloning: Tensor | None = None) -> Tensor:
        """Sum the losses of the critics and the actor, for a single backward pass."""
        pi = self.actor(batch.obs)
        critic_loss = self.critic_loss(batch, pi)
        actor_loss = self.actor_loss(batch, pi, cloning)
        self.metrics["losses/actor_loss"] = actor_loss.detach()
        return critic_loss + actor_loss

    def update(self, batch: Batch) -> Tensor:
        """Take one gradient step, and return its loss."""
        args = self.args
        check_batch(self, batch)
        self.steps += 1
        self.metrics = {}
        cloning = None
        if args.bc_steps > 0:
            cloning = batch.obs.new_full((), self.steps <= args.bc_steps, dtype=torch.bool)

        loss = self(batch, cloning)
        loss.backward()
        self.optimizer.step()  # a hook on this also calls `update_average`
        self.optimizer.zero_grad()

        with torch.no_grad():
            for target, critic in zip(self.targets.parameters(), self.critics.parameters()):
                target.lerp_(critic, args.tau)  # (1 - tau) * target + tau * critic
            if args.cql_lagrange and args.cql_alpha > 0:
                self.clamp_alpha()
        return loss.detach().clone()  # a CUDA graph would overwrite the original on the next step

    def clamp_alpha(self) -> None:
        """Keep alpha within its limits, by clamping the parameter after each step.

        A clamp in the loss would have no gradient beyond a limit, so alpha could never come back.
        """
        floor = min(self.args.cql_alpha_min, self.args.cql_alpha)
        log_floor = math.log(max(floor, 1e-30))  # log(0) is an error
        self.log_alpha.clamp_(log_floor, math.log(self.ALPHA_MAX))

    @torch.no_grad()
    def update_average(self) -> None:
        """Move the averaged actor towards the actor. It acts more steadily, but is not trained."""
        if self.averaged_actor is None:
            return
        # The first steps count for more, so that the untrained actor is soon forgotten.
        steps = self.optimizer.state[self.actor.head.bias]["step"]  # Adam counts them
        fraction = (10 / steps).clamp(self.args.policy_tau, 1)
        for slow, fast in zip(self.averaged_actor.parameters(), self.actor.parameters()):
            slow.lerp_(fast, fraction)

    @torch.no_grad()
    def act(self, obs: Tensor) -> Tensor:
        """Return the actor's deterministic action in [-1, 1], for one observation or for a batch.

        The observations must be scaled as they were in training.
        """
        obs = torch.as_tensor(obs, dtype=self.log_alpha.dtype, device=self.device)
        return self.actor(obs).mean.tanh().squeeze(-2)


def sample(data: Batch, size: int) -> Batch:
    """Draw a minibatch uniformly, with replacement."""
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


def train_steps(agent: CQL, data: Batch, steps: int) -> Iterator[tuple[int, Tensor]]:
    """Train on the dataset, with no environment. Use it as `for step, loss in train_steps(...)`."""
    check_batch(agent, data)
    for _ in range(steps):
        loss = agent.update(sample(data, agent.args.batch_size))
        yield agent.steps, loss


def n_step_transitions(data: Batch, n: int, gamma: float) -> Batch:
    """Turn one-step transitions into n-step ones, which sum up to n discounted rewards.

    This is not in the paper. A transition stops early at a termination, or wherever the next row
    does not follow on from it. One that spans k rows must discount Q by gamma^k. The target
    multiplies Q by gamma * (1 - terminals), so `terminals` becomes 1 - gamma^(k - 1).
    """
    follows = (data.next_obs[:-1] == data.obs[1:]).all(dim=1) & (data.terminals[:-1] == 0)
    follows = F.pad(follows, (0, 1))  # nothing follows the last row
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


def check_batch(agent: CQL, batch: Batch) -> None:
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
        self.inner_layer = bf16_linear if args.bf16 else linear
        self.activation = normalized_relu if args.layer_norm else torch.relu_
        self.q_scale = args.q_scale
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
        batch_size, n, _ = actions.shape[-3:]
        inputs = self.join(obs, actions)  # [critics, obs_dim + act_dim, batch * n]
        q = self.mlp(inputs, frozen)  # [critics, 1, batch * n]
        return self.q_scale * q.view(-1, batch_size, n)

    def join(self, obs: Tensor, actions: Tensor) -> Tensor:
        """Join each action to its state. Every pair becomes one column of each critic's input."""
        num_critics = len(self.weights[0])
        obs = obs[:, None].expand(*actions.shape[:-1], -1)  # a copy of the state for each action
        pairs = torch.cat([obs, actions], dim=-1)  # [..., batch, n, features]
        pairs = pairs.flatten(-3, -2)  # [..., batch * n, features]
        pairs = pairs.expand(num_critics, -1, -1)  # [critics, batch * n, features]
        return pairs.transpose(1, 2)

    def mlp(self, x: Tensor, frozen: bool) -> Tensor:
        """Pass x [critics, features, pairs] through each critic's layers."""
        weights = list(self.weights)
        biases = list(self.biases)
        if frozen:
            weights = [weight.detach() for weight in weights]
            biases = [bias.detach() for bias in biases]

        x = self.activation(linear(x, weights[0], biases[0]))
        for weight, bias in zip(weights[1:-1], biases[1:-1]):
            x = self.activation(self.inner_layer(x, weight, bias))
        return linear(x, weights[-1], biases[-1])


def linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Compute weight @ x + bias for each critic."""
    return torch.baddbmm(bias, weight, x.to(weight.dtype))


def normalized_relu(x: Tensor) -> Tensor:
    """Apply layer normalisation with no learned scale, then ReLU. x is [critics, features, n]."""
    x = x - x.mean(dim=1, keepdim=True)
    variance = (x * x).mean(dim=1, keepdim=True)
    return (x * torch.rsqrt(variance + 1e-5)).relu_()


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


# --- Speed code, which is off by default. Skip it at first. ---


def bf16_linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Compute `linear` in bfloat16.

    It suits the inner layers only: it would round an input of 33.1 to 33, and a Q of 301 to 300.
    """
    return linear(x, weight.bfloat16(), bias.bfloat16())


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
    """Compile `agent.forward` into one graph of fixed shapes, which a GPU can replay."""
    mode = "reduce-overhead" if agent.device.type == "cuda" else None
    agent.compile(fullgraph=True, dynamic=False, mode=mode)
    # After each step, CUDA graphs may reuse their memory.
    agent.optimizer.register_step_post_hook(lambda *_: torch.compiler.cudagraph_mark_step_begin())


# --------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# --------------------------------------------------------------------------------------------------

import ctypes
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
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import Field, asdict, fields
from pathlib import Path
from typing import Any

import filelock
import gymnasium as gym
import h5py
import numpy as np
import psutil
import tyro
from gymnasium.spaces import Box
from tqdm import tqdm

Metrics = dict[str, float]
Arrays = dict[str, np.ndarray]  # a dataset in D4RL's layout: a row for each step, under KEYS
KEYS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]


@dataclass(init=False)
class Args(Config):
    """Train CQL on a fixed dataset. The defaults shown include the preset of the given --env-id."""

    env_id: str = "hopper-medium-v2"  # a D4RL, Minari or Gymnasium id, a demo, or none
    dataset: str | None = None  # your own .hdf5 or .npz file; with no simulator, add --env-id none
    quick: bool = False
    """Use a preset that trains in minutes on a CPU. It has smaller networks and batches, fewer
    steps and higher learning rates. It also changes the algorithm, with --layer-norm, --q-scale,
    --orthogonal-init, --cql-resample, --policy-tau and, for D4RL's replay buffers, --n-step."""
    paper: bool = False
    """Use the paper's settings where ours depart from them, except for the networks' third hidden
    layer. We expect Q to diverge with these on the locomotion tasks, because alpha has no floor and
    decays at the paper's threshold."""
    normalize_states: bool = True  # standardise observations by the dataset's mean and deviation
    reward_scale: float = 1.0  # train on reward_scale * reward + reward_shift
    reward_shift: float = 0.0  # see --reward-scale
    n_step: int = 1  # sum this many of the dataset's rewards before bootstrapping

    total_timesteps: int = 1_000_000  # the number of gradient steps
    eval_frequency: int = 5_000  # evaluate and save a checkpoint after this many gradient steps
    eval_episodes: int = 10  # the number of episodes in an evaluation
    seed: int = 1  # the seed of the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    run_dir: str | None = None  # the output folder; if it has a checkpoint, that run is continued
    exp_name: str = "cql_continuous"  # part of the output folder's default name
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
    cql_lagrange=False,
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

    is_already_quick = settings == MAZE2D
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
    check(args, may_be_zero, "from 0 to 2**31", lambda x: 0 <= x <= 2**31)
    any_sign = ["cql_threshold", "cql_gap_min", "reward_shift"]
    check(args, any_sign, "finite", lambda x: x is None or math.isfinite(x))
    check(args, ["gamma"], "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, ["tau", "policy_tau"], "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, ["n_step"], "from 1 to 1,000", lambda x: 1 <= x <= 1000)
    check(args, ["cql_variant"], "h, rho or var", lambda x: x in ("h", "rho", "var"))
    if args.cql_variant == "var":
        check(args, ["cql_num_actions"], "at least 2 for CQL(var)", lambda x: x >= 2)
        check(args, ["cql_resample"], "off for CQL(var), which has no softmax", lambda x: not x)


def make_env(env_id: str, **options: Any) -> gym.Env | None:
    """Create the simulator in which the policy is evaluated, or return None if there is none."""
    if env_id == "none":
        return None
    if is_robot_id(env_id):
        return make_robot(env_id, **options)
    if is_gymnasium_id(env_id):
        return gym.wrappers.FlattenObservation(gym.make(env_id, **options))
    with cql_utils_for(f"{env_id} is not registered with Gymnasium, so it") as cql_utils:
        return cql_utils.envs.make_env(env_id, **options)


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_settings(args)
    run = Run(args)
    device = set_up_torch(args)
    with open_simulator(args, run.name) as env:
        data, stats = load_dataset(args, env)
        run.check_dataset(stats)
        describe_dataset(args, data, stats)

        # Convert the dataset to the units that the networks train on. A saved run keeps its own.
        scale = run.saved.get("policy_buffers") or policy_scale(args, data.obs, env, stats)
        data.obs.sub_(scale["obs_mean"]).div_(scale["obs_std"])
        data.next_obs.sub_(scale["obs_mean"]).div_(scale["obs_std"])
        data.rewards.mul_(args.reward_scale).add_(args.reward_shift)
        data = Batch(*(column.to(device) for column in data))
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
    # An episode starts at each transition that does not follow on from the one before it.
    follows = (data.obs[1:] == data.next_obs[:-1]).all(dim=1) & (data.terminals[:-1] == 0)
    starts = np.flatnonzero([True, *(~follows).tolist()])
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
        action = act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        reward = np.asarray(reward).item()  # some simulators give an array with one element
        rows.append((obs, action, reward, next_obs, bool(terminated), bool(truncated)))
        obs = next_obs
        if terminated or truncated:
            break
    return {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}


def describe_dataset(args: Args, data: Batch, stats: "Stats") -> None:
    """Print the dataset's size and ranges, and a hint if its rewards need scaling."""
    episodes = "no known order" if stats.episodes is None else f"{stats.episodes:,} episodes"
    print(f"Data: {stats.transitions:,} transitions in {episodes}")
    print(f"Observations: {describe_ranges(stats.observation_ranges)}")
    print(f"Actions: {describe_ranges(stats.action_ranges)}")

    # The penalty has a fixed temperature of 1, so the size of the rewards matters.
    rewards = args.reward_scale * data.rewards + args.reward_shift
    typical = rewards[rewards != 0].abs().mean().item()
    if args.cql_alpha > 0 and rewards.any() and not 0.025 < typical < 100:
        better_scale = args.reward_scale * 2.5 / typical
        print(
            f"Hint: non-zero rewards are about {typical:.2g} in size, but our presets train on "
            f"rewards of about 1 to 10. Try --reward-scale {better_scale:.1g} first."
        )


def describe_ranges(ranges: list[list[float]]) -> str:
    """Format the range of each column, such as "[0, 1] [-2, 2]". Only the first 12 are shown."""
    text = " ".join(f"[{low:.4g}, {high:.4g}]" for low, high in ranges[:12])
    if len(ranges) > 12:
        text += f" and {len(ranges) - 12} more"
    return text


def signs_of_divergence(args: Args, metrics: Metrics, rewards: Tensor) -> Iterator[str]:
    """Yield a warning if Q is outside the range that the rewards allow, or alpha at its limit."""
    low = min(rewards.min().item(), 0) / (1 - args.gamma)
    high = max(rewards.max().item(), 0) / (1 - args.gamma)
    slack = 1 + 0.1 * (high - low)  # an untrained network's output is not exactly zero
    q = metrics.get("losses/q_values", 0)
    if q > high + slack:
        remedy = "Raise --cql-alpha and --cql-alpha-min."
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


# --- The simulator ---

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


def is_robot_id(env_id: str) -> bool:
    """Tell whether an id is hopper-demo, or one of the D4RL datasets that this file downloads."""
    return env_id == "hopper-demo" or env_id in CHECKSUMS


def is_gymnasium_id(env_id: str) -> bool:
    """Tell whether Gymnasium knows an id, or can import it from a module, as in module:Env-v0."""
    return env_id in gym.registry or ":" in env_id


@contextmanager
def cql_utils_for(purpose: str) -> Iterator[Any]:
    """Import the package cql_utils, for an id or a layout that this file does not handle itself."""
    try:
        import cql_utils
    except ModuleNotFoundError as error:
        remedy = "Install it, or copy its folder next to this script."
        raise UserError(f"{purpose} needs the package cql_utils ({error}). {remedy}") from error
    try:
        yield cql_utils
    except cql_utils.UserError as error:
        raise UserError(str(error)) from error


@contextmanager
def open_simulator(args: Args, run_name: str) -> Iterator[gym.Env | None]:
    """Create the simulator, and try one step in it, so that a fault shows before training."""
    options = {"render_mode": "rgb_array"} if args.capture_video else {}
    remedy = "Check --env-id, the packages that it needs, and the variable MUJOCO_GL if it is set."
    with explain(f"Could not make the simulator of {args.env_id}", remedy):
        env = make_env(args.env_id, **options)
    if env is None:
        require(not args.capture_video, "--capture-video needs a simulator. Remove that flag.")
        yield None
        return

    space = env.action_space
    if not isinstance(space, Box) or np.abs([space.low, space.high]).max() >= 1e9:
        raise UserError(f"{args.env_id} needs continuous actions with bounds, but has {space}.")
    remedy = "It must follow Gymnasium's interface, and its reward must be one number."
    with explain(f"Could not take a step in {args.env_id}", remedy):
        episode = rollout(env, lambda _: (space.low + space.high) / 2, seed=0, max_steps=1)
        float(episode["rewards"][0])

    if args.capture_video:
        remedy = "It needs `pip install moviepy` and, if there is no screen, MUJOCO_GL=egl."
        with explain("--capture-video cannot render", remedy):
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


def time_limit(env: gym.Env | None) -> int | None:
    """Return the number of steps after which the simulator truncates an episode, if it does."""
    if env is None or not env.has_wrapper_attr("_max_episode_steps"):
        return None
    return env.get_wrapper_attr("_max_episode_steps")


# --- The dataset ---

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
    checksum: int  # it shows whether a continued run has the same data


def load_dataset(args: Args, env: gym.Env | None) -> tuple[Batch, Stats]:
    """Load the transitions, with actions scaled to [-1, 1], and the dataset's statistics."""
    arrays = load_arrays(args, env)
    obs = arrays["observations"]
    actions = arrays["actions"]

    low, high = (bound.ravel() for bound in action_bounds(env, column_ranges(actions)))
    width = np.where(high > low, high - low, 1)
    scaled_actions = (2 * actions.clip(low, high) - (high + low)) / width
    next_obs = arrays["next_observations"]
    next_obs = np.where(np.isfinite(next_obs), next_obs, obs)  # a terminal row's may be blank
    columns = [obs, scaled_actions, arrays["rewards"], next_obs, arrays["terminals"]]
    columns = [np.asarray(column[~arrays["incomplete"]], np.float32) for column in columns]

    # A demo is recorded anew for each run, and its last digits depend on the machine.
    is_demo = args.dataset is None and args.env_id in ("hopper-demo", "maze-demo")
    stats = Stats(
        transitions=len(columns[0]),
        observation_ranges=column_ranges(obs),
        action_ranges=column_ranges(actions),
        checksum=0 if is_demo else sum(zlib.crc32(column.data) for column in columns),
        **episode_stats(arrays, time_limit(env)) | task_stats(args.env_id, arrays),
    )
    return Batch(*map(torch.from_numpy, columns)), stats


def load_arrays(args: Args, env: gym.Env | None) -> Arrays:
    """Read, record or download the dataset that the settings name."""
    env_id = args.env_id
    if args.dataset is not None:
        return read_log(Path(os.path.expanduser(args.dataset)), env)
    if env_id == "none" or is_gymnasium_id(env_id):
        raise UserError(f"--env-id {env_id} has no dataset of its own. Add --dataset FILE.")

    if env_id == "hopper-demo":
        arrays = record_demo()
    elif is_robot_id(env_id):
        remedy = "Delete it, and the next run will download it again."
        arrays = read_file(download(env_id), env, remedy)
    else:
        with cql_utils_for(f"The dataset of {env_id}") as cql_utils:
            arrays = cql_utils.datasets.load_arrays(env_id)
    return tidy(arrays, env)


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


def tidy(raw: Arrays, env: gym.Env | None) -> Arrays:
    """Check that the arrays are finite and fit together, and give them standard shapes and types.

    The result also has a flag "incomplete". It marks the last row of a truncated episode whose next
    observation is unknown. Such a row counts in the dataset's return, but is not trained on.
    """
    rows = len(raw["rewards"])
    require(all(array.size for array in raw.values()), "The dataset is empty.")
    obs_dim = raw["observations"][0].size
    act_dim = raw["actions"][0].size
    if env is not None:
        needed = gym.spaces.flatdim(env.observation_space), gym.spaces.flatdim(env.action_space)
        require(
            (obs_dim, act_dim) == needed,
            f"The dataset's observations and actions have {obs_dim} and {act_dim} columns, but "
            f"the simulator's have {needed[0]} and {needed[1]}. Give the --env-id that recorded "
            "the data or, with no simulator, --env-id none.",
        )

    widths = {"observations": [obs_dim], "next_observations": [obs_dim], "actions": [act_dim]}
    arrays: Arrays = {"timeouts": np.zeros(rows), "incomplete": np.zeros(rows)}
    for key, array in raw.items():
        shape = [rows, *widths.get(key, [])]
        fits = len(array) == rows and array.size == math.prod(shape)
        require(fits, f"'{key}' has the shape {list(array.shape)}, but it must be {shape}.")
        arrays[key] = np.asarray(array, np.float32).reshape(shape)

    for key in ["terminals", "timeouts", "incomplete"]:
        is_flag = np.isin(arrays[key], [0, 1])
        require(is_flag.all(), f"'{key}' must be 0 or 1, but is not in row {is_flag.argmin()}.")
        arrays[key] = arrays[key] == 1
    for key in ["observations", "actions", "rewards", "next_observations"]:
        is_finite = np.isfinite(arrays[key]).reshape(rows, -1).all(axis=1)
        if key == "next_observations":
            is_finite |= arrays["terminals"]  # the Bellman target does not use these
        require(is_finite.all(), f"'{key}' is not finite in row {is_finite.argmin()}. Correct it.")
    return arrays


def is_marked_end(arrays: Arrays) -> np.ndarray:
    """Mark each row in which a flag ends the episode."""
    return arrays["terminals"] | arrays["timeouts"] | arrays["incomplete"]


def leads_on(arrays: Arrays) -> np.ndarray:
    """Mark each row whose next observation is the observation of the row after it."""
    matches = (arrays["next_observations"][:-1] == arrays["observations"][1:]).all(axis=1)
    return np.append(matches, False)


def split_episodes(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Return each episode's first row and length. It ends at a flag, or where rows break off."""
    stops = 1 + np.flatnonzero(is_marked_end(arrays) | ~leads_on(arrays))
    lengths = np.diff(stops, prepend=0)
    return stops - lengths, lengths


def episode_stats(arrays: Arrays, limit: int | None) -> dict[str, Any]:
    """Count the episodes, and average their returns, both whole and up to the time limit."""
    rewards = arrays["rewards"].astype(float)
    is_end = is_marked_end(arrays)
    # The rows are in order if at least half of those that end no episode lead on to the next.
    continues = leads_on(arrays)[:-1][~is_end[:-1]]
    is_in_order = continues.sum() >= len(continues) / 2
    if not is_in_order:
        # Shuffled rows can be counted by their flags, provided that time limits have one too.
        episodes = int(is_end.sum()) if arrays["timeouts"].any() else None
        mean = float(rewards.sum() / episodes) if episodes else None
        steps = limit or 1000
        return dict(episodes=episodes, mean_return=mean, scored_return=mean, eval_steps=steps)

    starts, lengths = split_episodes(arrays)
    eval_steps = limit or int(lengths.max())
    step_in_episode = np.arange(len(rewards)) - np.repeat(starts, lengths)
    return dict(
        episodes=len(starts),
        mean_return=float(rewards.sum() / len(starts)),
        scored_return=float(rewards[step_in_episode < eval_steps].sum() / len(starts)),
        eval_steps=eval_steps,
    )


def task_stats(env_id: str, arrays: Arrays) -> dict[str, Any]:
    """Return a benchmark's reference returns, and any statistics that it counts in its own way."""
    if env_id == "none" or is_gymnasium_id(env_id):
        return dict(references=None)
    if is_robot_id(env_id):
        _, references = ROBOTS[env_id.split("-")[0]]
        return dict(references=references)
    with cql_utils_for(f"The score of {env_id}") as cql_utils:
        return cql_utils.datasets.task_stats(env_id, arrays)


def column_ranges(array: np.ndarray) -> list[list[float]]:
    """List the lowest and the highest value in each column."""
    return np.column_stack([array.min(axis=0), array.max(axis=0)]).tolist()


def action_bounds(env: Any, action_ranges: list[list[float]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest action: the simulator's bounds, or else the dataset's."""
    if env is not None:
        return env.action_space.low, env.action_space.high
    low, high = np.array(action_ranges, np.float32).T
    return low, high


def policy_scale(args: Args, obs: Tensor, env: gym.Env | None, stats: Stats) -> dict[str, Tensor]:
    """Compute how the policy standardises its observations, and the bounds of its actions."""
    # NumPy's sums, unlike torch's, do not depend on the number of threads.
    mean = torch.tensor(obs.numpy().mean(axis=0, dtype=float)).float()
    std = torch.tensor(obs.numpy().std(axis=0, dtype=float)).float()
    if args.dataset is not None and stats.references is None:
        is_constant = std == 0  # your own data may be in any units, however small
    else:
        is_constant = std <= 1e-6 * mean.abs()
        std = std + 1e-3  # as in published runs on the benchmarks
    # Nothing can be learned about a column that never changes, so the policy must ignore it.
    std[is_constant] = math.inf
    if not args.normalize_states:
        mean = torch.zeros_like(mean)
        std = torch.ones_like(std)
    low, high = (torch.tensor(bound).float() for bound in action_bounds(env, stats.action_ranges))
    return dict(obs_mean=mean, obs_std=std, low=low, high=high)


# --- Reading a file. None of this is CQL, so skip it unless you use --dataset. ---
# A user's log is read correctly, or else it is refused. docs/your-data.md has the rules.

MAY_MARK_ENDS = "done|term|trunc|time.?(out|limit)|mask|discount"  # words in an array's name
BOTH_FLAGS = (
    "Save 'terminals' for terminations and 'timeouts' for time limits, never both in one row."
)


def read_log(path: Path, env: gym.Env | None) -> Arrays:
    """Read a user's file, leave out the rows that are not real steps, and check the others."""
    remedy = (
        "Save plain numeric arrays with np.savez. docs/your-data.md shows how, also from a table."
    )
    raw = read_file(path, env, remedy)
    log = tidy(raw, env)
    require(log["observations"].any() or log["actions"].any(), f"{path} holds only zeros.")

    is_padding = find_padding(log)
    check_precision(raw["observations"][~is_padding])
    log = leave_out(log, is_padding, "they are padding, or the unfilled end of a buffer")
    log = separate_environments(log)
    log = leave_out_resets(log)

    check_flags(log)
    check_time_limits(log, "timeouts" in raw, time_limit(env))
    check_next_observations(log)
    check_last_rewards(log)
    if env is None:
        check_stray_actions(log["actions"])
    else:
        check_action_units(log["actions"], env)
    return log


def read_file(path: Path, env: gym.Env | None, remedy: str) -> Arrays:
    """Read complete transitions from an .hdf5 or .npz file. cql_utils converts other layouts."""
    require(path.is_file(), f"There is no file at {path}. Check --dataset.")
    with explain(f"{path} is not a whole .hdf5 or .npz file of numbers", remedy):
        shapes = list_arrays(path)
        if is_complete(shapes):
            return read_arrays(path, {key: key for key in KEYS if key in shapes}, shapes)
        with cql_utils_for(
            f"{path} is not just a row of {', '.join(KEYS)} for each step, so it"
        ) as cql_utils:
            names = cql_utils.own_logs.choose_names(shapes)
            arrays = read_arrays(path, names, shapes)
            return cql_utils.own_logs.convert(arrays, time_limit(env))


def list_arrays(path: Path) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array in an .hdf5 or .npz file, reading only their headers."""
    if h5py.is_hdf5(path):
        with h5py.File(path, locking=False) as file:
            arrays = [name for name in file if isinstance(file.get(name), h5py.Dataset)]
            return {name: file[name].shape or () for name in arrays}
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    np.lib.format.read_magic(member)
                    shapes[name.removesuffix(".npy")], *_ = np.lib.format.read_array_header_1_0(
                        member
                    )
    return shapes


def is_complete(shapes: dict[str, tuple[int, ...]]) -> bool:
    """Tell whether a file holds a transition in each row, with no doubt about how episodes end."""
    if not set(KEYS) - {"timeouts"} <= shapes.keys():
        return False
    if math.prod(shapes["rewards"][1:]) > 1:  # it has an axis of episodes or of environments
        return False
    others = [name for name in shapes.keys() - KEYS if shapes[name][:1] == shapes["rewards"][:1]]
    may_mark_ends = any(re.search(MAY_MARK_ENDS, name, re.IGNORECASE) for name in others)
    return "timeouts" in shapes or not may_mark_ends


def read_arrays(path: Path, names: dict[str, str], shapes: dict[str, tuple[int, ...]]) -> Arrays:
    """Read the array that `names` gives for each of KEYS. Nothing is ever unpickled."""
    values = sum(math.prod(shapes[name]) for name in names.values())
    require_memory(20 * values, f"Loading {path}", "Save fewer transitions in the file.")
    with h5py.File(path, locking=False) if h5py.is_hdf5(path) else np.load(path) as file:
        arrays = {key: np.atleast_1d(file[name]) for key, name in names.items()}
    for key, array in arrays.items():
        require(array.dtype.kind in "biuf", f"'{names[key]}' must hold numbers, not {array.dtype}.")
    return arrays


def leave_out(log: Arrays, is_unreal: np.ndarray, reason: str) -> Arrays:
    """Remove the rows that `is_unreal` marks, and say why."""
    if not is_unreal.any():
        return log
    print(f"{is_unreal.sum():,} of the {len(is_unreal):,} rows are left out, because {reason}.")
    return {key: array[~is_unreal] for key, array in log.items()}


def find_padding(log: Arrays) -> np.ndarray:
    """Mark the rows that only pad an episode to some length, or that a buffer never filled.

    The states 5 6 7 may be padded as 5 6 7 0 0, or as 5 6 7 7 7. Either way, the extra rows look
    like episodes of their own in which nothing happens.
    """
    obs = log["observations"]
    actions = log["actions"]
    next_obs = log["next_observations"]
    starts, lengths = split_episodes(log)

    # Find the episodes that are all zeros. A lone row of zeros may be a real step.
    row_is_zero = ~(actions.any(axis=1) | next_obs.any(axis=1)) & (log["rewards"] == 0)
    is_zeros = np.logical_and.reduceat(row_is_zero, starts)
    is_zeros &= (row_is_zero[1:] & row_is_zero[:-1]).any()

    # Find the episodes that stay where the one before them ended, with no new action.
    row_rests = (obs == next_obs).all(axis=1)
    row_stays = (obs == np.roll(obs, 1, axis=0)).all(axis=1)
    row_stays |= np.roll(leads_on(log), 1) & row_rests
    row_stays &= ~actions.any(axis=1) | (actions == np.roll(actions, 1, axis=0)).all(axis=1)
    is_padding = is_zeros | np.logical_and.reduceat(row_stays, starts)
    is_padding[0] = False

    # If the system can really rest, staying is padding only if it gives all episodes one length.
    can_rest = is_padding.sum() == 1 or row_rests[np.repeat(~is_padding, lengths)].any()
    padded_lengths = np.diff([*starts[~is_padding], len(obs)])
    if can_rest and np.ptp(padded_lengths) > 0:
        is_padding &= is_zeros

    # An episode is real if others start from the same state, unless it is a buffer's unfilled end.
    real_starts = {state.tobytes() for state in obs[starts[~is_padding]]}
    is_padding &= [state.tobytes() not in real_starts for state in obs[starts]]
    is_padding[-1] |= is_zeros[-1] and lengths[-1] >= 10 and not is_marked_end(log)[-1]
    return np.repeat(is_padding, lengths)


def separate_environments(log: Arrays) -> Arrays:
    """If the rows of several environments alternate, put each one's rows together."""
    obs = log["observations"][:2000]
    next_obs = log["next_observations"][:2000]
    # With k environments, nearly every row leads on to the row that is k below it.
    counts = range(1, min(257, 2 + len(obs) // 4))
    matches = [(next_obs[:-k] == obs[k:]).all(axis=1).sum() for k in counts]
    if max(matches) - matches[0] < len(obs) / 2:
        return log
    environment = np.arange(len(log["rewards"])) % counts[np.argmax(matches)]
    order = np.argsort(environment, kind="stable")
    return {key: array[order] for key, array in log.items()}


def leave_out_resets(log: Arrays) -> Arrays:
    """Leave out the false transitions that a vector environment gives when it resets itself."""
    obs = log["observations"]
    next_obs = log["next_observations"]
    rewards = log["rewards"]
    ends = np.flatnonzero((log["terminals"] | log["timeouts"])[:-1])
    last_rows = ends[leads_on(log)[ends]]
    first_rows = last_rows + 1
    moves = np.abs(np.nan_to_num(next_obs - obs))
    other_moves = np.delete(moves, [*ends, *first_rows], axis=0)
    if len(last_rows) < max(2, len(ends) / 2) or len(other_moves) < len(obs) / 4 or not moves.any():
        return log

    # The episodes lead on to each other. Either the process never resets, or its resets are among
    # the rows, where they show as jumps. A jump above 1 is larger than nearly all other moves.
    usual = np.quantile(other_moves, 0.97, axis=0) + 1e-30

    def jump(rows: np.ndarray) -> float:
        """Return the median move in these rows, as a multiple of a large ordinary move."""
        by_column = np.quantile(moves[rows] / usual, 0.5, axis=0, method="lower")
        return np.quantile(by_column[moves.any(axis=0)], 0.5, method="lower")

    # In Gymnasium, the step after an episode's end performs the reset, and has a reward of 0.
    has_dense_rewards = np.mean(rewards != 0) > 0.5 and not log["incomplete"].any()
    is_odd_zero = has_dense_rewards and jump(last_rows) < 1
    is_jump = jump(first_rows) > max(1, jump(last_rows))
    if (is_odd_zero or is_jump) and not rewards[first_rows].any():
        is_first = np.isin(np.arange(len(obs)), first_rows)
        return leave_out(log, is_first, "they are a vector environment's resets")

    # In other libraries, an episode's last step returns the first observation of the next one.
    truncated = last_rows[~log["terminals"][last_rows] & ~log["incomplete"][last_rows]]
    if len(truncated) and jump(last_rows) > 1:
        print(f"{len(truncated):,} rows are left out, because they lead into the next episode.")
        log["incomplete"][truncated] = True
    return log


def check_precision(obs: np.ndarray) -> None:
    """Refuse a column of observations whose changes would be lost in float32."""
    obs = obs.reshape(len(obs), -1)
    std = obs.std(axis=0, dtype=float)
    rounding = np.abs(obs - obs.astype(np.float32)).max(axis=0)
    changes = std > 1e-10 * np.abs(obs[0], dtype=float)  # by more than float64's own rounding
    is_lost = changes & (rounding > 0.03 * std)
    column = is_lost.argmax()
    require(
        not is_lost.any(),
        f"Column {column} (from 0) of the observations is near {obs[0, column]:.6g} but varies by "
        f"only {std[column]:.2g}, which float32 cannot resolve. Subtract an offset from it.",
    )


def check_flags(log: Arrays) -> None:
    """Refuse flags that disagree with the breaks that the next observations show."""
    continues = leads_on(log)
    moves = (log["observations"] != log["next_observations"]).any(axis=1)
    for key in ["terminals", "timeouts"]:
        require(
            (log[key] & continues & moves).mean() < 2 / 3,
            f"'{key}' is set in {log[key].mean():.0%} of the rows, although each leads on to the "
            "next. Set it only in an episode's last row, and check that it is not inverted. If "
            "each episode really has one step, save its observation as its next observation.",
        )

    is_end = is_marked_end(log)
    is_unmarked_break = ~continues & ~is_end
    is_unmarked_break[-1] = False
    for shift, mistake in [(1, "late, in the next episode's first row"), (-1, "early")]:
        is_misplaced = is_end & continues & np.roll(is_unmarked_break, shift)
        require(
            is_misplaced.sum() <= is_end[:-1].sum() / 2,
            f"The flags that end episodes are one row {mistake}, as in row "
            f"{is_misplaced.argmax()}. Shift them to each episode's last row.",
        )


def check_time_limits(log: Arrays, has_timeouts: bool, limit: int | None) -> None:
    """Refuse terminal flags that may be time limits, since Q must bootstrap at a time limit."""
    terminals = log["terminals"]
    timeouts = log["timeouts"]
    copies_timeouts = timeouts.any() and terminals[timeouts].all()
    if has_timeouts and not copies_timeouts:
        return

    # A time limit shows as a pile of terminations at the greatest length.
    starts, lengths = split_episodes(log)
    ended = lengths[terminals[starts + lengths - 1]]
    longest = lengths.max()
    count = (ended == longest).sum()
    are_all_equal = count == len(ended) > 1
    is_pile = count > 2 + 2 * (ended == longest - 1).sum()
    is_at_limit = count > 0 and longest == limit
    require(
        longest == 1 or not (are_all_equal or is_pile or is_at_limit),
        f"{count:,} episodes are terminal after exactly {longest:,} steps, which may be a time "
        f"limit. {BOTH_FLAGS} If the task really terminates there, save 'timeouts' as all false.",
    )


def check_next_observations(log: Arrays) -> None:
    """Refuse next observations that are copies of the observations, or are in other units."""
    rows = np.flatnonzero(~is_marked_end(log)[:-1])[:100_000]
    claimed = log["next_observations"][rows].astype(float)
    actual = log["observations"][rows + 1].astype(float)
    if np.array_equal(claimed, actual):
        return
    require(
        (log["next_observations"] != log["observations"])[~log["terminals"]].any(),
        "'next_observations' is a copy of 'observations', perhaps because the environment reuses "
        "one array. Copy each observation as you log it.",
    )

    # The units differ if the rows lead on to each other only once each column is rescaled.
    varies = (claimed.std(axis=0) > 0) & (actual.std(axis=0) > 0)
    claimed = claimed[:, varies]
    actual = actual[:, varies]
    standardized = (claimed - claimed.mean(axis=0)) / claimed.std(axis=0)
    rescaled = actual.mean(axis=0) + standardized * actual.std(axis=0)
    error = np.median(np.abs(claimed - actual), axis=0) / actual.std(axis=0)
    rescaled_error = np.median(np.abs(rescaled - actual), axis=0) / actual.std(axis=0)
    is_unlike = error > 0.01 + 3 * rescaled_error
    fits_once_rescaled = len(rows) >= 20 and (rescaled_error < 0.2).all()
    require(
        not (fits_once_rescaled and is_unlike.any()),
        "'next_observations' is in other units than 'observations', in the columns "
        f"{np.flatnonzero(varies)[is_unlike].tolist()} (from 0). Scale both in the same way.",
    )


def check_last_rewards(log: Arrays) -> None:
    """Refuse a log whose main reward is in the rows that have no next observation."""
    is_lost = log["incomplete"]
    remedy = "Save 'next_observations' or, if the task terminates there, set 'terminals'."
    require(not is_lost.all(), f"Every row is the last of a truncated episode. {remedy}")
    if not is_lost.any():
        return
    rewards = log["rewards"]
    surprise = np.abs(rewards - np.median(rewards[~is_lost]))
    lost = np.where(rewards == 0, 0, surprise)[is_lost]
    # Either those rows hold most of all the unusual reward, or most hold one that no other row has.
    is_most = lost.sum() > surprise.sum() * (1 + is_lost.mean()) / 2
    is_a_bonus = len(lost) > 1 and np.mean(lost > 2 * np.quantile(surprise[~is_lost], 0.99)) > 0.5
    require(
        not (is_most or is_a_bonus),
        "The last row of a truncated episode has no next observation, so it cannot be trained on, "
        f"and an important reward would be lost with those rows. {remedy}",
    )


def check_stray_actions(actions: np.ndarray) -> None:
    """Refuse a stray action, because with no simulator it would become one of the bounds."""
    for column, values in enumerate(actions.T):
        distance = np.abs(values - np.median(values))
        is_far = distance >= distance.max() / 2
        row = distance.argmax()
        is_stray = is_far.mean() <= 0.01 and 0 < 10 * distance[~is_far].max() < distance[row]
        require(
            not is_stray,
            f"The action in row {row}, column {column} (from 0) is {values[row]:g}, far from the "
            "others, and the policy could choose it. Correct that stray value, or give a "
            "simulator, whose bounds will clip it.",
        )


def check_action_units(actions: np.ndarray, env: gym.Env) -> None:
    """Refuse actions in other units than the simulator's. Some out of bounds are just clipped."""
    ranges = column_ranges(actions)
    low, high = (bound.ravel() for bound in action_bounds(env, ranges))
    slack = 1e-3 * (high - low)  # for actions at a bound that were saved in a lower precision
    is_outside = (actions < low - slack) | (actions > high + slack)
    bounds = describe_ranges(np.column_stack([low, high]).tolist())
    problem = (
        f"The actions span {describe_ranges(ranges)}, but the simulator's bounds are {bounds}."
    )
    require(
        is_outside.mean(axis=0).max() < 0.85,
        f"{problem} Nearly all are out of bounds, so convert them to the simulator's units.",
    )

    with_wider_bounds = actions[:, np.maximum(-low, high) > 1.1]
    lowest = with_wider_bounds.min(initial=0)
    highest = with_wider_bounds.max(initial=0)
    require(
        not (-1 <= lowest < -0.95 and 0.95 < highest <= 1),
        f"{problem} They seem to be scaled to [-1, 1], as Stable-Baselines3 stores them. Convert "
        "them to the simulator's units or, if they are in those, train with --env-id none.",
    )


# --- The settings and the run folder. This is the same in cql_continuous.py and cql_atari.py. ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step
MAY_CHANGE = {  # the settings, of either script, that may change when a run is continued
    *("total_timesteps", "eval_frequency", "eval_episodes", "eval_max_steps", "dataset"),
    *("run_dir", "exp_name", "cuda", "compile", "torch_deterministic", "capture_video"),
    *("track", "wandb_project_name", "wandb_entity", "keep_policies"),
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


def require_memory(size: float, task: str, remedy: str) -> None:
    """Refuse a task that needs `size` bytes of memory, if less than that is free."""
    free = psutil.virtual_memory().available
    problem = f"{task} needs {size / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free."
    require(size < free, f"{problem} {remedy}")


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
        if field.type not in (bool, int, float):
            return value
        converted = field.type(float(value))
        if field.type is not float and converted != float(value):
            raise ValueError(f"it is not of type {field.type.__name__}")
        return converted


def layered_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Complete the `given` settings from the saved run if there is one, or else from the preset."""
    given = {name: plain_value(name, value) for name, value in given.items()}
    defaults = {field.name: field.default for field in fields(Args)}
    saved = load_checkpoint(given.get("run_dir")).get("args")
    # A setting that is newer than a saved run gets its plain default, and never a preset's.
    return defaults | (saved or preset(given)) | given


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
        if name.startswith("cql_") or value != getattr(Args, name):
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


def restore(agent: CQL, saved: dict[str, Any]) -> None:
    """Give an agent the weights, the optimiser's state and the step count of a checkpoint."""
    with explain("The checkpoint does not fit this script's agent", "Use another --run-dir."):
        agent.load_state_dict(saved["agent"])
        agent.optimizer.load_state_dict(saved["optimizer"])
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
        in_use = f"Another run is using {self.folder}. Wait for it, or use another --run-dir."
        with ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.folder / "run.lock", timeout=0))
            except filelock.Timeout:
                raise UserError(in_use) from None
            # Another run may have come and gone while this one was loading its data.
            require(
                len(load_checkpoint(self.folder).get("history", [])) == len(self.history), in_use
            )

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
            "optimizer": agent.optimizer.state_dict(),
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
