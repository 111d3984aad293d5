"""Each deep script's whole update, written slowly from the equations.

These share no code with the scripts. They have plain layers and an optimiser for each part, and
are handed their starting weights and their noise.
"""

import copy
import math

import torch
from torch import nn
from torch.distributions import Normal


def mlp(weights, biases):
    layers = []
    for weight, bias in zip(weights, biases):
        layer = nn.Linear(weight.shape[1], weight.shape[0], dtype=torch.float64)
        layer.load_state_dict({"weight": weight, "bias": bias.flatten()})
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def set_gradients(optimizer, loss):
    parameters = optimizer.param_groups[0]["params"]
    gradients = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
    for parameter, gradient in zip(parameters, gradients):
        parameter.grad = gradient


class Continuous:
    """SAC with Lagrange CQL."""

    def __init__(self, config, actor, critics):
        self.config = config
        self.actor = actor
        self.critics = critics
        self.targets = copy.deepcopy(critics)
        self.log_alpha = torch.tensor(config.cql_alpha).log().double().requires_grad_()
        self.log_entropy_weight = torch.zeros((), dtype=torch.float64, requires_grad=True)
        self.critic_optimizers = [torch.optim.Adam(q.parameters(), config.q_lr) for q in critics]
        self.alpha_optimizer = torch.optim.Adam([self.log_alpha], config.q_lr)
        self.actor_optimizer = torch.optim.Adam(actor.parameters(), config.policy_lr)
        self.entropy_optimizer = torch.optim.Adam([self.log_entropy_weight], config.policy_lr)

    def gaussian(self, state):
        mean, log_std = self.actor(state).chunk(2)
        return Normal(mean, log_std.clamp(-5, 2).exp())

    def log_density(self, state, unsquashed):
        slope = 1 / torch.cosh(unsquashed) ** 2
        return (self.gaussian(state).log_prob(unsquashed) - slope.log()).sum()

    def draw(self, state, noise):
        gaussian = self.gaussian(state)
        unsquashed = gaussian.mean + gaussian.stddev * noise
        return unsquashed.tanh(), self.log_density(state, unsquashed)

    @staticmethod
    def q(critic, state, action):
        return critic(torch.cat([state, action]))[0]

    @torch.no_grad()
    def target(self, reward, next_state, terminal, noise):
        if terminal:
            return reward
        values = []
        for one_noise in noise:
            action, _ = self.draw(next_state, one_noise)
            values.append(min(self.q(target, next_state, action) for target in self.targets))
        return reward + self.config.gamma * max(values)

    @torch.no_grad()
    def candidates(self, state, next_state, noise):
        found = [(u, -len(u) * math.log(2)) for u in noise.get("uniform", [])]
        found += [self.draw(state, one_noise) for one_noise in noise.get("policy", [])]
        found += [self.draw(next_state, one_noise) for one_noise in noise.get("next policy", [])]
        return found

    def gap(self, critic, state, action, candidates):
        values = [self.q(critic, state, candidate) for candidate, _ in candidates]
        n = len(values)
        if self.config.cql_variant == "h":
            terms = [q.exp() / math.exp(log_p) for q, (_, log_p) in zip(values, candidates)]
            soft_max = torch.log(sum(terms) / n)
        elif self.config.cql_variant == "rho":
            weights = [math.exp(q.item()) for q in values]
            soft_max = sum(weight * q for weight, q in zip(weights, values)) / sum(weights)
        else:
            mean = sum(values) / n
            soft_max = mean + torch.sqrt(sum((q - mean) ** 2 for q in values) / (n - 1))
        q_data = self.q(critic, state, action)
        gap = soft_max - (q_data.detach() if self.config.cql_pointwise else q_data)
        if self.config.cql_gap_min is not None and gap < self.config.cql_gap_min:
            return 0 * gap + self.config.cql_gap_min
        return gap

    def update(self, batch, step, noises):
        config = self.config
        size = len(batch.obs)
        critic_losses = [0] * len(self.critics)
        mean_gap = actor_loss = entropy_loss = 0
        for i, (state, action, reward, next_state, terminal) in enumerate(zip(*batch)):
            noise = {name: rows[i] for name, rows in noises.items()}
            target = self.target(reward, next_state, terminal, noise["backup"])
            candidates = self.candidates(state, next_state, noise)
            for k, critic in enumerate(self.critics):
                critic_losses[k] += (self.q(critic, state, action) - target) ** 2 / 2 / size
                if config.cql_alpha > 0:
                    gap = self.gap(critic, state, action, candidates)
                    critic_losses[k] += self.log_alpha.exp().item() * gap / size
                    mean_gap += gap.item() / size / len(self.critics)

            if step <= config.bc_steps:
                actor_loss -= self.log_density(state, action.clamp(-0.999, 0.999).atanh()) / size
            else:
                own_action, log_p = self.draw(state, noise["actor"][0])
                value = min(self.q(critic, state, own_action) for critic in self.critics)
                actor_loss += (self.log_entropy_weight.exp().item() * log_p - value) / size
                surplus = -log_p.item() - (-len(action))  # entropy, less its target
                entropy_loss += self.log_entropy_weight * surplus / size

        losses = dict(zip(self.critic_optimizers, critic_losses))
        losses[self.actor_optimizer] = actor_loss
        if step > config.bc_steps:
            losses[self.entropy_optimizer] = entropy_loss
        tuning_alpha = config.cql_lagrange and config.cql_alpha > 0
        if tuning_alpha:
            losses[self.alpha_optimizer] = self.log_alpha * (config.cql_threshold - mean_gap)
        for optimizer, loss in losses.items():  # all gradients first, from the same weights
            set_gradients(optimizer, loss)
        for optimizer in losses:
            optimizer.step()

        with torch.no_grad():
            floor = config.cql_alpha if config.cql_alpha_min is None else config.cql_alpha_min
            if tuning_alpha and self.log_alpha.exp() < floor:
                self.log_alpha.fill_(math.log(floor))
            for target, critic in zip(self.targets, self.critics):
                for old, new in zip(target.parameters(), critic.parameters()):
                    old.copy_((1 - config.tau) * old + config.tau * new)


def quantile_loss(predicted, target):
    total = 0
    for i, quantile in enumerate(predicted):
        level = (i + 0.5) / len(predicted)
        for sample in target:
            error = sample - quantile
            huber = error**2 / 2 if abs(error) <= 1 else abs(error) - 0.5
            total += abs(level - float(error < 0)) * huber / len(target)
    return total


class Discrete:
    """QR-DQN with CQL. `network` maps one observation to [actions * quantiles]."""

    def __init__(self, config, network, num_actions):
        self.config = config
        self.num_actions = num_actions
        self.network = network
        self.target = copy.deepcopy(network)
        self.optimizer = torch.optim.Adam(network.parameters(), config.learning_rate, eps=0.01 / 32)

    def update(self, batch, step):
        config = self.config
        loss = 0
        for state, action, reward, next_state, terminal in zip(*batch):
            best = max(self.target(next_state).detach().chunk(self.num_actions), key=sum)
            target = [reward if terminal else reward + config.gamma * value for value in best]
            quantiles = self.network(state).chunk(self.num_actions)
            q = [sum(each) / len(each) for each in quantiles]
            gap = torch.log(sum(value.exp() for value in q)) - q[action]
            loss += config.cql_alpha * gap + quantile_loss(quantiles[action], target)
        set_gradients(self.optimizer, loss / len(batch.obs))
        self.optimizer.step()
        if step % config.target_network_frequency == 0:
            self.target = copy.deepcopy(self.network)
