"""Plant one-line bugs, one at a time, and see whether the tests notice.

python tests/plant_bugs.py [continuous] [atari] [tabular] [flags]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FILES = {
    "continuous": "cql_continuous.py",
    "atari": "cql_atari.py",
    "tabular": "cql_tabular.py",
    "flags": "cql_utils/flags.py",
}
TESTS = {
    "continuous": "whole_updates logged_losses experiment lessons continuous_algorithm own_code",
    "atari": "whole_updates experiment lessons atari_algorithm extending atari_data",
    "tabular": "tabular_theory tabular_verdicts lessons tabular_problems tabular_own_tables",
    "flags": "runs",
}
BUGS = {  # what the script says, and what it is made to say
    "continuous": [
        ("frozen=True).amin(dim=0)", "frozen=True).amax(dim=0)"),
        ('"lr": args.policy_lr', '"lr": args.q_lr'),
        ("target_entropy = -actions.shape[-1]", "target_entropy = -1"),
        ("proposals.append(next_pi.sample(", "proposals.append(pi.sample("),
        ("next_q = next_q.amin(dim=0)", "next_q = next_q.mean(dim=0)"),
        ("next_q = next_q.amax(dim=-1)", "next_q = next_q.mean(dim=-1)"),
        ("self.targets(batch.next_obs,", "self.critics(batch.next_obs,"),
        ("args.gamma * continues * next_q", "args.gamma * next_q"),
        ("return 0.5 * (td_error", "return (td_error"),
        ("(q_sampled - log_density).logsumexp", "(q_sampled + log_density).logsumexp"),
        (" - math.log(n)", ""),
        ("q_sampled.detach().softmax", "q_sampled.softmax"),
        ("alpha * gap.sum()", "alpha * gap.mean()"),
        ("return -self.log_alpha * excess", "return self.log_alpha * excess"),
        ("uniform_(-1, 1)", "uniform_(0, 1)"),
        ("target.lerp_(critic, args.tau)", "target.lerp_(critic, 1 - args.tau)"),
        ("step <= args.bc_steps", "step < args.bc_steps"),
        ("log_std.clamp(-5, 2)", "log_std.clamp(-20, 2)"),
        ("log_std.clamp(-5, 2)", "log_std.clamp(-5, 4)"),
        ("self.actor(obs).mean.tanh()", "self.actor(obs).mean"),
        ("(logits + gumbel)", "(logits - gumbel)"),
        ("range(first, last + 1)", "range(first, last)"),
        ("next_q = next_q.amin(dim=0)", "next_q = next_q.amax(-1, True).amin(dim=0)"),
        ("cql_threshold=-2.6", "cql_threshold=2.6"),
        ("reward_shift=-5.0", "reward_shift=-0.5"),
        ("cql_alpha_min=2.5", "cql_alpha_min=5.0"),
        ("policy_tau=0.001", "policy_tau=0.01"),
        (
            ".mul_(args.reward_scale).add_(args.reward_shift)",
            ".add_(args.reward_shift).mul_(args.reward_scale)",
        ),
        ("data.next_obs.sub_(obs_mean).div_(obs_std)", "data.next_obs.sub_(obs_mean)"),
        ("args.seed * args.eval_episodes + number", "args.seed"),
        ("args.seed * args.eval_episodes + number", "number"),
        ("mean.tanh()).amin(dim=0)", "mean.tanh()).mean(dim=0)"),
        ("self.bellman_target(batch, next_pi)", "self.bellman_target(batch, pi)"),
        ("self.q_scale * q.view", "q.view"),
        ("return agent, Policy(actor,", "return agent, Policy(agent.actor,"),
    ],
    "atari": [
        ("q.logsumexp(dim=1)", "q.amax(dim=1)"),
        ("self.quantiles(self.target,", "self.quantiles(self.network,"),
        ("next_quantiles.mean(dim=2).argmax", "next_quantiles.amax(dim=2).argmax"),
        ("self.args.gamma * continues", "self.args.gamma"),
        ("1 - levels, levels", "levels, 1 - levels"),
        ("+ 0.5) / n", "+ 1) / n"),
        (".mean(dim=2).sum(dim=1)", ".mean(dim=2).mean(dim=1)"),
        ("eps=3.125e-4", "eps=1e-8"),
        ("frequency == 0", "frequency == 1"),
        ("obs).mean(dim=2).argmax(dim=1)", "obs).amax(dim=2).argmax(dim=1)"),
        ("rewards, frames[:, 1:]", "rewards, frames[:, :4]"),
        ("gather(data, data.valid[drawn])", "gather(data, drawn.clamp(min=3))"),
        ("obs - self.mean_frame", "obs + self.mean_frame"),
        ("64 if args.center_frames", "255 if args.center_frames"),
        (".float().mean(dim=0))", ".float().amax(dim=0))"),
        (".float().mean(dim=0))", ".float().mean())"),
        ("EVAL_EPSILON = 0.001", "EVAL_EPSILON = 0.01"),
        ("EVAL_EPSILON = 0.001", "EVAL_EPSILON = 0.0"),
        ("step <= bc_steps", "step < bc_steps"),
        ("slow.lerp_(fast, fraction)", "slow.lerp_(fast, self.tau)"),
        ("actions[greedy] = policy(", "actions[greedy] = Policy(agent.network)("),
        ("network_frequency == 0:", "network_frequency == 0 and not cloning:"),
    ],
    "tabular": [
        ("v = (policy * q).sum(dim=1)", "v = q.amax(dim=1)"),
        ("divide(mu - behavior, behavior)", "divide(mu - behavior, mu)"),
        ("masked_fill(unseen, model.floor)", "masked_fill(unseen, 0)"),
        ("masked_fill(unseen[:, :, None], 0)", "clone()"),
        ('"sa,sat->st"', '"sa,sat->ts"'),
        ("mask + last_q if", "mask if"),
        ("(model.behavior == 0)] = -math.inf", "(model.behavior == 0)] = 0"),
        ("- 2 * alpha) / weights", "- alpha) / weights"),
        ("features - model.gamma * next_features", "features - next_features"),
        ("min(rewards.min().item(), 0) / (1 - gamma)", "min(rewards.min().item(), 0)"),
        ("min(rewards.min().item(), 0)", "rewards.min().item()"),
        ("iterate(pessimistic(model), improve)", "iterate(model, improve)"),
        ("min(reward.min().item(), 0) / (1 - args.gamma)", "min(reward.min().item(), 0)"),
        ("rewards.abs().max() / (1 - gamma)", "rewards.abs().max()"),
        ("visited & (estimated > true + 1e-6)", "estimated > true + 1e-6"),
        ("promised = problem.alpha * (", "promised = problem.alpha / 2 * ("),
        ("wins = (true > cql_true + 1e-6)", "wins = (true < cql_true - 1e-6)"),
    ],
    "flags": [
        ('"run_dir", "exp_name",', '"run_dir", "reward_scale", "exp_name",'),
    ],
}


def is_caught(copy, script, right, wrong):
    path = copy / FILES[script]
    source = path.read_text()
    assert right in source, right
    path.write_text(source.replace(right, wrong, 1))
    files = [next(copy.glob(f"tests/*/test_{name}.py")) for name in TESTS[script].split()]
    command = [sys.executable, "-B", "-m", "pytest", "-x", "-n", "0", "-m", "", *files]
    command.append("--hypothesis-profile=no-shrinking")
    status = subprocess.run(command, cwd=copy, capture_output=True).returncode
    path.write_text(source)
    return status == pytest.ExitCode.TESTS_FAILED


if __name__ == "__main__":
    caught = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "runs", "__pycache__"))
        for script in sys.argv[1:] or BUGS:
            for right, wrong in BUGS[script]:
                caught.append(is_caught(copy, script, right, wrong))
                print("caught" if caught[-1] else "MISSED", script, repr(wrong), flush=True)
    print(f"{sum(caught)} of {len(caught)} caught")
    sys.exit(not all(caught))
