"""The filter of the baseline that imitates the best episodes."""

from pathlib import Path

import best_episodes
import numpy as np
import pytest
from helpers import arrays, load, save

from cql_utils import UserError


def test_whole_episodes_are_ranked_by_return_and_an_unfinished_one_is_left_out():
    # Thirty episodes of five steps, which end by termination and by time limit in turn.
    returns = np.random.default_rng(0).permutation(30)
    rewards = np.append(np.repeat(returns / 5, 5), [1000, 1000])
    data = arrays(
        152, rewards=rewards, observations=np.arange(152), next_observations=1 + np.arange(152)
    )
    best_episodes.main((Path(save(data, "log.npz")),))
    best = np.load("log-best.npz")
    assert best["rewards"].reshape(-1, 5).sum(axis=1) == pytest.approx([29, 28, 27])
    first = 5 * returns.argmax()
    np.testing.assert_equal(best["actions"][:5], data["actions"][first : first + 5])


@pytest.mark.parametrize(
    ("fraction", "by_episodes", "by_transitions"), [(0.1, 3, 1), (0.25, 6, 1), (0.26, 6, 2)]
)
def test_counting_transitions_keeps_out_the_many_short_episodes(
    fraction, by_episodes, by_transitions
):
    # Twenty episodes of one step, and then two of ten steps. Every step pays 1.
    terminals = np.isin(np.arange(40), [*range(20), 29, 39])
    data = arrays(40, rewards=np.ones(40), terminals=terminals, timeouts=np.zeros(40, bool))
    best_episodes.main((Path(save(data, "log.npz")),), fraction)
    assert np.load("log-best.npz")["terminals"].sum() == by_episodes
    assert len(np.load("log-best-transitions.npz")["rewards"]) == 10 * by_transitions


@pytest.mark.parametrize(
    ("changes", "cause"),
    [(dict(terminals=None), "no 'terminals'"), (dict(rewards=np.full(20, np.nan)), "not finite")],
)
def test_what_training_refuses_is_refused(changes, cause):
    with pytest.raises(UserError, match=rf"Cannot read data\.npz.*{cause}"):
        best_episodes.main((Path(save(arrays(**changes))),))


def test_a_log_with_no_next_observations_gives_episodes_that_do_not_join():
    log = arrays(
        observations=np.arange(20), terminals=np.zeros(20), timeouts=np.arange(20) % 5 == 4
    )
    best_episodes.main((Path(save(log, "log.npz")),), 0.5)
    data, _ = load(Path("log-best.npz"))
    assert (data.next_obs - data.obs).flatten().tolist() == [1] * 8


def test_rounding_does_not_add_an_episode():
    log = arrays(100, rewards=np.arange(100), terminals=np.ones(100), timeouts=np.zeros(100))
    best_episodes.main((Path(save(log, "log.npz")),), 0.07)
    assert sorted(np.load("log-best.npz")["rewards"]) == list(range(93, 100))
