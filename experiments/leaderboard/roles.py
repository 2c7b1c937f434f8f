"""Who is who in a run: the user's agents, the baselines and the two kinds of learner."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from exactgym.baselines.catalog import BASELINES, baseline_in
from exactgym.baselines.learned.settings import ALGORITHMS, MODEL_FREE
from exactgym.experiments.leaderboard.records import Results

MODEL_BASED = frozenset(ALGORITHMS) - frozenset(MODEL_FREE)
_OVER_SCENARIOS = "Model predictive control that plans over sampled scenarios of the future."
_LEARNERS = {
    "ppo": "Stable-Baselines3's proximal policy optimisation, with masks if actions are discrete.",
    "sac": "Stable-Baselines3's soft actor-critic.",
    "td3": "Stable-Baselines3's twin delayed deterministic policy gradient.",
    "dqn": "Stable-Baselines3's deep Q-network.",
    "pathwise": "A network trained on gradients through the simulator, so it knows the model.",
}


class Kind(StrEnum):
    """Tables and charts keep these apart, in this order."""

    OWN = "yours"
    SCORED = ""
    """Known only by its scores, so that nothing is said of it."""
    ORACLE = "reference"
    BASELINE = "baseline"
    MODEL_FREE = "learns from rewards"
    MODEL_BASED = "learns from the model"


@dataclass(frozen=True)
class Role:
    """An agent's kind, and one line on what it is."""

    kind: Kind
    line: str

    @property
    def place(self) -> int:
        return list(Kind).index(self.kind)


def roles(results: Results) -> dict[str, Role]:
    """Every agent's role, with those of one kind together.

    In runs that were merged, the setting `variants` lists the specs that one name stands for.
    """
    if results.settings.get("given_scores"):
        return dict.fromkeys(results.agents, Role(Kind.SCORED, ""))
    specs, variants = (results.settings.get(key, {}) for key in ("agents", "variants"))
    found = {name: _role(name, specs.get(name), variants.get(name, ())) for name in results.agents}
    return dict(sorted(found.items(), key=lambda item: item[1].place))


def _role(name: str, spec: str | None, variants: Sequence[str]) -> Role:
    if spec is None and name in ALGORITHMS:
        kind = Kind.MODEL_BASED if name in MODEL_BASED else Kind.MODEL_FREE
        return Role(kind, _LEARNERS.get(name, ""))
    spec = spec or name
    if not (baseline := baseline_in(spec)):
        return Role(Kind.OWN, f"Your agent, {spec}.")
    base, options = baseline
    line = _OVER_SCENARIOS if options.get("scenarios") else BASELINES[base].description
    if options or variants:
        line += f" Run as {' or '.join(variants or [spec])}."
    return Role(Kind.ORACLE if spec == "oracle" else Kind.BASELINE, line)
