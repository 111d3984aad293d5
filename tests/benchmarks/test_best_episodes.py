from pathlib import Path

import best_episodes
import numpy as np
import pytest
from helpers import arrays, save

from cql_utils import datasets
from cql_utils.errors import UserError


def test_whole_episodes_are_ranked_by_return_and_an_unfinished_one_is_left_out():
    # Thirty episodes of five steps, which end by termination and by time limit in turn.
    returns = np.random.default_rng(0).permutation(30)
    rewards = np.append(np.repeat(returns / 5, 5), [1000, 1000])
    data = arrays(152, rewards=rewards, next_observations=np.zeros((152, 2)))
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
    data["next_observations"] = np.zeros((40, 2))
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


def test_what_training_accepts_gives_the_clean_files_episodes():
    def best_of(log, path="log.npz", **options):
        best_episodes.main((Path(save(log, path)),), 0.5, **options)
        return datasets.load("none", None, "log-best.npz")[0]

    clean = arrays(terminals=np.zeros(20), timeouts=np.arange(20) % 5 == 4)
    expected = best_of(clean)
    assert len(expected.obs) == 8  # two episodes, whose last rows have no next observation
    columns = {key: array.reshape(20, -1) for key, array in clean.items()}
    renamed = dict(zip(["obs", "act", "rew", "terminated", "truncated"], clean.values()))
    np.testing.assert_equal(best_of(columns), expected)
    np.testing.assert_equal(best_of(renamed, "log.hdf5"), expected)
    del clean["timeouts"]
    np.testing.assert_equal(best_of(clean, env_id="Toy-v0"), expected)


def test_rounding_does_not_add_an_episode():
    data = {"rewards": np.arange(100.0), "terminals": np.ones(100), "timeouts": np.zeros(100)}
    kept = best_episodes.best_episodes(data, fraction=0.07)
    assert sorted(kept["rewards"]) == list(range(93, 100))
