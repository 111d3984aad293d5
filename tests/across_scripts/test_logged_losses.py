"""The logged losses, against answers worked out by hand or by quadrature."""

import math

import pytest
import torch
from helpers import agent_and_batch, metrics, run
from scipy.integrate import quad
from scipy.stats import norm

import cql_atari
import cql_continuous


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


def logged_by(agent, data, step=1):
    """Take a step that changes no weight, and return its metrics."""
    agent.optimizer.step = lambda: None
    agent.args.tau = 0
    loss = agent.update(cql_continuous.sample(data, agent.args.batch_size), step)
    return cql_continuous.measure(agent, data, loss, step)


def test_the_continuous_losses_of_constant_networks():
    logged = logged_by(*constant_agent(cql_num_actions=1))
    mean_log_slope, _ = quad(lambda u: -2 * math.log(math.cosh(u)) * norm.pdf(u, 0.5), -20, 20)
    entropy = 2 * (norm.entropy() + mean_log_slope)
    assert logged["losses/entropy"] == pytest.approx(entropy, abs=0.02)
    assert logged["losses/actor_loss"] == pytest.approx(-entropy - 3, abs=0.02)
    assert logged["losses/bellman_loss"] == 2 * (1 + 0.5 * 10 - 3) ** 2 / 2


def test_the_logged_bellman_loss_takes_its_next_action_at_the_next_state():
    agent, data = constant_agent(cql_alpha=0.0)
    data = data._replace(obs=torch.zeros(8, 3), next_obs=torch.ones(8, 3))
    # The policy acts -1 at the current state and +1 at the next, and the target Q is the action.
    agent.actor.forward = lambda obs: cql_continuous.TanhNormal(
        100 * obs[:, None, :2] - 50, torch.zeros(len(obs), 1, 2)
    )
    agent.targets.forward = lambda obs, actions: actions[None, :, :, 0]
    assert logged_by(agent, data)["losses/bellman_loss"] == 2 * (1 + 0.5 * 1 - 3) ** 2 / 2


def test_the_actors_loss_is_the_cloning_loss_while_it_clones():
    agent, data = constant_agent(bc_steps=5, cql_num_actions=1)
    data = data._replace(actions=torch.zeros(8, 2))
    during, after = (logged_by(agent, data, step) for step in (5, 6))
    assert during["losses/actor_loss"] == pytest.approx(-2 * norm.logpdf(0, 0.5))
    assert after["losses/actor_loss"] < 0


@pytest.mark.parametrize("script", [cql_continuous, cql_atari])
def test_the_logged_parts_add_up_to_the_loss_that_was_trained_on(script):
    if script is cql_atari:
        line = run(script)
        parts = 4 * line["losses/cql_gap"]
    else:
        line = run(script, cql_lagrange=False)
        parts = 2 * 5 * line["losses/cql_gap"] + line["losses/actor_loss"]
    assert parts + line["losses/bellman_loss"] == pytest.approx(line["losses/total"], rel=1e-5)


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
