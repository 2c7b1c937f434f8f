"""Adding a dataset to Minari's local ones, so that neither a failure nor Ctrl-C spoils any."""

import logging
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym

from exactgym._support.files import refuse_existing
from exactgym.errors import InputError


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
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=folder.parent) as scratch:
        data = Path(scratch, "data")
        spaces = env.observation_space, env.action_space
        storage = MinariStorage.new(data, *spaces, env.spec, data_format="hdf5")
        storage.update_metadata(metadata)
        try:
            for batch in batches:
                with _uninterrupted():
                    storage.update_episodes(batch)
        except KeyboardInterrupt:
            if (count := storage.total_episodes) and not folder.exists():
                _publish(data, dataset_id, folder)
                logging.getLogger("exactgym").warning(
                    "Interrupted: %s keeps its first %d episodes.", dataset_id, count
                )
            raise
        _publish(data, dataset_id, folder)


def _publish(data: Path, dataset_id: str, folder: Path) -> None:
    from minari.namespace import create_namespace, list_local_namespaces

    namespace = dataset_id.rpartition("/")[0]
    if namespace and namespace not in list_local_namespaces():
        create_namespace(namespace)
    with _uninterrupted():
        if folder.exists():
            shutil.rmtree(folder)
        folder.mkdir()
        data.rename(folder / "data")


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
