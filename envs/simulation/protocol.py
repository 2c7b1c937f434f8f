"""What a kind of problem must offer, so that every adapter and every score can serve it.

States and physical actions are as in `oracle/core/protocols.py`. An agent's *actions* are float64
[N, entries], with one entry if the space is `Discrete`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.envs.simulation.states import States
from exactgym.oracle.core.protocols import Process

Keys: TypeAlias = NDArray[np.uint64]


class Stepper(Protocol):
    """Steps a batch of episodes in place, and returns their observations.

    All the chance in an episode is a function of its key. The rows of z [row, N] are x, then the
    last physical action, then its cost.
    """

    def begin(self, keys: Keys, modes: Ints, z: Floats) -> Any:
        """Move each key on to the next episode's, and draw that episode's start."""

    def step(self, stage: int, keys: Keys, modes: Ints, z: Floats, actions: Floats) -> Any: ...


class BaseTask(ABC):
    """What an environment is, apart from the episode that it is in. It never changes.

    Attributes:
        kind: The kind of its problem, by which a baseline says where it applies.
        name: The id, without the namespace.
        arguments: The keyword arguments that make this task again.
        problem: What `solve` takes. It has a `fingerprint`, `state_names` and `action_names`.
        tolerance: The relative error that a solve accepts by default; None leaves it to the solver.
        action_mode: Unless it is "physical", the action map turns actions into physical ones.
    """

    kind: ClassVar[str]
    name: str
    arguments: dict[str, Any]
    problem: Any
    tolerance: float | None
    action_mode: Any

    mixes_stages: ClassVar[bool] = False
    """Whether `observe`, `masks` and the stepper also take a stage for each row."""

    _is_immutable: ClassVar[bool] = True

    @property
    @abstractmethod
    def process(self) -> Process: ...

    @property
    @abstractmethod
    def episode_length(self) -> int:
        """The horizon. If there is none, the argument of this name: when episodes are truncated."""

    @property
    def reference(self) -> Any:
        """The task whose scales and action map this one has. Only a family has another's."""
        return self

    def labels(self, modes: Ints) -> dict[str, Ints]:
        """What `info` says of the episodes in these modes."""
        return {}

    @property
    def hides_state(self) -> bool:
        """Whether x is a belief, which holds only for an agent that sees just the observations."""
        return False

    @property
    def ends_early(self) -> bool:
        """Whether `process.ended` holds anywhere."""
        return False

    @property
    @abstractmethod
    def observation_space(self) -> Any: ...

    @property
    @abstractmethod
    def action_space(self) -> Any: ...

    @property
    @abstractmethod
    def cost_scale(self) -> float:
        """The reward is minus the cost over this."""

    @property
    @abstractmethod
    def essence(self) -> Any:
        """What sub-environments must share to count as one. It can be hashed."""

    @abstractmethod
    def observe(self, stage: int, modes: Ints, x: Floats) -> Any:
        """A batch of observations. The stage after the last is the end of the episode."""

    @abstractmethod
    def decode(self, observations: Any) -> tuple[Ints, Ints, Floats]:
        """The stages, modes and x that observations stand for, or an error that says why not."""

    @abstractmethod
    def leading_entries(self, *, any_horizon: bool = False) -> Floats:
        """[stage, case, entry]: every way in which a flattened observation can begin.

        These entries take few values, so they show whether a model was trained behind a normaliser.
        With `any_horizon`, those that depend on the horizon are NaN.
        """

    def seen(self, observations: Any) -> tuple[Ints, Ints]:
        """The stages and modes of `decode`, which are known even where x is not."""
        return self.decode(observations)[:2]

    def telling_entries(self, observations: Floats) -> Floats:
        """[N, entry]: those that `decode` reads. NaN is filled in, in place, where others tell."""
        return observations.reshape(len(observations), -1)

    @abstractmethod
    def observes_as(self, other: Any) -> bool:
        """Whether another task of the same problem shows each state as this one does."""

    def state_of(self, modes: Ints, x: Floats) -> Any:
        """[N, state_names]: the states as the problem's author wrote them."""
        return x

    def masks(self, stage: int, modes: Ints) -> Bools:
        """[N, action]: those that are allowed. Only a task with `Discrete` actions is asked."""
        return np.ones((len(modes), self.action_space.n), dtype=bool)

    @abstractmethod
    def to_physical(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> Floats:
        """The allowed action that the environment executes when it is given each of these."""

    @abstractmethod
    def from_physical(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """The actions that make the environment execute `u`, or the nearest that it allows."""

    @abstractmethod
    def correction(self, stage: int, modes: Ints, x: Floats, actions: Floats) -> str:
        """A sentence for the score if one of these is not executed as given, or else "".

        Raises `InputError` for what is no action at all, such as an index that is not whole.
        """

    def as_executed(self, stage: int, modes: Ints, x: Floats, actions: Floats, u: Floats) -> Floats:
        """The `actions`, each corrected to stand for the `u` that was executed for it."""
        return self.from_physical(stage, modes, x, u)

    @abstractmethod
    def naive(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """The physical actions of the model's simplest rule."""

    @abstractmethod
    def random(self, stage: int, modes: Ints, x: Floats, rng: np.random.Generator) -> Floats:
        """Physical actions that are uniform on the default action space, or on its allowed part."""

    def mended(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """x, moved back wherever an observation's rounding has made it infeasible."""
        return x

    @abstractmethod
    def advance(
        self, stage: int, modes: Ints, x: Floats, u: Floats, uniforms: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """The costs, next modes and next x, where `uniforms` [N] in [0, 1) decide chance."""

    @abstractmethod
    def stepper(self, count: int) -> Stepper:
        """`to_physical`, `advance` and `observe` in one quick pass, for batches up to this size."""

    @abstractmethod
    def chosen_states(self, drawn: States, options: Mapping[str, Any], used: Bools) -> States:
        """`drawn`, with what the options of `reset` choose. Only the `used` rows will begin."""

    def drawn_under(self, options: Mapping[str, Any], keys: Keys, drawn: States) -> States:
        """The starts that these keys have `drawn`, or others if an option changes their chances."""
        return drawn

    reset_options: ClassVar[tuple[str, ...]] = ("stage", "mode", "state")

    @abstractmethod
    def in_physical_mode(self) -> Self:
        """The same task under the same name and arguments, but taking physical actions."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name}, {self.arguments})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
