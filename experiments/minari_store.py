"""Adding a dataset to Minari's local ones, so that neither a failure nor Ctrl-C spoils any."""

import itertools
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.files import naming_failures, refuse_existing, uninterrupted
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import OWN_FINITE_ID
from exactgym.errors import InputError
from exactgym.oracle.finite.problem import as_document

_SCRATCH = ".exactgym-partial-"
_BYTES_PER_ARRAY = 4096
"""More than HDF5 needs for an array's header and index."""
_SPARE_BYTES = 2**17
"""For the index of the episodes, which grows in steps, and for the metadata."""


def check_id(dataset_id: str, overwrite: bool) -> None:
    """Refuse now, and not after long work, an id that the dataset may not have."""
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


def store(batches: Iterable[Any], env: gym.Env, metadata: dict[str, Any], overwrite: bool) -> None:
    """Write batches of Minari's episode buffers in a hidden folder, and then give it its id.

    An earlier dataset gives way only to a whole one, and only with `overwrite`. Otherwise the new
    one gets the next free version.
    """
    from minari.dataset.minari_storage import MinariStorage
    from minari.storage import get_dataset_path

    metadata = dict(metadata)
    wanted = metadata.pop("dataset_id")  # Minari lets it be set only once.
    folder, task = Path(get_dataset_path(wanted)), task_of(env)
    # d3rlpy needs a time limit. One that is just beyond the horizon truncates nothing.
    limit = task.episode_length + (task.process.horizon is not None)
    assert env.spec is not None
    spec = replace(env.spec, max_episode_steps=limit)
    if task.name == OWN_FINITE_ID:  # An object is not JSON, and a file of code may change or move.
        spec.kwargs = spec.kwargs | {"problem": as_document(task.problem), "parameters": None}
    with _scratch_beside(folder) as new:
        with _writing_to(folder):
            spaces = env.observation_space, env.action_space
            storage = MinariStorage.new(new / "data", *spaces, spec, data_format="hdf5")
            storage.update_metadata(metadata)
        try:
            for batch in batches:
                with uninterrupted(), _writing_to(folder):
                    _check_room(new / "data" / "main_data.hdf5", room_for(batch))
                    storage.update_episodes(batch)
        except KeyboardInterrupt:
            if count := storage.total_episodes:
                given = _publish(storage, wanted, overwrite=False)
                logging.getLogger("exactgym").warning(
                    "Interrupted: the first %d episodes were saved as %s.", count, given
                )
            raise
        if (given := _publish(storage, wanted, overwrite)) != wanted:
            raise InputError(f"{wanted} exists already, so the result was saved as {given}.")


@contextmanager
def _scratch_beside(folder: Path) -> Iterator[Path]:
    """An empty folder that is locked while in use. Those of killed commands are removed first."""
    from filelock import FileLock
    from minari.storage import get_dataset_path

    for left in list(Path(get_dataset_path("")).rglob(f"{_SCRATCH}*/new")):
        with suppress(OSError):  # Such as the timeout, if its command still runs.
            with FileLock(left.with_name("lock"), timeout=0):
                is_half_swapped = left.with_name("old").exists()
            if not is_half_swapped:
                shutil.rmtree(left.parent)
    with _writing_to(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder.parent)
    with temporary as scratch, FileLock(Path(scratch, "lock")):
        with _writing_to(folder):
            Path(scratch, "new").mkdir()
        yield Path(scratch, "new")


def room_for(episodes: Sequence[Any]) -> int:
    """A bound on the bytes that episodes take. HDF5 pads arrays to whole chunks."""
    size = _SPARE_BYTES
    for one in episodes:
        arrays = one.observations, one.actions, one.rewards, one.terminations, one.truncations
        for each in (*arrays, *one.infos.values()):
            size += 2 * np.asarray(each).nbytes + _BYTES_PER_ARRAY
    return size


def _check_room(file: Path, size: int) -> None:
    """Let the file grow by `size` and shrink again: HDF5 may crash the process if a write fails."""
    before = file.stat().st_size
    try:
        with file.open("ab") as end:
            end.write(bytes(size))
    finally:
        os.truncate(file, before)


def _publish(storage: Any, wanted: str, overwrite: bool) -> str:
    """Move the storage to its place, and return its id. What it replaces is left beside it."""
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path

    name, _, first = wanted.rpartition("-v")
    ids = itertools.chain([wanted], (f"{name}-v{n}" for n in itertools.count(int(first) + 1)))
    given = next(each for each in ids if overwrite or not os.path.lexists(get_dataset_path(each)))
    folder, new = Path(get_dataset_path(given)), Path(storage.data_path).parent
    namespace, old = given.rpartition("/")[0], new.with_name("old")
    with uninterrupted(), _writing_to(folder):
        storage.update_metadata({"dataset_id": given})
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        if overwrite and folder.exists():
            folder.rename(old)
        try:
            new.rename(folder)
        except OSError:
            if old.exists():
                old.rename(folder)
            raise
    return given


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    """h5py reports a write that fails while a file closes as a `RuntimeError`."""
    with naming_failures(folder):
        try:
            yield
        except RuntimeError as error:
            number = re.search(r"errno = (\d+)", str(error))
            raise (OSError(int(number[1]), "") if number else OSError(error)) from error
