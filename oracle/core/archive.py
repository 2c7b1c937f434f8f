"""Any solution's file: an uncompressed `.npz` archive with a JSON header, and no pickle."""

import hashlib
import io
import json
import os
import struct
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from exactgym._support.files import PathLike, as_path, writing
from exactgym.errors import ExactGymError, InputError

Arrays: TypeAlias = Mapping[str, NDArray[Any]]
Header: TypeAlias = dict[str, Any]

_LARGE = 2**24
"""The bytes from which an array is mapped from the file, if its format allows."""
_ALIGNMENT, _LOCAL_HEADER, _ZIP64_FIELD = 64, 30, 20


class Format(NamedTuple):
    """One kind of solution's file."""

    name: str
    version: int
    """The latest, which this release reads together with all before it."""
    assemble: Callable[[Header, Arrays], Any]
    is_mapped: bool = False


def write_archive(path: PathLike, header: Header, arrays: Arrays, *, overwrite: bool) -> None:
    """All at once or not at all. The header must name its `format` and `version`."""
    with writing(path, overwrite=overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"sha256": digest(arrays)}))
        for name, array in arrays.items():
            info = zipfile.ZipInfo(f"{name}.npy")
            if array.nbytes >= _LARGE:  # An extra field pads the member, as zipalign does.
                used = file.tell() + _LOCAL_HEADER + len(info.filename) + _ZIP64_FIELD + 4
                padding = -used % _ALIGNMENT
                info.extra = struct.pack("<HH", 0xD935, padding) + bytes(padding)
            with archive.open(info, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike, *formats: Format) -> Any:
    """What the file's format assembles, or an `InputError` that says what is wrong."""
    path = as_path(path)
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > os.path.getsize(path):
                raise ValueError("it claims to hold more than its own size")
            header = json.loads(archive.read("header.json"))
            kind = format_of(header, *formats)
            arrays = {
                member.filename.removesuffix(".npy"): _read_array(file, archive, member, kind)
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            }
            if digest(arrays) != header["sha256"]:
                raise ValueError("its numbers do not match their checksum")
            return kind.assemble(header, arrays)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ExactGymError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except Exception as error:  # Damage shows as any of a dozen errors of zipfile, json and NumPy.
        raise InputError(
            f"{path} is damaged or is not a solution file ({error}). Solve the problem again."
        ) from error


def format_of(header: Header, *formats: Format) -> Format:
    """The one that the header names, if this release can read its version."""
    kind = next((each for each in formats if each.name == header["format"]), None)
    if kind is None:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, kind.version + 1):
        raise InputError(
            f"its format has version {header['version']!r}, and this release reads versions "
            f"up to {kind.version}. Upgrade exactgym."
        )
    return kind


def digest(arrays: Arrays) -> str:
    checksum = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        checksum.update(f"{name} {array.dtype.str} {array.shape}".encode())
        checksum.update(array.ravel().data)
    return checksum.hexdigest()


def _read_array(
    file: BinaryIO, archive: zipfile.ZipFile, member: zipfile.ZipInfo, kind: Format
) -> NDArray[Any]:
    if kind.is_mapped and member.file_size >= _LARGE and member.compress_type == zipfile.ZIP_STORED:
        file.seek(member.header_offset + _LOCAL_HEADER - 4)
        file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)  # Its name and its extras.
        np.lib.format.read_magic(file)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
        if file.tell() % _ALIGNMENT == 0 and not is_fortran and not dtype.hasobject:
            return np.asarray(np.memmap(file, dtype, "r", file.tell(), shape))
    return np.lib.format.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)
