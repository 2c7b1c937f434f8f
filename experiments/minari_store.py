"""Adding a dataset to Minari's local ones, so that neither a failure nor Ctrl-C spoils any."""

import logging
import os
import re
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.files import naming_failures, refuse_existing
from exactgym.envs.lookup import task_of
from exactgym.errors import InputError

_BYTES_PER_ARRAY = 4096
"""More than HDF5 needs for an array's header and index."""
_SPARE_BYTES = 2**17
"""For the index of the episodes, which grows in steps, and for the metadata."""


def folder_of(dataset_id: str, overwrite: bool) -> Path:
    """Where the dataset will be, once it is clear that it may go there."""
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (TypeError, ValueError):
        raise InputError(
            f"the dataset's id must look like namespace/name-v0, not {dataset_id!r}"
        ) from None
    folder = Path(get_dataset_path(dataset_id))
    if not overwrite:
        refuse_existing(folder)
    elif folder.exists() and not (folder / "data" / "metadata.json").is_file():
        raise InputError(f"{folder} is not a Minari dataset, so it will not be replaced")
    return folder


def store(batches: Iterable[Any], env: gym.Env, metadata: dict[str, Any], folder: Path) -> None:
    """Write batches of Minari's episode buffers beside `folder`, and then move them there."""
    from minari.dataset.minari_storage import MinariStorage

    dataset_id = metadata["dataset_id"]
    # With the horizon in it, since d3rlpy puts a `TimeLimit` of that length around the environment.
    assert env.spec is not None
    spec = replace(env.spec, max_episode_steps=task_of(env).problem.n_stages)
    with _writing_to(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(prefix=".partial", dir=folder.parent)
    with temporary as scratch:
        data = Path(scratch, "new", "data")
        with _writing_to(folder):
            data.parent.mkdir()
            spaces = env.observation_space, env.action_space
            storage = MinariStorage.new(data, *spaces, spec, data_format="hdf5")
            storage.update_metadata(metadata)
        try:
            for batch in batches:
                with _uninterrupted(), _writing_to(folder):
                    _check_room(data / "main_data.hdf5", room_for(batch))
                    storage.update_episodes(batch)
        except KeyboardInterrupt:
            if (count := storage.total_episodes) and not folder.exists():
                _publish(data.parent, dataset_id, folder)
                logging.getLogger("exactgym").warning(
                    "Interrupted: %s keeps its first %d episodes.", dataset_id, count
                )
            raise
        _publish(data.parent, dataset_id, folder)


def room_for(episodes: Sequence[Any]) -> int:
    """A bound on the bytes that episodes of one length take. HDF5 pads arrays to whole chunks."""
    one = episodes[0]
    arrays = [one.observations, one.actions, one.rewards, one.terminations, one.truncations]
    sizes = [
        2 * np.asarray(each).nbytes + _BYTES_PER_ARRAY for each in (*arrays, *one.infos.values())
    ]
    return len(episodes) * sum(sizes) + _SPARE_BYTES


def _check_room(file: Path, size: int) -> None:
    """Let the file grow by `size` and shrink again: HDF5 may crash the process if a write fails."""
    before = file.stat().st_size
    try:
        with file.open("ab") as end:
            end.write(bytes(size))
    finally:
        os.truncate(file, before)


def _publish(new: Path, dataset_id: str, folder: Path) -> None:
    """Put `new` in the place of `folder`, and leave what was there beside `new`."""
    from minari.namespace import create_namespace, list_local_namespaces

    namespace, old = dataset_id.rpartition("/")[0], new.with_name("old")
    with _uninterrupted(), _writing_to(folder):
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        if folder.exists():
            folder.rename(old)
        try:
            new.rename(folder)
        except OSError:
            if old.exists():
                old.rename(folder)
            raise


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    """h5py reports a write that fails while a file closes as a `RuntimeError`."""
    with naming_failures(folder):
        try:
            yield
        except RuntimeError as error:
            number = re.search(r"errno = (\d+)", str(error))
            raise (OSError(int(number[1]), "") if number else OSError(error)) from error


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
