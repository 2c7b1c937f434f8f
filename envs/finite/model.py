"""What a model of a finite problem is."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from pydantic import Field

from exactgym._support.arrays import Ints
from exactgym.envs.finite.view import Observe
from exactgym.envs.models.base import TASK_ARGUMENTS, AnyModel, Positive
from exactgym.oracle.finite.problem import FiniteProblem


class FiniteOptions(AnyModel):
    """The keyword arguments that every finite id takes, besides `TASK_ARGUMENTS`."""

    observe: Observe = "scaled"
    episode_length: Annotated[int, Field(ge=1, le=10**12)] | None = None
    cost_scale: Positive | None = None


class FiniteModel(AnyModel):
    """A model whose `build` gives a `FiniteProblem`. Nothing else need be written."""

    task_arguments: ClassVar[tuple[str, ...]] = (*TASK_ARGUMENTS, *FiniteOptions.model_fields)
    action_modes: ClassVar[tuple[str, ...]] = ("index", "physical")

    @abstractmethod
    def build(self) -> FiniteProblem: ...

    def naive(self, state: tuple[Ints, ...], stage: int) -> Sequence[Any] | None:
        """The simplest rule's action: an array [N] for each component, as the state is given.

        It is moved to the nearest allowed action. None means the least expected cost of this step.
        """
        return None
