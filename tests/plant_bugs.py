"""Plant one-line bugs, one at a time, and see whether the tests notice.

python tests/plant_bugs.py [GROUP ...]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
GROUPS = {  # each group's file, and the tests that must notice its bugs, quickest first
    "continuous": ("cql_continuous.py", "whole_updates metrics lessons continuous_algorithm"),
    "experiment": ("cql_continuous.py", "continuous_experiment settings run_folder stored_runs"),
    "loading": ("cql_utils/datasets.py", "checksums reading_logs"),
    "converting": ("cql_utils/own_logs/converting.py", "checksums reading_logs"),
    "checking": ("cql_utils/own_logs/checking.py", "checksums reading_logs"),
    "atari": ("cql_atari.py", "whole_updates atari_algorithm lessons atari_data"),
    "tabular": ("cql_tabular.py", "tabular_algorithm theorems tabular_experiment"),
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
        ("self.critics, args.tau)", "self.critics, 1 - args.tau)"),
        ("steps <= args.bc_steps", "steps < args.bc_steps"),
        ("log_std.clamp(-5, 2)", "log_std.clamp(-20, 2)"),
        ("log_std.clamp(-5, 2)", "log_std.clamp(-5, 4)"),
        ("return actor(obs).mean.tanh()", "return actor(obs).mean"),
        ("floor = self.args.cql_alpha\n", "floor = 5\n"),
        ("(logits + gumbel)", "(logits - gumbel)"),
        ("for _ in range(steps):", "for _ in range(steps - 1):"),
        ("next_q = next_q.amin(dim=0)", "next_q = next_q.amax(-1, True).amin(dim=0)"),
        (
            "self.bellman_target(batch, next_pi)",
            "self.bellman_target(batch, self.actor(batch.obs))",
        ),
        ("args.q_scale * q.view", "q.view"),
        ("gamma * discounts, discounts)", "gamma * discounts, gamma * discounts)"),
        ("1 - discounts * (", "1 - 1.0 * ("),
        (".all(dim=1) & (data.terminals[:-1] == 0)", ".all(dim=1)"),
        ("weight_decay=args.weight_decay", "weight_decay=0"),
    ],
    "experiment": [
        ("cql_threshold=-2.6", "cql_threshold=2.6"),
        ("reward_shift=-5.0", "reward_shift=-0.5"),
        ("cql_alpha_min=2.5", "cql_alpha_min=5.0"),
        ("policy_tau=0.001", "policy_tau=0.01"),
        (
            ".mul_(args.reward_scale).add_(args.reward_shift)",
            ".add_(args.reward_shift).mul_(args.reward_scale)",
        ),
        ('next_obs.sub_(scale["obs_mean"]).div_(', 'next_obs.sub_(scale["obs_mean"]).mul_('),
        ("args.seed * args.eval_episodes + number", "args.seed"),
        ("args.seed * args.eval_episodes + number", "number"),
        ("(obs, actions).amin(dim=0).mean()", "(obs, actions).mean()"),
        ("agent.actor if agent.averaged_actor is None", "agent.actor if True"),
        ("train_steps(agent, transitions,", "train_steps(agent, data,"),
        ('run.saved.get("policy_buffers") or ', ""),
        ('"run_dir", "exp_name",', '"run_dir", "reward_scale", "exp_name",'),
        ('torch.set_rng_state(self.saved["rng"])', "pass"),
    ],
    "loading": [
        ("column[is_kept]", "column"),
        ("actions.clip(low, high)", "actions"),
    ],
    "checking": [
        ("[padding, resets, ", "[padding, "),
        ('doubt.rows is None or on_doubt == "refuse"', "doubt.rows is None"),
        ("rare[gaps[0]]", "rare[gaps[-1]]"),
    ],
    "converting": [
        ("if starts_at_zero or leads_to_zero.any():", "if False:"),
        ('dones & ~log["timeouts"] if', "dones if"),
        ("return difference > 0", "return difference < 0"),
        ("np.cumsum(has_final) - has_final", "np.cumsum(has_final)"),
    ],
    "atari": [
        ("q.logsumexp(dim=1)", "q.amax(dim=1)"),
        ("self.quantiles(self.target,", "self.quantiles(self.network,"),
        ("next_quantiles.mean(dim=2).argmax", "next_quantiles.amax(dim=2).argmax"),
        ("continues = 1 - batch.terminals", "continues = 1 - 0 * batch.terminals"),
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
        ("steps <= self.args.bc_steps", "steps < self.args.bc_steps"),
        ("max(self.args.policy_tau, 1 / self.steps)", "self.args.policy_tau"),
        ("is_early = rewards[-1] == 0", "is_early = True"),
        ("agent.network if agent.averaged_network is None", "agent.network if True"),
        ("network_frequency == 0:", "network_frequency == 0 and not is_cloning:"),
    ],
    "tabular": [
        ("v = (policy * q).sum(dim=1)", "v = q.amax(dim=1)"),
        ("divide(mu - behavior, behavior)", "divide(mu - behavior, mu)"),
        ("masked_fill(unseen, model.floor)", "masked_fill(unseen, 0)"),
        ("masked_fill(unseen[:, :, None], 0)", "clone()"),
        ('"sa,sat->st"', '"sa,sat->ts"'),
        ("mask + last_q if", "mask if"),
        ("(model.behavior == 0)] = -math.inf", "(model.behavior == 0)] = 0"),
        ("min(rewards.min().item(), 0) / (1 - gamma)", "min(rewards.min().item(), 0)"),
        ("min(rewards.min().item(), 0)", "rewards.min().item()"),
        ("min(reward.min().item(), 0) / (1 - args.gamma)", "min(reward.min().item(), 0)"),
        ("rewards.abs().max() / (1 - gamma)", "rewards.abs().max()"),
        ("visited & (estimated > true + ROUNDING)", "estimated > true + ROUNDING"),
        ("sum(x > y + ROUNDING", "sum(x < y - ROUNDING"),
    ],
}


def is_caught(copy, group, right, wrong):
    file, tests = GROUPS[group]
    path = copy / file
    source = path.read_text()
    assert right in source, right
    path.write_text(source.replace(right, wrong, 1))
    files = [next(copy.glob(f"tests/*/test_{name}.py")) for name in tests.split()]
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
        for group in sys.argv[1:] or BUGS:
            for right, wrong in BUGS[group]:
                caught.append(is_caught(copy, group, right, wrong))
                print("caught" if caught[-1] else "MISSED", group, repr(wrong), flush=True)
    print(f"{sum(caught)} of {len(caught)} caught")
    sys.exit(not all(caught))
