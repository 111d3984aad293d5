"""The remade families of datasets, at a size of moments."""

from pathlib import Path

import numpy as np
import pytest
import remake

from cql_utils import UserError, d4rl, envs

SMALL = dict(robot="hopper", warm_up=60, eval_frequency=60, size=80, medium_score=0)


def family(folder):
    return {path.stem[7:]: dict(np.load(path)) for path in Path(folder).glob("hopper-*.npz")}


@pytest.mark.slow
def test_a_family_is_made_of_its_parts_and_a_stopped_run_gives_the_same_one():
    remake.main(remake.Args(out=Path("whole"), steps=360, **SMALL))
    with pytest.raises(UserError, match=r"never held a score of 0\. Raise --steps"):
        remake.main(remake.Args(out=Path("stopped"), steps=120, **SMALL))
    with pytest.raises(UserError, match="began with other settings"):
        remake.main(remake.Args(out=Path("stopped"), seed=2, **SMALL))
    remake.main(remake.Args(out=Path("stopped"), steps=180, **SMALL))  # goes on until it holds
    remake.main(remake.Args(out=Path("stopped"), steps=360, **SMALL))
    whole = family("whole")
    np.testing.assert_equal(family("stopped"), whole)
    for first in ("random", "medium"):
        joined = np.concatenate([whole[first]["actions"], whole["expert"]["actions"]])
        np.testing.assert_array_equal(whole[f"{first}-expert"]["actions"], joined)

    # Any score will do here, so the buffer stops with the episode of the fifth evaluation.
    replay = whole["medium-replay"]
    ends = np.flatnonzero(replay["terminals"]) + 1
    assert ends[-2] < 300 <= ends[-1] == len(replay["rewards"])

    simulator = envs.make_env("hopper-medium-v2").unwrapped
    simulator.set_state(np.append(0, replay["observations"][3, :5]), replay["observations"][3, 5:])
    next_obs = simulator.step(replay["actions"][3])[0]
    np.testing.assert_allclose(next_obs, replay["next_observations"][3], atol=1e-4)
    assert replay.keys() == set(d4rl.KEYS)


def test_one_lucky_evaluation_is_not_the_medium_level():
    scores = [-np.inf, 5, 90, 5, 5, 5, 20, 70, 45, 70, 99]
    policies = [{"step": step, "score": score} for step, score in enumerate(scores)]
    assert remake.choose_medium(policies, 40) == ({"step": 8, "score": 45}, 9)
