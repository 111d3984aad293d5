"""The losses and networks of cql_continuous.py, against quadrature and closed forms."""

import math

import pytest
import torch
from helpers import CPU, agent_and_batch, gradient
from scipy.integrate import quad
from torch.distributions import Normal, TanhTransform, TransformedDistribution

import cql_continuous as cql


def fit(data, steps, **settings):
    args = cql.Args(
        **dict(hidden_size=32, batch_size=64, q_lr=3e-3, policy_lr=3e-3, cql_num_actions=4)
        | settings
    )
    agent = cql.CQL(data.obs.shape[1], data.actions.shape[1], args, CPU)
    for _ in range(steps):
        agent.update(cql.sample(data, args.batch_size))
    return agent


def bandit(actions, obs=None):
    obs, ones = torch.zeros(len(actions), 1) if obs is None else obs, torch.ones(len(actions))
    return cql.Batch(obs, actions, ones, obs, ones)


def gap_of(q_function, act_dim=1, states=4000, **settings):
    """The agent's own gap, with a known function for its critics and 0 for the data's action."""
    agent = cql.CQL(1, act_dim, cql.Args(hidden_size=4, **settings), CPU)
    agent.critics.forward = lambda obs, actions, frozen=False: q_function(obs, actions)[None]
    obs, zeros = torch.randn(states, 1), torch.zeros(states, 1, act_dim)
    policies = cql.TanhNormal(zeros + 0.2, zeros - 0.1), cql.TanhNormal(zeros - 0.2, zeros)
    return agent.gap(bandit(zeros[:, 0], obs), agent.critics(obs, zeros)[..., 0], *policies).item()


@pytest.mark.parametrize("n", [1, 7, 30])
@pytest.mark.parametrize("d", [1, 6])
def test_a_flat_q_has_a_gap_of_d_ln_2(n, d):
    log_density = torch.full((5, n), -d * math.log(2))
    gap = cql.cql_penalty(torch.full((2, 5, n), 3.0), log_density, torch.full((2, 5), 3.0))
    torch.testing.assert_close(gap, torch.full((2, 5), d * math.log(2)))


@pytest.mark.parametrize("next_actions", [True, False])
def test_cql_h_agrees_with_quadrature(next_actions):
    exact = math.log(quad(lambda a: math.exp(2 * a - 3 * a**2), -1, 1)[0])
    gap = gap_of(
        lambda _, a: (2 * a - 3 * a**2).sum(-1), cql_num_actions=100, cql_next_actions=next_actions
    )
    assert gap == pytest.approx(exact, abs=0.01)


def test_the_uniform_density_counts_every_action_dimension():
    assert gap_of(lambda _, a: 0 * a.sum(-1), 3, cql_num_actions=100) == pytest.approx(
        3 * math.log(2), abs=0.02
    )


def test_cql_rho_agrees_with_quadrature():
    policy = Normal(0.2, math.exp(-0.1))

    def moment(power):
        """The integral of action^power * exp(Q) under the policy, where Q is the action itself."""

        def integrand(unsquashed):
            action = math.tanh(unsquashed)
            density = policy.log_prob(torch.tensor(unsquashed)).exp().item()
            return action**power * math.exp(action) * density

        return quad(integrand, -8, 8)[0]

    gap = gap_of(lambda _, a: a.sum(-1), cql_variant="rho", cql_num_actions=200)
    assert gap == pytest.approx(moment(1) / moment(0), abs=0.01)


def test_cql_rho_has_the_gradient_of_the_inner_maximum():
    q = torch.randn(4, 9, requires_grad=True)
    (ours,) = torch.autograd.grad(
        cql.cql_penalty(q, torch.randn(4, 9), torch.zeros(4), "rho").sum(), q
    )
    torch.testing.assert_close(ours, torch.autograd.grad(q.exp().mean(1).log().sum(), q)[0])


def test_cql_var_is_the_mean_plus_the_deviation_over_uniform_actions():
    gap = gap_of(lambda _, a: (a**2).sum(-1), cql_variant="var", cql_num_actions=100)
    assert gap == pytest.approx(1 / 3 + math.sqrt(1 / 5 - 1 / 9), abs=0.01)


def test_cql_var_has_a_finite_gradient_on_a_flat_q():
    q = torch.ones(2, 5, requires_grad=True)
    assert (
        torch.autograd.grad(cql.cql_penalty(q, q, torch.ones(2), "var").sum(), q)[0]
        .isfinite()
        .all()
    )


def test_every_candidate_is_scored_at_the_current_state():
    agent, batch = agent_and_batch(cql)

    def gap_when_q_is_the_state_times(weight):
        def q(obs, actions):
            state = obs[None, :, 0] if actions.ndim == 2 else obs[None, :, :1]
            return weight * state.expand(1, *actions.shape[:-1])

        torch.manual_seed(1)
        agent.critics.forward = q
        policies = agent.actor(batch.obs), agent.actor(batch.next_obs)
        return agent.gap(batch, q(batch.obs, batch.actions), *policies)

    flat, steep = gap_when_q_is_the_state_times(0), gap_when_q_is_the_state_times(50)
    torch.testing.assert_close(steep, flat, atol=1e-4, rtol=0)


def test_the_gap_is_clipped_for_each_transition():
    def q(obs, actions):
        """In half of the states, every action but the data's is very bad."""
        is_sampled = (actions != 0).any(-1)
        return torch.where((obs > 0) & is_sampled, -1e4, 0.0)

    gap = gap_of(q, cql_gap_min=-200.0)
    assert gap == pytest.approx(-100, abs=5)


def test_stacked_critics_equal_separate_mlps():
    critics = cql.Critics(3, 2, cql.Args(num_critics=3, hidden_size=8, critic_layers=2))
    obs, actions = torch.randn(400, 3), torch.randn(400, 5, 2)
    for k in range(3):
        x = torch.cat([obs[:, None].repeat(1, 5, 1), actions], 2)
        for layer, (weight, bias) in enumerate(zip(critics.weights, critics.biases)):
            x = torch.nn.functional.linear(x.relu() if layer else x, weight[k], bias[k, :, 0])
        torch.testing.assert_close(critics(obs, actions)[k], x[..., 0])


def test_log_probabilities_equal_torch_distributions():
    policy = cql.TanhNormal(torch.randn(6, 1, 3).double() / 2, -torch.rand(6, 1, 3).double())
    actions, log_prob = policy.sample(4)
    expected = TransformedDistribution(
        Normal(policy.mean, policy.log_std.exp()), TanhTransform()
    ).log_prob(actions)
    torch.testing.assert_close(log_prob, expected.sum(-1))


def test_a_saturated_policy_has_finite_log_probabilities_and_gradients():
    mean = torch.tensor([[[50.0, -50.0]]], requires_grad=True)
    log_prob = cql.TanhNormal(mean, torch.zeros(1, 1, 2)).sample(3)[1].sum()
    assert log_prob.isfinite() and torch.autograd.grad(log_prob, mean)[0].isfinite().all()


def test_each_loss_reaches_only_its_own_parameters():
    agent, batch = agent_and_batch(cql)

    def reached(loss):
        agent.zero_grad()
        loss.backward()
        return {
            name.split(".")[0]
            for name, p in agent.named_parameters()
            if p.grad is not None and p.grad.any()
        }

    assert reached(agent.critic_loss(batch, agent.actor(batch.obs))) == {"critics", "log_alpha"}
    assert reached(agent.actor_loss(batch, agent.actor(batch.obs))) == {
        "actor",
        "log_entropy_weight",
    }
    assert reached(cql.cloning_loss(batch, agent.actor(batch.obs))) == {"actor"}


@pytest.mark.parametrize(("pointwise", "slope"), [(False, 0.0), (True, 1.0)])
def test_only_equation_1_pushes_the_level_of_q_down(pointwise, slope):
    agent, batch = agent_and_batch(cql, cql_pointwise=pointwise)
    q_data = agent.critics(batch.obs, batch.actions[:, None])[..., 0]
    agent.gap(batch, q_data, agent.actor(batch.obs), agent.actor(batch.next_obs)).sum().backward()
    torch.testing.assert_close(agent.critics.biases[-1].grad.flatten(), torch.full((2,), slope))


@pytest.mark.parametrize("variant", ["h", "rho"])
def test_the_resampled_gradient_is_unbiased_and_the_gap_unchanged(variant):
    agent, batch = agent_and_batch(cql, cql_variant=variant)
    agent.critics.weights[-1].data *= 100  # so that the softmax is far from flat
    proposals = agent.propose(agent.actor(batch.obs), agent.actor(batch.next_obs))

    def estimate(resample, copies):
        agent.args.cql_resample = resample
        agent.propose = lambda *_: [x.repeat_interleave(copies, 0) for x in proposals]
        copied = batch._replace(obs=batch.obs.repeat_interleave(copies, 0))
        gap = agent.gap(copied, torch.zeros(()), None, None)
        return gap, gradient(agent.critics, gap.sum())

    gap, exact = estimate(resample=False, copies=1)
    same_gap, few = estimate(resample=True, copies=1)
    _, many = estimate(resample=True, copies=4000)
    torch.testing.assert_close(same_gap, gap)
    # Unbiased noise shrinks by sqrt(4000), or to 0.016 of what it was.
    assert (many - exact).norm() < 0.04 * (few - exact).norm()


def test_the_penalty_lowers_unseen_actions():
    data, unseen = bandit(0.5 + 0.05 * torch.randn(500, 1)), torch.tensor([[[-0.5]]])
    plain, conservative = (
        fit(data, 150, cql_alpha=a).critics(data.obs[:1], unseen).mean() for a in (0.0, 5.0)
    )
    assert conservative < plain - 1


def test_alpha_rests_on_its_floor_and_can_leave_it():
    data = bandit(torch.rand(50, 1))
    agent = fit(data, 5, cql_threshold=100.0)
    assert agent.log_alpha.exp().item() == pytest.approx(5)
    agent.args.cql_threshold = -1000.0
    agent.update(data)
    assert agent.log_alpha.exp().item() > 5.001


def test_under_the_threshold_the_default_is_exactly_fixed_alpha_5():
    data, states = bandit(torch.rand(50, 1)), []
    for lagrange in [True, False]:
        torch.manual_seed(1)
        states.append(fit(data, 20, cql_lagrange=lagrange).state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_cloning_recovers_a_linear_policy():
    obs, weights = 2 * torch.rand(1000, 2) - 1, torch.tensor([[0.4], [-0.3]])
    agent = fit(
        bandit(obs @ weights + 0.05 * torch.randn(1000, 1), obs), 300, cql_alpha=0.0, bc_steps=300
    )
    assert (agent.actor(obs).mean.tanh()[:, 0] - obs @ weights).abs().mean() < 0.03


def test_cloning_takes_actions_at_the_bounds_and_hands_over_to_rl():
    agent, batch = agent_and_batch(cql, bc_steps=2)
    batch = batch._replace(actions=batch.actions.sign())
    for step in range(1, 6):
        assert agent.update(batch).isfinite()
        assert (agent.log_entropy_weight != 0) == (step > 2)


def test_the_actor_climbs_q_and_the_entropy_weight_falls_towards_its_target():
    actions = 2 * torch.rand(1000, 1) - 1
    agent = fit(
        bandit(actions)._replace(rewards=-10 * (actions[:, 0] - 0.4) ** 2), 300, cql_alpha=0.0
    )
    assert agent.actor(torch.zeros(1, 1)).mean.tanh().item() == pytest.approx(0.4, abs=0.1)
    assert agent.log_entropy_weight < -0.3


def test_the_orthogonal_start_is_corls():
    agent = cql.CQL(3, 2, cql.Config(hidden_size=16, orthogonal_init=True))
    first, *inner, last = (weights.detach() for weights in agent.critics.weights)
    torch.testing.assert_close(first.mT @ first, 2 * torch.eye(5).expand(2, 5, 5))
    for weights in inner:
        torch.testing.assert_close(weights @ weights.mT, 2 * torch.eye(16).expand(2, 16, 16))
        assert not torch.equal(*weights)  # the critics are independent
    assert last.norm(dim=2).flatten().tolist() == pytest.approx([0.01, 0.01])
    assert not any(biases.any() for biases in agent.critics.biases)
    torch.testing.assert_close(agent.targets.state_dict(), agent.critics.state_dict())
    pi = agent.actor(torch.randn(9, 3))
    assert pi.mean.abs().max() < 0.01 and (pi.log_std + 1).abs().max() < 0.01


def test_normalised_critics_are_torchs_layer_norm_before_each_relu():
    critics = cql.Critics(3, 2, cql.Config(hidden_size=8, layer_norm=True))
    obs, actions = torch.randn(5, 3), torch.rand(5, 2)
    for k, q in enumerate(critics(obs, actions)):
        x = torch.cat([obs, actions], dim=1)
        for weights, biases in zip(critics.weights, critics.biases):
            output = x @ weights[k].T + biases[k, :, 0]
            x = torch.layer_norm(output, output.shape[1:]).relu()
        torch.testing.assert_close(q, output[:, 0])


def test_q_scale_multiplies_the_critics_and_their_targets():
    def values(q_scale):
        torch.manual_seed(0)
        agent = cql.CQL(3, 2, cql.Config(hidden_size=8, q_scale=q_scale))
        obs, actions = torch.randn(4, 3), torch.rand(4, 2)
        return torch.stack([agent.critics(obs, actions), agent.targets(obs, actions)])

    torch.testing.assert_close(values(30.0), 30 * values(1.0))


def test_max_backup_takes_the_lowest_critic_and_then_the_best_action():
    config = cql.Config(max_backup=True, cql_num_actions=2, gamma=0.5, hidden_size=2)
    agent = cql.CQL(1, 1, config)
    # Each critic is fond of another action. In the other order, the value would be 8.
    agent.targets.forward = lambda *_: torch.tensor([[[8.0, 2]], [[4, 10]]])
    batch = bandit(torch.zeros(1, 1))._replace(terminals=torch.zeros(1))
    assert agent.bellman_target(batch, agent.actor(batch.obs)) == 1 + 0.5 * 4


def test_weight_decay_shrinks_each_weight_apart_from_its_gradient():
    def first_step(weight_decay):
        torch.manual_seed(0)
        agent, batch = agent_and_batch(cql, weight_decay=weight_decay, q_lr=0.1, policy_lr=0.01)
        before = agent.critics.weights[1].clone(), agent.actor.head.weight.clone()
        agent.update(batch)
        return before, (agent.critics.weights[1], agent.actor.head.weight)

    (before, plain), (_, decayed) = first_step(0.0), first_step(0.3)
    for start, without, with_decay, rate in zip(before, plain, decayed, [0.1, 0.01]):
        torch.testing.assert_close(with_decay, without - rate * 0.3 * start)


def steps_between(obs, next_obs, terminals):
    """Transitions between numbered states, whose rewards are 1, 2, 4 and so on."""
    obs, next_obs = (torch.tensor(x).float()[:, None] for x in (obs, next_obs))
    rewards = 2.0 ** torch.arange(len(obs))
    return cql.Batch(obs, obs / 100, rewards, next_obs, torch.tensor(terminals).float())


def test_n_step_targets_stop_at_terminations_timeouts_and_dropped_rows():
    # One episode terminates where the next starts. That one times out, and the last lacks a row.
    data = steps_between(
        obs=[0, 1, 2, 3, 4, 5, 20, 22],
        next_obs=[1, 2, 3, 4, 5, 6, 21, 23],
        terminals=[0, 0, 0, 1, 0, 0, 0, 0],
    )
    longer = cql.n_step_transitions(data, n=3, gamma=0.5)
    assert longer.rewards.tolist() == [1 + 1 + 1, 2 + 2 + 2, 4 + 4, 8, 16 + 16, 32, 64, 128]
    assert longer.next_obs.flatten().tolist() == [3, 4, 4, 4, 6, 6, 21, 23]
    assert longer.obs is data.obs and longer.actions is data.actions

    agent = cql.CQL(1, 1, cql.Config(gamma=0.5, hidden_size=2))
    agent.targets.forward = lambda obs, _: torch.full((2, len(obs), 1), 1000.0)
    bootstrapped = agent.bellman_target(longer, agent.actor(longer.next_obs)) - longer.rewards
    assert bootstrapped.tolist() == [125, 0, 0, 0, 250, 500, 500, 500]


def test_n_step_targets_leave_shuffled_data_alone_and_so_does_one_step():
    data = steps_between([3, 0, 2, 1], [4, 1, 3, 2], [1, 0, 0, 0])
    torch.testing.assert_close(cql.n_step_transitions(data, 5, 0.9), data, rtol=0, atol=0)
    data = steps_between([0, 1, 2, 3], [1, 2, 3, 4], [0, 0, 0, 1])
    torch.testing.assert_close(cql.n_step_transitions(data, 1, 0.9), data, rtol=0, atol=0)
