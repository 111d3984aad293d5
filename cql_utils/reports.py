"""What a run tells its user: advice at the start, warnings on the way, and a summary."""

import math
from collections.abc import Iterator

from torch import Tensor

from cql_utils.errors import require
from cql_utils.runs import Metrics


def print_advice(
    env_id: str, is_proven: bool, rewards: Tensor, alpha: float, reward_scale: float
) -> None:
    """Say when the settings have no evidence behind them, or do not suit the rewards' size."""
    if not is_proven:
        task = "your data" if env_id == "none" else env_id
        print(f"No public result supports the preset for {task}.")
    typical = rewards[rewards != 0].abs().mean().item()
    if alpha > 0 and rewards.any() and not 0.005 < typical / alpha < 20:
        scale = reward_scale * alpha / 2 / typical
        print(
            f"Hint: rewards are about {typical:.2g} in size, and alpha {alpha:g} suits "
            f"about {alpha / 2:g}. Try --reward-scale {scale:.1g}"
        )


def finite_means(measured: dict[str, Tensor], step: int) -> Metrics:
    """Each tensor's mean. One that is not finite stops the run."""
    metrics = {name: values.mean().item() for name, values in measured.items()}
    require(
        all(math.isfinite(value) for value in metrics.values()),
        f"The loss is not finite at step {step}; any checkpoint is kept. Lower the learning rate.",
    )
    return metrics


def health_warnings(
    metrics: Metrics, rewards: Tensor, gamma: float, threshold: float, alpha_max: float
) -> Iterator[str]:
    """Signs that Q or alpha has run away."""
    low = min(rewards.min().item(), 0) / (1 - gamma)
    high = max(rewards.max().item(), 0) / (1 - gamma)
    slack = 1 + 0.1 * (high - low)  # an untrained network is not exactly zero
    if metrics["losses/q_values"] > high + slack:
        remedy = "Raise --cql-alpha and --cql-alpha-min."
        yield f"Q is above {high:.4g}, the most that the rewards allow. {remedy}"
    if metrics["losses/q_values"] < low - slack:
        remedy = "Lower --q-lr, or a large --cql-alpha."
        yield f"Q is below {low:.4g}, the least that the rewards allow. {remedy}"
    if metrics["losses/cql_alpha"] > 0.99 * alpha_max:
        problem = f"the gap cannot reach --cql-threshold {threshold}"
        yield f"alpha is at its ceiling, as {problem}. Raise that."


def clipped_health_warnings(metrics: Metrics, gamma: float) -> Iterator[str]:
    """Signs that Q has run away, where rewards are clipped to [-1, 1]."""
    q = metrics["losses/q_values"]
    limit = 1 / (1 - gamma)
    if abs(q) > 1 + 1.1 * limit:
        remedy = "Raise --cql-alpha." if q > 0 else "Lower --learning-rate, or a large --cql-alpha."
        yield f"Q is beyond {limit:.4g} in size, the most that clipped rewards allow. {remedy}"


def progress_note(metrics: Metrics) -> dict[str, float]:
    """What the progress bar shows of an evaluation."""
    shown = {"Q": metrics["losses/q_values"]}
    if "eval/episodic_return" in metrics:
        shown["return"] = round(metrics["eval/episodic_return"])
    return shown


def print_summary(metrics: Metrics, data_return: float | None, data_score: float | None) -> None:
    """Set the policy beside the data, and Q's prediction beside what is known."""
    print(f"Data:    {_describe(data_return, data_score)}")
    value = f"predicted {metrics['eval/q_estimate']:.2f}"
    if "eval/episodic_return" in metrics:
        score = metrics.get("eval/normalized_score")
        print(f"Policy:  {_describe(metrics['eval/episodic_return'], score)}")
        print(f"Value:   {value}, actual {metrics['eval/discounted_return']:.2f}")
        return
    distance = metrics["eval/action_distance"]
    print(f"Policy:  its actions are {distance:.1%} of their range from the data's, on average")
    if "eval/data_discounted_return" in metrics:
        value += f", the data's own {metrics['eval/data_discounted_return']:.2f}"
    print(f"Value:   {value}; gap {metrics['losses/cql_gap']:.2f}")


def _describe(episode_return: float | None, score: float | None) -> str:
    """A return, with its normalised score if it has one."""
    if episode_return is None:
        return "no whole episode"
    suffix = "" if score is None else f", normalised score {score:.1f}"
    return f"return {episode_return:.1f}{suffix}"
