"""Draw what a Maze2D run has learned: its value for each position, and the paths of its policy.

    python benchmarks/draw_maze.py runs/my-maze-run
    python benchmarks/draw_maze.py runs/my-maze-run runs/an-imitator --out comparison.png

Each run gets one panel, with an episode that starts in each free cell of the maze.
"""

import sys
from pathlib import Path
from typing import cast

import gymnasium as gym
import numpy as np
import torch
import tyro
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_continuous import CQL, Args, Policy, UserError, load_agent, require
from cql_utils import d4rl, envs
from cql_utils.maze2d import Maze2D

PIXELS = 12  # the value is computed at this many points along each side of a cell


@torch.no_grad()
def value_map(agent: CQL, policy: Policy, walls: np.ndarray) -> np.ndarray:
    """Compute Q for the policy's action and a ball at rest, on a fine grid. Walls get NaN."""
    # In an observation, cell i reaches from i - 0.7 to i + 0.3.
    rows, columns = ((torch.arange(size * PIXELS) + 0.5) / PIXELS - 0.7 for size in walls.shape)
    positions = torch.cartesian_prod(rows, columns)
    obs = torch.cat([positions, torch.zeros_like(positions)], dim=1)
    obs = (obs - policy.obs_mean) / policy.obs_std
    q = agent.critics(obs, policy.actor(obs).mean.tanh()).amin(dim=0)
    values = q.view(len(rows), len(columns)).numpy() / cast(Args, agent.args).reward_scale
    return np.where(np.kron(walls, np.ones((PIXELS, PIXELS))), np.nan, values)


@torch.no_grad()
def paths(env: gym.Env, policy: Policy) -> list[np.ndarray]:
    """Play an episode from rest in each free cell, and return each one's positions [steps, 2]."""
    maze = cast(Maze2D, env.unwrapped)
    episodes = []
    for cell in maze.free_cells:
        env.reset(seed=0)
        maze.set_state(np.array(cell, float), np.zeros(2))
        observations = [maze.state_vector()]
        for _ in range(env.get_wrapper_attr("_max_episode_steps")):
            action = policy(torch.tensor(observations[-1]).float()[None])[0].numpy()
            observations.append(env.step(action)[0])
        episodes.append(np.array(observations)[:, :2])
    return episodes


def draw_run(axes: Axes, run_dir: Path, name: str | None) -> None:
    """Draw one run's maze and paths, over its learned value unless it only imitates."""
    agent, policy = load_agent(run_dir)
    args = cast(Args, agent.args)
    is_maze = d4rl.task_name(args.env_id).startswith("maze2d")
    require(is_maze, f"{run_dir} is a run on {args.env_id}, not on Maze2D.")
    env = envs.make_env(args.env_id)
    maze = cast(Maze2D, env.unwrapped)
    height, width = maze.walls.shape
    extent = (-0.7, width - 0.7, height - 0.7, -0.7)
    axes.imshow(maze.walls, extent=extent, cmap=ListedColormap(["white", "0.3"]))

    is_imitator = args.bc_steps >= args.total_timesteps
    if not is_imitator:
        image = axes.imshow(value_map(agent, policy, maze.walls), extent=extent, cmap="YlGn")
        axes.figure.colorbar(image, label="learned value", shrink=0.8)

    colour = "C2" if is_imitator else "C0" if args.cql_alpha > 0 else "C3"
    episodes = paths(env, policy)
    for path in episodes:
        axes.plot(path[:, 1], path[:, 0], color=colour, linewidth=1, alpha=0.8)
        axes.plot(path[0, 1], path[0, 0], "o", color=colour, markersize=3)
        axes.plot(path[-1, 1], path[-1, 0], "x", color="black", markersize=5, zorder=3)
    row, column = maze.goal
    axes.add_patch(Circle((column, row), 0.5, fill=False, color="orange", linewidth=2, zorder=4))

    arrived = sum(np.linalg.norm(path[-1] - maze.goal) <= 0.5 for path in episodes)
    name = name or ("BC" if is_imitator else "CQL" if args.cql_alpha > 0 else "Offline SAC")
    title = f"{name}\n{arrived} of {len(episodes)} episodes end at the goal"
    axes.set(title=title, xticks=[], yticks=[])


def main(
    run_dirs: tyro.conf.Positional[tuple[Path, ...]],
    names: tuple[str, ...] = (),
    out: Path = Path("runs/maze.png"),
) -> None:
    """Draw each run in a panel, whose title is its method unless you give `names`."""
    require(run_dirs, "Give the folder of at least one run.")
    require(len(names) in (0, len(run_dirs)), "Give one of --names for each run, or none.")
    figure = Figure(figsize=(4.6 * len(run_dirs), 4.4), layout="compressed")
    for place, run_dir in enumerate(run_dirs):
        axes = figure.add_subplot(1, len(run_dirs), place + 1)
        draw_run(axes, run_dir, names[place] if names else None)
    out = out.expanduser()
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=180)
    print(f"Figure: {out}")


if __name__ == "__main__":
    try:
        tyro.cli(main, description=__doc__)
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
