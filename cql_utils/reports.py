"""Print a run's advice at the start, its warnings during training, and its final summary."""

import math
from collections.abc import Iterator

from torch import Tensor

from cql_utils.errors import require
from cql_utils.runs import Metrics


def print_advice(
    env_id: str, is_proven: bool, rewards: Tensor, alpha: float, reward_scale: float
) -> None:
    """Print a note if the preset has no published results, or if the rewards need scaling.

    `rewards` are in training units, so they already include `reward_scale`. The CQL penalty has a
    fixed temperature of 1, so if its weight `alpha` is above 0, the size of the rewards matters.
    """
    if not is_proven:
        task = "your data" if env_id == "none" else env_id
        print(f"No public result supports the preset for {task}, so it may need tuning.")
    typical = rewards[rewards != 0].abs().mean().item()
    if alpha > 0 and rewards.any() and not 0.025 < typical < 100:
        scale = reward_scale * 2.5 / typical
        print(
            f"Hint: non-zero rewards are about {typical:.2g} in magnitude, but our presets train "
            f"on rewards of about 1 to 10. Try --reward-scale {scale:.1g} before you tune alpha."
        )


def finite_means(measured: dict[str, Tensor], step: int) -> Metrics:
    """Return the mean of each tensor, or raise a UserError if any mean is NaN or infinite."""
    metrics = {name: values.mean().item() for name, values in measured.items()}
    require(
        all(math.isfinite(value) for value in metrics.values()),
        f"The loss is not finite at step {step}, so training has stopped. Any earlier checkpoint "
        "is kept. Lower the learning rate.",
    )
    return metrics


def health_warnings(
    metrics: Metrics, rewards: Tensor, gamma: float, threshold: float, alpha_max: float
) -> Iterator[str]:
    """Yield a warning for each sign that Q or alpha is diverging.

    A true Q-value is a discounted sum of rewards, so the smallest and largest rewards limit its
    range. Alpha, the weight of the CQL penalty, reaches `alpha_max` if the Lagrange update cannot
    bring the penalty down to `threshold`.
    """
    low = min(rewards.min().item(), 0) / (1 - gamma)
    high = max(rewards.max().item(), 0) / (1 - gamma)
    slack = 1 + 0.1 * (high - low)  # An untrained network's output is not exactly zero.
    if metrics["losses/q_values"] > high + slack:
        remedy = "Raise --cql-alpha and --cql-alpha-min."
        yield f"Q is above {high:.4g}, the most that the rewards allow. {remedy}"
    if metrics["losses/q_values"] < low - slack:
        remedy = "Lower --q-lr, or lower --cql-alpha if it is large."
        yield f"Q is below {low:.4g}, the least that the rewards allow. {remedy}"
    if metrics["losses/cql_alpha"] > 0.99 * alpha_max:
        problem = f"the CQL penalty (losses/cql_gap) stays above --cql-threshold {threshold}"
        yield f"alpha has reached its maximum, because {problem}. Raise the threshold."


def clipped_health_warnings(metrics: Metrics, gamma: float) -> Iterator[str]:
    """Yield a warning if Q is outside the range that rewards clipped to [-1, 1] allow."""
    q = metrics["losses/q_values"]
    limit = 1 / (1 - gamma)
    if abs(q) > 1 + 1.1 * limit:
        remedy = (
            "Raise --cql-alpha."
            if q > 0
            else "Lower --learning-rate, or lower --cql-alpha if it is large."
        )
        yield f"Q exceeds {limit:.4g} in magnitude, the most that clipped rewards allow. {remedy}"


def progress_note(metrics: Metrics) -> dict[str, float]:
    """Select the metrics for the progress bar: the mean Q-value and, if known, the return."""
    shown = {"Q": metrics["losses/q_values"]}
    if "eval/episodic_return" in metrics:
        shown["return"] = round(metrics["eval/episodic_return"])
    return shown


def print_summary(metrics: Metrics, data_return: float | None, data_score: float | None) -> None:
    """Print the dataset's return, the policy's return, and Q's predicted and actual value.

    Without a simulator, the policy's return is unknown. The summary then shows how far the policy's
    actions are from the dataset's, and the CQL penalty, which the metrics call the gap.
    """
    print(f"Data:    {_describe(data_return, data_score)}")
    value = f"predicted {metrics['eval/q_estimate']:.2f}"
    if "eval/episodic_return" in metrics:
        score = metrics.get("eval/normalized_score")
        policy = _describe(metrics["eval/episodic_return"], score)
        if "eval/clipped_return" in metrics:
            policy += f", or {metrics['eval/clipped_return']:.1f} clipped as in the dataset"
        print(f"Policy:  {policy}")
        print(f"Value:   {value}, actual {metrics['eval/discounted_return']:.2f}")
        return
    distance = metrics["eval/action_distance"]
    print(f"Policy:  its actions are {distance:.1%} of their range from the dataset's, on average")
    print(f"Value:   {value}; gap {metrics['losses/cql_gap']:.2f} (the CQL penalty)")
    print("         The predicted value is not a score, and cannot tell which policy is better.")


def _describe(episode_return: float | None, score: float | None) -> str:
    """Format a return, followed by its normalised score if it has one."""
    if episode_return is None:
        return "no whole episode"
    suffix = "" if score is None else f", normalised score {score:.1f}"
    return f"return {episode_return:.1f}{suffix}"
