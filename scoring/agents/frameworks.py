"""The agents of Tianshou, TorchRL and d3rlpy, as functions of a batch of observations.

Each acts as its own library would evaluate it: without exploration, and with its networks in
evaluation mode. It is left as it was found, so it can be scored in the middle of training.
"""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from exactgym._support.arrays import Bools
from exactgym._support.libraries import is_of
from exactgym.errors import InputError


def batch_function(agent: Any) -> Callable[..., Any] | None:
    """What gives the agent's actions, in the manner of `predict`. None for any other agent."""
    if is_of(getattr(agent, "__self__", agent), "d3rlpy.algos", "QLearningAlgoBase"):
        return getattr(agent, "predict", agent)
    if (policy := tianshou_policy(agent)) is not None:
        return partial(_ask_tianshou, policy)
    if _is_plain(agent, "tensordict.nn", "TensorDictModuleBase"):
        keys = _key(agent.in_keys, "observation", "in"), _key(agent.out_keys, "action", "out")
        return partial(_ask_torchrl, agent, *keys)
    return None


def tianshou_policy(agent: Any) -> Any:
    """The policy that the agent is, or that it trains. Else None."""
    module = "tianshou.algorithm.algorithm_base"
    if _is_plain(agent, module, "Algorithm"):
        return agent.policy
    return agent if _is_plain(agent, module, "Policy") else None


def tensor_maker(module: Any) -> Callable[[Any], Any]:
    """What makes tensors of the type and device of a torch module's parameters."""
    torch = sys.modules["torch"]
    tensors = itertools.chain(module.parameters(), module.buffers())
    like = next((each for each in tensors if each.is_floating_point()), torch.empty(0))
    return partial(torch.tensor, dtype=like.dtype, device=like.device)


def _is_plain(agent: Any, module: str, name: str) -> bool:
    """Whether it is of that class, and the user has not said with a `predict` how it acts."""
    return is_of(agent, module, name) and not hasattr(type(agent), "predict")


def _ask_tianshou(policy: Any, observations: Any, state: Any) -> tuple[Any, Any]:
    batch = sys.modules["tianshou.data"].Batch(obs=observations, info={})
    with _evaluating(policy, deterministic_eval=True, is_within_training_step=False):
        answer = policy(batch, state)
    return policy.map_action(answer.act), answer.get("state", None)


def _ask_torchrl(
    actor: Any, reads: Any, writes: Any, observations: Any, state: Any, episode_start: Bools
) -> tuple[Any, Any]:
    """A recurrent module leaves its state under "next", and expects it back beside "is_init"."""
    tensordict = sys.modules["tensordict"]
    seen = tensor_maker(actor)(np.asarray(observations))
    starts = seen.new_tensor(episode_start[:, None]).bool()
    given = tensordict.TensorDict({reads: seen, "is_init": starts}, batch_size=[len(seen)])
    if state is not None:
        given.update(state)
    with _evaluating(actor), tensordict.nn.set_interaction_type("deterministic"):
        answer = actor(given)
    return answer[writes], answer.get("next", None)


def _key(keys: list[Any], usual: str, side: str) -> Any:
    if usual not in keys and len(keys) != 1:
        raise InputError(
            f"the module's {side}_keys are {list(keys)}; an actor needs {usual!r} among them, or "
            "just one. Pass the whole actor, with whatever leads from observation to action."
        )
    return usual if usual in keys else keys[0]


@contextmanager
def _evaluating(module: Any, **flags: bool) -> Iterator[None]:
    """No gradients, evaluation mode, and those of the flags that the module has."""
    modes = [(part, part.training) for part in module.modules()]
    before = {name: getattr(module, name) for name in flags if hasattr(module, name)}
    try:
        module.eval()
        for name in before:
            setattr(module, name, flags[name])
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for part, training in modes:
            part.training = training
        for name, value in before.items():
            setattr(module, name, value)
