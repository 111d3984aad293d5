"""The logged losses, against answers worked out by hand or by quadrature."""

import math

import pytest
import torch
from helpers import agent_and_batch, metrics, run
from scipy.integrate import quad
from scipy.stats import norm

import cql_atari
import cql_continuous

NO_LOSS = torch.zeros(())


def constant_agent(**settings):
    """An agent with Q = 3, target Q = 10, and a policy of tanh(N(0.5, 1)) in each dimension."""
    agent, data = agent_and_batch(cql_continuous, batch_size=20_000, gamma=0.5, **settings)
    with torch.no_grad():
        for critics, q in [(agent.critics, 3), (agent.targets, 10)]:
            critics.weights[-1].zero_()
            critics.biases[-1].fill_(q)
        agent.actor.head.weight.zero_()
        agent.actor.head.bias.copy_(torch.tensor([0.5, 0.5, 0, 0]))
    return agent, data._replace(rewards=torch.ones(8), terminals=torch.zeros(8))


def test_the_continuous_losses_of_constant_networks():
    logged = cql_continuous.measure(*constant_agent(cql_num_actions=1), NO_LOSS, step=1)
    mean_log_slope, _ = quad(lambda u: -2 * math.log(math.cosh(u)) * norm.pdf(u, 0.5), -20, 20)
    entropy = 2 * (norm.entropy() + mean_log_slope)
    assert logged["losses/entropy"] == pytest.approx(entropy, abs=0.02)
    assert logged["losses/actor_loss"] == pytest.approx(-entropy - 3, abs=0.02)
    assert logged["losses/bellman_loss"] == 2 * (1 + 0.5 * 10 - 3) ** 2 / 2


def test_the_actors_loss_is_the_cloning_loss_while_it_clones():
    agent, data = constant_agent(bc_steps=5, cql_num_actions=1)
    data = data._replace(actions=torch.zeros(8, 2))
    during, after = (cql_continuous.measure(agent, data, NO_LOSS, step) for step in (5, 6))
    assert during["losses/actor_loss"] == pytest.approx(-2 * norm.logpdf(0, 0.5))
    assert after["losses/actor_loss"] < 0


def test_ataris_bellman_loss_is_the_whole_loss_without_the_penalty():
    agent, batch = agent_and_batch(cql_atari)
    logged = cql_atari.diagnose(agent, batch)["losses/bellman_loss"].mean()
    agent.args.cql_alpha = 0.0
    torch.testing.assert_close(logged, agent(batch))


@pytest.mark.parametrize("script", [cql_continuous, cql_atari])
def test_training_and_the_log_share_one_bellman_loss(script, monkeypatch):
    real = script.CQL.bellman_loss
    monkeypatch.setattr(script.CQL, "bellman_loss", lambda *given: real(*given) + 1e6)
    run(script)
    (line,) = metrics()
    assert line["losses/bellman_loss"] > 9e5 and line["losses/total"] > 9e5
