"""The vector environment on torch tensors.

Chance does not depend on the actions, so it stays with the compiled simulator's keys. The step
itself runs on the device. A copy of each result goes back, for the checks and for rendering.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats
from exactgym._support.libraries import off_torch
from exactgym.envs.differentiable.arrays import array_tables
from exactgym.envs.differentiable.precision import warn_if_float32_is_coarse
from exactgym.envs.differentiable.step import ArrayStep, guard_moves
from exactgym.envs.lq import routines
from exactgym.envs.lq.machine import LARGEST, UNUSED
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.simulator import Simulator
from exactgym.envs.simulation.states import States, rows_by_stage
from exactgym.envs.vector import ExactVectorEnv
from exactgym.errors import InputError, NotApplicableError


def torch_step(task: Task, device: torch.device, precision: torch.dtype) -> ArrayStep:
    def convert(table: NDArray[Any]) -> torch.Tensor:
        dtype = precision if table.dtype.kind == "f" else None
        return torch.as_tensor(table, dtype=dtype, device=device)

    return ArrayStep(torch, array_tables(task, convert), task.problem.probabilities.shape[-1])


def guarded(task: Task, stages: Any, modes: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
    """z with its actions moved as the task's guard asks. Gradients take that move for constant."""
    if task.bounds.guard is None:
        return z
    return z + z.new_tensor(guard_moves(task.bounds.guard, stages, _on_host(modes), _on_host(z)))


class _OnDevice(Simulator):
    def __init__(self, task: Any, count: int, device: torch.device, *, record: bool) -> None:
        super().__init__(task, count, record=record)
        self.device, self._dtype = device, getattr(torch, task.dtype)
        self._precision = torch.float32 if device.type == "mps" else torch.float64

    def tensor(self, array: Any) -> torch.Tensor:
        return torch.tensor(array, device=self.device)

    def detach(self) -> None:
        """Let gradients stop here, if there are any."""

    def _numbers(self, array: Floats) -> torch.Tensor:
        return torch.tensor(array, dtype=self._precision, device=self.device)


class CopyingSimulator(_OnDevice):
    """For a task without gradients: the compiled step, whose results are copied to the device."""

    def checked(self, actions: Any, shape: tuple[int, ...]) -> Floats:
        return super().checked(_on_host(actions), shape)

    def begin(self, chosen: Bools | None = None, at: States | None = None) -> Any:
        return torch.as_tensor(super().begin(chosen, at), device=self.device)

    def step(self, actions: Floats) -> tuple[Any, Any]:
        observations, costs = super().step(actions)
        return torch.as_tensor(observations, device=self.device), self._numbers(costs)


class TorchSimulator(_OnDevice):
    """A simulator whose states are tensors, with the graph of all that led to them."""

    task: Task

    def __init__(self, task: Task, count: int, device: torch.device, *, record: bool) -> None:
        super().__init__(task, count, device, record=record)
        if self._precision is torch.float32:
            warn_if_float32_is_coarse(task, "Use a device that has float64.")
        self._arrays = torch_step(task, device, self._precision)
        self._chance = routines.chance(task.problem)
        self._x = self._numbers(self.states.T)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_arrays": None, "_chance": None, "_x": self._x.detach()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._chance = routines.chance(self.task.problem)
        self._arrays = torch_step(self.task, self.device, self._precision)

    def detach(self) -> None:
        self._x = self._x.detach()

    def checked(self, actions: Any, shape: tuple[int, ...]) -> Any:
        is_tensor = isinstance(actions, torch.Tensor)
        self._given = super().checked(_on_host(actions) if is_tensor else actions, shape)
        return self._moved(actions) if is_tensor else self._numbers(self._given)

    def begin(self, chosen: Bools | None = None, at: States | None = None) -> Any:
        super().begin(chosen, at)
        x = self._numbers(self.states.T)
        # `where` would keep the graphs of all past episodes alive.
        self._x = x if chosen is None or chosen.all() else x.where(self.tensor(chosen), self._x)
        return self._observe()

    def step(self, actions: Any) -> tuple[Any, Any]:
        ended, arrays = self.ended, self._arrays
        if ended.all():
            return self.begin(), self._numbers(np.zeros(len(ended)))
        stages = np.minimum(self.stages, self._end - 1)  # Ended episodes' results are dropped.
        stage, modes = self._stage(stages), self.tensor(self.modes)
        z = arrays.to_physical(
            stage, modes, self._x, actions.T, self.task.action_mode == "physical"
        )
        z = guarded(self.task, stages, modes, z)
        costs = arrays.cost(stage, modes, z)
        branch = arrays.branch(stage, modes, self._uniforms(stages))
        modes, self._x = arrays.move(stage, modes, z, branch)
        self._copy_back(stages, ended, z, costs, modes)
        if ended.any():
            return self.begin(ended), costs.where(self.tensor(~ended), 0.0)
        return self._observe(), costs

    def _copy_back(self, stages: Any, ended: Bools, *results: torch.Tensor) -> None:
        (z, costs, modes), x = map(_on_host, results), _on_host(self._x)
        if self.history is not None:
            rows = np.column_stack([z[1:].T, self.modes, costs])
            self.history[~ended, stages[~ended]] = rows[~ended]
        self._z[: len(x)], self._z[len(x) : -1], self.modes[:] = x, z[1 + len(x) :], modes
        self.stages[:] = stages + 1
        self.stage = None if self.stage is None else self.stage + 1
        sizes = np.abs(x.T[~ended] / self.task.view.scales)
        is_bounded = sizes.max(initial=0) <= LARGEST and self.task.fits(sizes)
        if not (is_bounded and np.isfinite(costs[~ended]).all()):
            self.abandon(np.ones_like(ended))
            raise self.task.overflow(int(stages.max()))

    def _uniforms(self, stages: Any) -> torch.Tensor:
        uniforms = np.empty(len(stages))
        for stage, rows in rows_by_stage(stages):
            own, draw = np.empty((1, len(rows))), self._chance.runner(len(rows))
            draw(stage, self.keys[rows], self.modes[rows], own, (UNUSED,) * 3)
            uniforms[rows] = own[0]
        return self._numbers(uniforms)

    def _observe(self) -> torch.Tensor:
        place = self._stage(self.stages), self.tensor(self.modes), self._x
        return self._arrays.observe(*place).T.to(self._dtype).contiguous()

    def _stage(self, stages: Any) -> int | torch.Tensor:
        return self.tensor(stages) if self.stage is None else self.stage

    def _moved(self, tensor: torch.Tensor) -> torch.Tensor:
        """In two calls, with float64 kept off Apple's devices. One call fails there, or gives 0."""
        if self._precision is torch.float32:
            return tensor.to(self._precision).to(self.device)
        return tensor.to(self.device).to(self._precision)


class TorchVectorEnv(ExactVectorEnv):
    """The vector environment, with tensors for all its arrays.

    In an LQ problem, observations, rewards and `info["cost"]` are differentiable in the actions
    of the episode so far. States and costs are float64, except on Apple's devices, which have none.

    Observations and rewards have torch's default dtype, unless `dtype` is given. Tensors stay on
    `device`, and each step checks a copy on the host; no GPU has been tried, nor `mps`.
    `torch.func.grad` works through `step`, and `torch.compile` leaves it as it is. Gymnasium's
    vector wrappers fail on tensors. Under "SameStep", `info["final_obs"]` is one tensor, with zeros
    where no episode ended. Call `detach` after an update if episodes end at different steps.

    Example:
        >>> import torch
        >>> envs = exactgym.make_torch_env("LOB-v0", n_envs=4)
        >>> observations, _ = envs.reset(seed=0)
        >>> _ = envs.step(torch.zeros(4, 1, requires_grad=True))
        >>> envs.detach()
        >>> envs.step(torch.zeros(4, 1))[1].requires_grad
        False
    """

    _simulator: _OnDevice

    def __init__(self, task: Any, *args: Any, device: Any = None, **arguments: Any) -> None:
        try:
            self.device = torch.empty(0, device=device).device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise InputError(f"torch cannot use the device {device!r}: {error}") from None
        dtype = arguments.pop("dtype", torch.get_default_dtype())
        name = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype
        super().__init__(task, *args, dtype=name, **arguments)

    @torch.compiler.disable
    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if isinstance(options, dict):
            options = {key: _on_host(value) for key, value in options.items()}
        observations, info = super().reset(seed=_on_host(seed), options=options)
        return observations, self._exported(info)

    @torch.compiler.disable  # It would be compiled anew for every stage.
    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations: Any
        rewards: Any
        observations, rewards, terminated, truncated, info = super().step(actions)
        results = rewards.to(self._simulator._dtype), *map(self._exported, (terminated, truncated))
        rewards, terminated, truncated = (each.as_subclass(_Tallied) for each in results)
        return observations, rewards, terminated, truncated, self._exported(info)

    def action_masks(self) -> Any:
        return self._exported(super().action_masks())

    def detach(self) -> None:
        """Let gradients stop here, as after an update in mid-episode. The episodes go on."""
        self._simulator.detach()

    def _new_simulator(self, record: bool) -> Simulator:
        if self.task.reference is not self.task:
            raise NotApplicableError("a family runs only in NumPy: use gym.make_vec")
        kind = TorchSimulator if self.task.kind == "lq" else CopyingSimulator
        return kind(self.task, self.num_envs, self.device, record=record)

    def _final(self, observations: Any, done: Bools) -> Any:
        rows = self._exported(done).reshape(-1, *[1] * (observations.ndim - 1))
        return observations.where(rows, 0)

    def _exported(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._exported(each) for key, each in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        simulator = self._simulator
        return simulator._numbers(value) if value.dtype.kind == "f" else simulator.tensor(value)


class _Tallied(torch.Tensor):
    """A tensor that NumPy can add to a total or use as a mask, as Gymnasium's statistics do.

    Like a `Parameter`, it gives plain tensors in torch's own operations.
    """

    __torch_function__ = torch.nn.Parameter.__torch_function__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options or self.dtype is torch.bool:
            return getattr(ufunc, method)(*map(_on_host, inputs), **options)
        arrays = (np.asarray(each) if isinstance(each, _Tallied) else each for each in inputs)
        result = getattr(ufunc, method)(*arrays, **options)  # Torch refuses to drop a gradient.
        return torch.as_tensor(result)

    def __getitem__(self, index: Any) -> torch.Tensor:
        part = super().__getitem__(index)
        return part.as_subclass(_Tallied) if isinstance(index, np.ndarray) else part

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(torch.Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.as_subclass(torch.Tensor).__deepcopy__(memo)

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.as_subclass(torch.Tensor))

    def __format__(self, spec: str) -> str:
        return format(self.as_subclass(torch.Tensor), spec)


class _Unwrapped(torch.autograd.Function):
    """Under `torch.func`, only the `forward` of a Function sees a tensor's numbers."""

    @staticmethod
    def forward(tensor: torch.Tensor) -> Any:
        return off_torch(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is no gradient to prepare for."""


def _on_host(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    try:
        array = off_torch(value)
    except RuntimeError:  # The slower way is kept for the tensors that need it.
        array = _Unwrapped.apply(value.detach())
    return array.astype(float, copy=False) if value.is_floating_point() else array
