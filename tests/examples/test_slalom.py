import pytest
import slalom
import torch


def test_no_logged_episode_is_good_but_each_gate_is_passed_by_half_of_them():
    rewards = slalom.record().rewards
    assert rewards.sum(dim=1).max() == 2
    assert rewards.mean(dim=0)[1::4].tolist() == pytest.approx([0.5] * 4, abs=0.02)


def test_the_filter_keeps_the_highest_returns():
    log = slalom.record(episodes=10)
    log.rewards[[3, 7], -1] = torch.tensor([5.0, 9.0])
    assert torch.equal(slalom.best_episodes(log, 0.2).actions, log.actions[[7, 3]])


@pytest.mark.slow
def test_cql_passes_more_gates_than_any_logged_episode():
    (gates,) = slalom.main(slalom.Args(seeds=(1,), only="CQL"))["CQL"]
    assert gates > 3
