"""The logged losses, against answers worked out by hand or by quadrature."""

import math

import numpy as np
import pytest
import torch
from helpers import agent_and_batch, arrays, both, run, save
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


def logged_by(agent, data):
    """Take a step that changes no weight, and return its metrics."""
    agent.optimizer.step = lambda: None
    agent.args.tau = 0
    agent.update(cql_continuous.sample(data, agent.args.batch_size))
    return {name: values.mean().item() for name, values in agent.metrics.items()}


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
    agent, data = constant_agent(bc_steps=1, cql_num_actions=1)
    data = data._replace(actions=torch.zeros(8, 2))
    during, after = logged_by(agent, data), logged_by(agent, data)
    assert during["losses/actor_loss"] == pytest.approx(-2 * norm.logpdf(0, 0.5))
    assert after["losses/actor_loss"] < 0


@both
def test_the_logged_parts_add_up_to_the_loss_that_was_trained_on(script):
    if script is cql_atari:
        line = run(script)
        parts = 4 * line["losses/cql_gap"]
    else:
        line = run(script, cql_lagrange=False)
        parts = 2 * 5 * line["losses/cql_gap"] + line["losses/actor_loss"]
    assert parts + line["losses/bellman_loss"] == pytest.approx(line["losses/total"], rel=1e-5)


def test_diverging_q_is_warned_of_once(capsys):
    obs = np.random.default_rng(0).normal(size=(201, 3))
    narrow = arrays(200, observations=obs[:-1], next_observations=obs[1:], terminals=np.zeros(200))
    narrow |= {"actions": np.full(200, 0.5), "rewards": np.ones(200)}
    fast = dict(gamma=0.9, tau=1.0, q_lr=0.01, policy_lr=0.01, num_critics=1, hidden_size=32)
    fast |= dict(on_doubt="keep")  # its observations look standardised
    run(dataset=save(narrow, "narrow.npz"), cql_alpha=0.0, total_timesteps=501, **fast)
    assert capsys.readouterr().err.count("Q is above 10, the most that the rewards allow") == 1


@pytest.mark.parametrize(("q", "words"), [(13, "above 10"), (-13, "below -10"), (11, "")])
def test_ataris_q_is_judged_by_what_clipped_rewards_allow(q, words):
    signs = "".join(
        cql_atari.signs_of_divergence(cql_atari.Args(gamma=0.9), {"losses/q_values": q})
    )
    assert words in signs and bool(words) == bool(signs)


def test_an_unreachable_threshold_leaves_alpha_bounded_and_is_named(capsys):
    result = run(cql_threshold=-5, cql_alpha=9e5, q_lr=0.01, total_timesteps=40, eval_frequency=20)
    assert result["losses/cql_alpha"] == pytest.approx(1e6, rel=1e-4)
    assert capsys.readouterr().err.count("--cql-threshold -5.0") == 1


def test_a_healthy_run_warns_of_nothing_and_ends_with_a_summary(capsys):
    result = run(env_id="Toy-v0", dataset=save(arrays()), reward_scale=2, reward_shift=1, gamma=0.5)
    out, err = capsys.readouterr()
    assert result["eval/discounted_return"] == 3 * (2 - 0.5**4) and "Warning" not in err
    titles = [line.split()[0] for line in out.splitlines()[-4:]]
    assert titles == ["Data:", "Policy:", "Value:", "Outputs:"]
