"""Several whole steps of each deep script, in float64, against the literal versions."""

import copy

import literal_updates as literal
import pytest
import torch
from torch import nn

import cql_atari
import cql_continuous

SIZE, OBS_DIM, ACT_DIM = 5, 3, 2


def assert_same(first, second):
    torch.testing.assert_close(list(first), list(second), rtol=1e-7, atol=1e-7)


def unstack(critics):
    count = len(critics.weights[0])
    return [
        literal.mlp([w[k] for w in critics.weights], [b[k] for b in critics.biases])
        for k in range(count)
    ]


def noise_of_one_step(config):
    """The random numbers that `update` will draw, in its order."""

    def empty(n):
        return torch.empty(SIZE, n, ACT_DIM, dtype=torch.float64)

    n = config.cql_num_actions
    noise = {"backup": empty(n if config.max_backup else 1).normal_()}
    if config.cql_alpha > 0:
        if config.cql_variant != "rho":
            noise["uniform"] = empty(n).uniform_(-1, 1)
        if config.cql_variant != "var":
            noise["policy"] = empty(n).normal_()
        if config.cql_variant == "h" and config.cql_next_actions:
            noise["next policy"] = empty(n).normal_()
    return noise | {"actor": empty(1).normal_()}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        dict(cql_threshold=-3.0),
        dict(cql_alpha=20.0),
        dict(cql_alpha_min=0.0, cql_next_actions=False),
        dict(cql_threshold=1.4, cql_alpha_min=0.0, num_critics=3, critic_layers=1),
        dict(cql_variant="rho", max_backup=True),
        dict(cql_variant="var", cql_lagrange=False, cql_alpha=2.0),
        dict(cql_pointwise=True, cql_gap_min=1.3),
        dict(cql_alpha=0.0, bc_steps=2),
    ],
    ids=str,
)
def test_the_continuous_update_equals_the_literal_one(settings):
    small = dict(hidden_size=6, cql_num_actions=3, q_lr=0.03, policy_lr=0.01, tau=0.3, gamma=0.9)
    config = cql_continuous.Config(**small | settings)
    agent = cql_continuous.CQL(OBS_DIM, ACT_DIM, config).double()
    agent.actor.head.bias.data[-1] = -5  # so that the limit on the log deviation binds
    actor = copy.deepcopy(nn.Sequential(*agent.actor.trunk, agent.actor.head))
    slow = literal.Continuous(config, actor, unstack(agent.critics))

    for step in range(1, 6):
        obs, next_obs = 3 * torch.randn(2, SIZE, OBS_DIM).double()
        actions = torch.randn(SIZE, ACT_DIM).clamp(-1, 1).double()
        terminals = torch.arange(SIZE) % 3 == 0
        batch = cql_continuous.Batch(obs, actions, torch.randn(SIZE).double(), next_obs, terminals)
        with torch.random.fork_rng([]):
            slow.update(batch, step, noise_of_one_step(config))
        agent.update(batch)

    assert_same(agent.actor.parameters(), slow.actor.parameters())
    for ours, theirs in [(agent.critics, slow.critics), (agent.targets, slow.targets)]:
        assert_same(nn.ModuleList(unstack(ours)).parameters(), nn.ModuleList(theirs).parameters())
    assert_same([agent.log_alpha], [slow.log_alpha])
    assert_same([agent.log_entropy_weight], [slow.log_entropy_weight])


@pytest.mark.parametrize("alpha", [0.0, 1.5])
def test_the_discrete_update_equals_the_literal_one(alpha):
    config = cql_atari.Config(
        cql_alpha=alpha, learning_rate=0.05, gamma=0.9, target_network_frequency=3
    )
    network = nn.Sequential(nn.Linear(OBS_DIM, 6), nn.ReLU(), nn.Linear(6, 3 * 4)).double()
    slow = literal.Discrete(config, copy.deepcopy(network), num_actions=3)
    agent = cql_atari.CQL(3, config, network=network)

    for step in range(1, 8):
        obs, next_obs = 3 * torch.randn(2, SIZE, OBS_DIM).double()
        actions = torch.randint(3, (SIZE,))
        terminals = torch.arange(SIZE) % 3 == 0
        batch = cql_atari.Batch(obs, actions, torch.randn(SIZE).double(), next_obs, terminals)
        slow.update(batch, step)
        agent.update(batch)

    assert_same(agent.network.parameters(), slow.network.parameters())
    assert_same(agent.target.parameters(), slow.target.parameters())
