"""A user's own environment with a `P`, and a user's own arrays of transitions."""

import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT

import cql_tabular as cql

QUIT = [(1.0, 2, 1.0, True)]
STAY = [(1.0, 2, 0.0, True)]
# Action 0 quits for 1. Action 1 moves on, and from state 1 it pays 8 half of the time.
TABLE = [
    [QUIT, [(1.0, 1, 0.0, False)]],
    [QUIT, [(0.5, 2, 8.0, True), (0.5, 2, 0.0, True)]],
    [STAY, STAY],
]
BEST_VALUES = np.array([2, 4, 0])  # at gamma 0.5


@pytest.fixture
def register(monkeypatch):
    """Register an environment that has only these attributes, and return settings that use it."""

    def register(**attributes):
        own = type("Own", (gym.Env,), {"P": TABLE} | attributes)
        monkeypatch.setitem(gym.registry, "Own-v0", gym.envs.registration.EnvSpec("Own-v0", own))
        return cql.Args("Own-v0", gamma=0.5, exact=True, cuda=False)

    return register


def reset_to(result):
    return lambda self, seed=None, options=None: result


def reset_at_random(self, seed=None, options=None):
    return np.random.default_rng(seed).choice(2, p=[0.25, 0.75]), {}


@pytest.mark.parametrize(
    ("attributes", "start"),
    [
        ({"initial_state_distrib": np.float32([0.1, 0.9, 0])}, [0.1, 0.9, 0]),
        ({"isd": [0, 1, 0]}, [0, 1, 0]),
        ({"isd": np.ones(3) / 3, "reset": reset_to((0, {}))}, [1 / 3] * 3),
        ({"reset": reset_to((1, {}))}, [0, 1, 0]),
        ({"reset": reset_at_random}, [0.25, 0.75, 0]),
        ({"isd": [1, 0, 0], "P": {s: dict(enumerate(TABLE[s])) for s in (2, 0, 1)}}, [1, 0, 0]),
    ],
)
def test_a_textbook_table_is_solved_from_its_own_start(register, attributes, start):
    problem = cql.Problem(register(**attributes))
    np.testing.assert_allclose(problem.start, start, atol=0.03)
    q, _ = cql.q_iteration(problem.true)
    np.testing.assert_allclose(q.amax(dim=1), BEST_VALUES)


def test_a_textbook_table_gets_a_whole_report(register):
    args = register(reset=reset_to((0, {})))
    args.exact = False
    args.num_datasets = 2
    results = cql.main(args)
    assert results["datasets"]["Q-iteration"]["true"] == pytest.approx([BEST_VALUES[0]] * 2)


def with_last_state(actions):
    return {"P": [*TABLE[:2], actions]}


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({}, "`isd`"),
        ({"reset": reset_to(0)}, "(state, info)"),
        ({"reset": lambda self: (0, {})}, "reset(seed=...)"),
        ({"reset": reset_to((3, {}))}, "where episodes start"),
        ({"reset": reset_to((np.zeros(2), {}))}, "where episodes start"),
        ({"isd": [1, 0]}, "3 probabilities"),
        ({"isd": [1, 1, 0]}, "sum to 1"),
        ({"isd": [2, -1, 0]}, "probabilities"),
        ({"P": None}, "no transition table"),
        ({"P": {}}, "count P's states"),
        ({"P": [[]]}, "no actions"),
        ({"P": [TABLE[2]] * 200_000}, "200,000 states needs 5120.0 GB of memory"),
        ({"P": {(0, 0): TABLE[0]}}, "numbered from 0"),
        ({"P": np.ones((3, 2, 3)) / 3}, "(probability, next state, reward, terminated)"),
        (with_last_state([STAY]), "read P[2][1]"),
        (with_last_state([STAY, []]), "read P[2][1]"),
        (with_last_state([STAY, [(1.0, 2, 0.0)]]), "read P[2][1]"),
        (with_last_state([STAY, [(1.0, "end", 0.0, True)]]), "read P[2][1]"),
        (with_last_state([STAY, [(0.9, 2, 0.0, True)]]), "P[2][1] needs probabilities"),
        (with_last_state([STAY, [(1.0, 3, 0.0, True)]]), "P[2][1] leads to a state"),
        (with_last_state([STAY, [(1.0, 2, -np.inf, True)]]), "P[2][1] needs finite"),
        (with_last_state([STAY, [(1.0, 2, True, -1.0)]]), "another order"),
        ({"__init__": lambda self, size: None}, "size"),
    ],
)
def test_what_a_table_lacks_is_named(register, attributes, message):
    with pytest.raises(cql.UserError, match=re.escape(message)):
        cql.main(register(**attributes))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.TransformReward(env, lambda reward: 100 * reward),
        lambda env: gym.wrappers.StickyAction(env, 0.5),
        lambda env: type("Longer", (gym.wrappers.TimeLimit,), {})(env, 5),
    ],
)
def test_a_wrapper_that_could_change_the_table_is_refused(wrap, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Own-v0", lambda: wrap(gym.make("FrozenLake-v1")))
    monkeypatch.setitem(gym.registry, "Own-v0", spec)
    with pytest.raises(cql.UserError, match=r"the wrapper (TransformReward|StickyAction|Longer)"):
        cql.main(cql.Args("Own-v0"))


def test_the_manuals_recipe_turns_transitions_into_a_model():
    page = ROOT / "docs/paper-and-practice.md"
    (recipe,) = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(recipe, names)
    rows = [
        (0, 0, 1.0, 1, False),
        (0, 0, 2.0, 1, False),
        (0, 0, 6.0, 0, True),
        (0, 1, -1.0, 2, False),
        (1, 1, 4.0, 1, True),
    ]
    columns = [np.array(column) for column in zip(*rows)]
    model = names["to_model"](*columns, S=3, A=2, gamma=0.5)

    transitions = np.zeros((3, 2, 3))
    transitions[0, 0, 1] = 2 / 3
    transitions[0, 1, 2] = 1
    np.testing.assert_allclose(model.transitions, transitions)
    np.testing.assert_allclose(model.rewards, [[3, -1], [0, 4], [0, 0]])
    np.testing.assert_allclose(model.behavior, [[0.75, 0.25], [0, 1], [0, 0]])
    assert model.floor == -2 and model.rewards.dtype == torch.float64

    q, policy = cql.cql_control(model, alpha=1.0)
    assert policy[:2].argmax(dim=1).tolist() == [0, 1]
    assert q[1].tolist() == pytest.approx([-2, 4])


@pytest.mark.parametrize(
    ("q", "best"),
    [
        ([0.0, 0.3, 0.1 + 0.2], 1),  # the sum is rounded up
        ([-0.1 - 0.2, -0.3, -1.0], 0),
        ([-20.0, -20.0 + 1e-9, -30.0], 1),
        ([1e-20, 2e-20, 0.0], 1),
        ([-np.inf, 0.0, 0.0], 1),
    ],
)
def test_rounding_does_not_break_a_tie_but_a_small_real_advantage_does(q, best):
    policy = cql.greedy(torch.tensor([q], dtype=torch.float64))
    assert policy.tolist() == [np.eye(3)[best].tolist()]
