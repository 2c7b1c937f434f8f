"""Each environment's picture: the oracle and the naive agent on one episode. It needs a solve."""

import io
from pathlib import Path

import gymnasium as gym
from matplotlib import pyplot
from PIL import Image

import exactgym
from docs._tools.environments import own_problem
from exactgym.envs.registry import LQ_IDS, OWN_IDS

_PANELS = {
    "Electricity-v0": ["demand", "position", "power"],
    "ElectricityHourly-v0": ["demand", "position", "power"],
    "MultiVenueLOBDay-v0": ["mode", "remaining", "order_7"],
    "SupplyChain-v0": ["demand", "stock[0]", "order[2]"],
    "Hydro-v0": ["mode", "stored_SE", "release_SE"],
    "DualSourcing-v0": ["stock", "rush", "regular"],
    "JointReplenishment-v0": ["stock0", "stock1", "order0"],
    "MarketMaking-v0": ["signal", "held", "bid"],
    "LostSalesHidden-v0": ["sold", "stock", "order"],
}
"""Where the mode, the first state and the first action would not tell the story."""
_COLOURS = 48
"""So small a palette makes the file a quarter as large."""


def draw(name: str, path: Path) -> None:
    env = gym.make(
        f"exactgym/{name}", **({"problem": own_problem(name)} if name in OWN_IDS else {})
    )
    solution = exactgym.solve(env, resume=False)
    problem = solution.problem
    mode = ["mode"] if name in LQ_IDS else []
    panels = _PANELS.get(name, [*mode, problem.state_names[0], problem.action_names[0]])
    agents = {"oracle": solution, "naive": exactgym.baseline("naive", env)}
    figure = pyplot.figure(figsize=(6.4, 4.8), layout="constrained")
    exactgym.plot.episodes(agents, env, show=[*panels, "cost"], figure=figure)
    figure.savefig(drawn := io.BytesIO(), dpi=120)
    pyplot.close(figure)
    small = Image.open(drawn).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    small.putpalette([255 if level > 250 else level for level in small.getpalette()])  # Pure white.
    small.save(path, optimize=True)
