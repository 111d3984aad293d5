"""Find the episodes in a dataset of complete transitions."""

import numpy as np

from cql_utils.d4rl import Arrays


def is_marked_end(arrays: Arrays) -> np.ndarray:
    """Mark each row in which a flag ends the episode."""
    return arrays["terminals"] | arrays["timeouts"] | arrays["incomplete"]


def leads_on(arrays: Arrays) -> np.ndarray:
    """Mark each row whose next observation is the observation of the row after it."""
    matches = (arrays["next_observations"][:-1] == arrays["observations"][1:]).all(axis=1)
    return np.append(matches, False)


def split_episodes(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Return each episode's first row and length. It ends at a flag, or where rows break off."""
    stops = 1 + np.flatnonzero(is_marked_end(arrays) | ~leads_on(arrays))
    lengths = np.diff(stops, prepend=0)
    return stops - lengths, lengths
