"""The scripts as people extend them: in their own loops, by subclassing, and by editing a copy."""

import copy
import json
import pickle
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from helpers import (
    CPU,
    ROOT,
    agent_and_batch,
    checkpoint,
    import_file,
    metrics,
    run,
    tiny_settings,
)
from torch import nn

import cql_atari
import cql_continuous
from cql_utils import flags
from cql_utils.errors import UserError

both = pytest.mark.parametrize("script", [cql_continuous, cql_atari], ids=["continuous", "atari"])


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def seeded_agent(script, **settings):
    torch.manual_seed(0)
    if script is cql_atari:
        settings |= dict(target_network_frequency=4)
    return agent_and_batch(script, batch_size=8, **settings)


# --- Loops of one's own ---


@both
@pytest.mark.parametrize("calls", [[(1, 3)] * 4, [(1, 5), (6, 9), (1, 3)]], ids=str)
def test_short_calls_train_as_one_long_call(script, calls):
    whole, data = seeded_agent(script, bc_steps=5)
    list(script.train_steps(whole, data, 12))
    agent, data = seeded_agent(script, bc_steps=5)
    for first, last in calls:
        steps = [step for step, _ in script.train_steps(agent, data, last, first)]
        assert steps == [*range(first, last + 1)]
    assert_equal(agent.state_dict(), whole.state_dict())


@both
def test_a_loaded_agent_goes_on_counting(script):
    run(script)
    agent, _ = script.load_agent("run")
    seen = []
    agent.update = lambda batch, step: seen.append(step)
    list(script.train_steps(agent, its_data(script), 2))
    assert seen == [5, 6]


@both
@pytest.mark.parametrize("blank", [torch.nan, torch.inf, -torch.inf])
def test_a_blank_after_a_termination_is_ignored_but_not_elsewhere(script, blank):
    def loss_with(value, rows):
        agent, batch = seeded_agent(script)
        next_obs = batch.next_obs.float()
        next_obs[batch.terminals == rows] = value
        loss = agent.update(batch._replace(next_obs=next_obs), 1)
        return loss, agent.state_dict()

    assert_equal(loss_with(blank, rows=1), loss_with(0, rows=1))
    assert not loss_with(blank, rows=0)[0].isfinite()


def test_blanks_in_a_discrete_dataset_are_named():
    agent, batch = seeded_agent(cql_atari)
    with pytest.warns(UserWarning, match="next_obs has blanks"):
        next(cql_atari.train_steps(agent, batch._replace(next_obs=batch.next_obs * torch.nan), 1))


def test_a_finished_game_whose_moves_are_all_masked_has_the_reward_as_its_target():
    class Masked(nn.Linear):
        def forward(self, legal):
            return super().forward(legal).masked_fill(legal == 0, -torch.inf)

    agent = cql_atari.CQL(2, cql_atari.Config(), network=Masked(2, 2))
    legal = torch.ones(1, 2)
    batch = cql_atari.Batch(legal, torch.tensor([0]), torch.tensor([7.0]), 0 * legal, torch.ones(1))
    assert agent.bellman_target(batch) == 7


@pytest.mark.parametrize(("lowest", "found"), [(1, "1 to 3"), (-1, "-1 to 1")])
def test_actions_that_do_not_start_at_0_are_refused_by_name(lowest, found):
    agent, batch = seeded_agent(cql_atari)
    batch = batch._replace(actions=lowest + torch.arange(8) % 3)
    replay = cql_atari.Replay(batch.obs[:, 0], *batch[1:3], batch[4], torch.arange(3, 7), CPU)
    message = f"actions must be 0 to 2, not {found}"
    for data in (batch, replay):
        with pytest.raises(ValueError, match=message):
            next(cql_atari.train_steps(agent, data, 1))
    with pytest.raises(ValueError, match=message):
        agent.update(batch, 1)


# --- The averaged network ---


def its_data(script):
    args = script.Args(**tiny_settings(script))
    if script is cql_atari:
        return script.load_dataset(args, 6, CPU)[0]
    return script.load_dataset(args, script.make_env(args.env_id))[0]


def last_bias(module):
    return list(module.parameters())[-1].clone()


@both
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_the_average_follows_a_loaded_agent_and_a_copy_follows_its_own(script, duplicate):
    run(script, policy_tau=0.5)
    original = script.load_agent("run")
    duplicated = duplicate(original)
    saved = last_bias(original[1])
    for (agent, policy), other in [(duplicated, original), (original, duplicated)]:
        untouched = last_bias(other[1])
        torch.manual_seed(0)
        list(script.train_steps(agent, its_data(script), 12))
        assert not torch.equal(last_bias(policy), saved)
        assert_equal(last_bias(other[1]), untouched)
    assert_equal(last_bias(original[1]), last_bias(duplicated[1]))


@both
def test_the_average_is_the_same_with_another_train_and_another_update(script, monkeypatch):
    settings = dict(policy_tau=0.1, total_timesteps=15)
    run(script, **settings)
    expected = last_bias(script.load_agent("run")[1])

    class Mine(script.CQL):
        def update(self, batch, step):
            return super().update(batch, step)

    def train(agent, policy, data, stats, run_dir, evaluate):
        for step in range(1, 16):
            agent.update(script.sample(data, 8), step)
        assert_equal(last_bias(policy), expected)
        return evaluate()

    monkeypatch.setattr(script, "CQL", Mine)
    monkeypatch.setattr(script, "train", train)
    assert "step" not in run(script, run_dir="mine", **settings)


def test_the_average_follows_a_subclass_that_trains_with_another_optimiser(monkeypatch):
    class Mine(cql_atari.CQL):
        def update(self, batch, step):
            self.optimizer = torch.optim.SGD(self.network.parameters(), lr=0.1)
            return super().update(batch, step)

    monkeypatch.setattr(cql_atari, "CQL", Mine)
    run(cql_atari, policy_tau=0.5, total_timesteps=1)
    weights = checkpoint()["agent"]
    trained = weights["network.head.bias"]  # it started at zero
    assert trained.any() and torch.equal(weights["averaged_network.head.bias"], trained / 2)


def test_atari_evaluates_the_average_that_it_exports(monkeypatch):
    played = []
    forward = cql_atari.QuantileNetwork.forward
    evaluate = cql_atari.evaluate

    def spy(*given):
        with monkeypatch.context() as patch:
            patch.setattr(
                cql_atari.QuantileNetwork,
                "forward",
                lambda network, obs: played.append(network) or forward(network, obs),
            )
            return evaluate(*given)

    monkeypatch.setattr(cql_atari, "evaluate", spy)
    run(cql_atari, policy_tau=0.1, learning_rate=0.01)
    exported = torch.export.load("run/policy.pt2").state_dict["network.head.bias"]
    assert not torch.equal(exported, checkpoint()["agent"]["network.head.bias"])
    _predicting, *acting = played
    assert len(acting) == 20 and all(torch.equal(each.head.bias, exported) for each in acting)


# --- Subclasses ---

LOSSES = {
    cql_continuous: "forward critic_loss actor_loss bellman_target bellman_loss gap propose",
    cql_atari: "forward bellman_target bellman_loss",
}


@both
def test_each_loss_of_a_subclass_is_called_once_a_step_with_gradients_on(script, monkeypatch):
    calls = Counter()

    def counted(name, method):
        def count(*given):
            calls[name, torch.is_grad_enabled()] += 1
            return method(*given)

        return count

    names = LOSSES[script].split()
    methods = {name: counted(name, getattr(script.CQL, name)) for name in names}
    monkeypatch.setattr(script, "CQL", type("Counting", (script.CQL,), methods))
    run(script, eval_frequency=1)
    assert calls == {(name, True): 4 for name in names}


@both
def test_a_subclass_may_use_our_newer_method_names_in_its_own_way(script, monkeypatch):
    class Mine(script.CQL):
        def bellman_target(self):
            return 1.0

        def actor_loss(self, batch, pi):
            return pi.mean.square().mean()

        def forward(self, batch, cloning=None):
            if script is cql_atari:
                return (self.network(batch.obs) - self.bellman_target()).square().mean()
            error = self.critics(batch.obs, batch.actions) - self.bellman_target()
            return error.square().mean() + self.actor_loss(batch, self.actor(batch.obs))

    monkeypatch.setattr(script, "CQL", Mine)
    assert {"losses/q_values", "losses/cql_gap"} <= run(script).keys()


def test_a_modified_penalty_is_the_one_that_is_logged(monkeypatch):
    class Shifted(cql_continuous.CQL):
        def gap(self, *given):
            return super().gap(*given) + 1000

    monkeypatch.setattr(cql_continuous, "CQL", Shifted)
    assert run()["losses/cql_gap"] == pytest.approx(1000, abs=2)


def test_a_setting_that_is_a_path_is_saved_as_text_and_comes_back_as_a_path():
    @flags.layered_defaults(cql_continuous.preset)
    @dataclass(kw_only=True)
    class Mine(cql_continuous.Args):
        notes: Path = Path("default.txt")
        extras: tuple[Path, ...] = (Path("a"),)

    settings = tiny_settings(cql_continuous) | dict(notes=Path("notes.txt"))
    cql_continuous.main(Mine(**settings))
    assert json.loads(Path("run/run.json").read_text())["args"]["notes"] == "notes.txt"
    assert checkpoint()["args"]["extras"] == ("a",)
    assert Mine(run_dir="run").notes == Path("notes.txt")
    cql_continuous.main(Mine(**settings | dict(total_timesteps=6, extras=(Path("a"),))))
    assert metrics()[-1]["step"] == 6
    with pytest.raises(UserError, match=r"began with --notes notes\.txt"):
        cql_continuous.main(Mine(run_dir="run", notes=Path("other.txt")))


# --- Edited copies ---


def edited(script, *changes, name="edited"):
    source = (ROOT / f"{script.__name__}.py").read_text(encoding="utf-8")
    for old, new in changes:
        assert old in source
        source = source.replace(old, new)
    Path(f"{name}.py").write_text(source, encoding="utf-8")
    return import_file(f"{name}.py")


@both
def test_a_copy_keeps_its_own_definitions_of_our_old_names(script):
    own = "check = warn = TASKS = Row = flags = 'mine'\n__all__ = ['check']\n\n\ndef main("
    mine = edited(script, ("def main(", own))
    assert {mine.check, mine.warn, mine.TASKS, mine.Row, mine.flags} == {"mine"}
    assert mine.__all__ == ["check"]
    mine.check = "another"  # This must not reach the package.
    assert mine.main(mine.Args(**tiny_settings(script)))["step"] == 4


def test_a_copy_evaluates_in_its_own_make_env():
    own = """def make_env(env_id):
    return gym.wrappers.TransformReward(gym.make(env_id), lambda reward: 1)


def main("""
    mine = edited(cql_continuous, ("def main(", own))
    assert mine.main(mine.Args(**tiny_settings(cql_continuous)))["eval/episodic_return"] == 200


def test_a_reloaded_script_does_not_take_our_old_names_for_edits(monkeypatch):
    mine = edited(cql_continuous)
    mine.__spec__.loader.exec_module(mine)
    summaries = []
    monkeypatch.setattr(mine, "print_summary", lambda *given: summaries.append(given))
    mine.main(mine.Args(**tiny_settings(cql_continuous)))
    assert len(summaries) == 1


def test_a_copy_may_do_without_our_presets():
    mine = edited(cql_continuous, ("PRESETS", "MY_TABLE"))
    assert mine.Args(env_id="antmaze-umaze-v2").max_backup


@both
def test_a_flag_that_is_added_to_a_copy_is_in_its_help(script, capsys):
    ending = 'of the given --env-id."""\n'
    mine = edited(script, (ending, f"{ending}\n    my_weight: float = 2.5  # my own help\n"))
    with pytest.raises(SystemExit):
        mine.parse_args(["--help"])
    text = capsys.readouterr().out
    assert "--my-weight" in text and "my own help" in text and "--cql-alpha" in text
    assert mine.parse_args(["--my-weight", "3"]).my_weight == 3


@both
@pytest.mark.slow
def test_a_run_keeps_its_script_and_says_when_other_code_continues_it(script, capsys):
    def warnings_of(module, steps):
        module.main(module.Args(**tiny_settings(script) | dict(total_timesteps=steps)))
        return capsys.readouterr().err

    assert "other code" not in warnings_of(script, 2)
    first_copy = Path(f"run/{script.__name__}.from-step-0.py")
    assert first_copy.read_bytes() == Path(script.__file__).read_bytes()
    commented = edited(script, ("def main(", "# My note.\ndef main("), name="commented")
    assert "other code" not in warnings_of(commented, 4)

    changed = edited(script, ("return push_down -", "return 2 * push_down -"))
    assert "other code: today's edited.py differs" in warnings_of(changed, 4)
    assert [*Path("run").glob("*.py")] == [first_copy]  # a finished run is left unchanged
    assert "other code" in warnings_of(changed, 6)
    assert Path("run/edited.from-step-4.py").exists() and first_copy.exists()

    shutil.rmtree("run")
    assert "other code" not in warnings_of(changed, 2)
