"""One file per model: its data, settings and hyperparameters. Opening it runs no code."""

import os
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.files import replacing
from torch_muygps.derivatives.model import DerivativeGP
from torch_muygps.errors import InputError, ModelFileError
from torch_muygps.models.classifier import LocalMuyGPClassifier
from torch_muygps.models.cokriging import CoKrigingGP
from torch_muygps.models.exact import ExactMaternGP
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.version import __version__

FORMAT_VERSION = 3
_FORMAT = "torch_muygps"
_MODELS: dict[str, Any] = {
    "LocalMuyGP": LocalMuyGP,
    "LocalMuyGPClassifier": LocalMuyGPClassifier,
    "CoKrigingGP": CoKrigingGP,
    "ExactMaternGP": ExactMaternGP,
    "DerivativeGP": DerivativeGP,
}
"""Each class under the name that stands for it in a file."""
_READ_SIZE = 2**22


def save(model: Any, path: str | os.PathLike[str], metadata: Mapping[str, Any] | None = None) -> None:
    """Write ``model``, with its training data, to one file. An existing file survives a failed write.

    Args:
        model: Any of this package's models.
        path: The file to write.
        metadata: Notes to keep with it: text, numbers, None and tensors, in lists and dicts.

    Raises:
        InputError: If part of the model could not be restored without running code from the file.
    """
    if metadata is not None and not isinstance(metadata, Mapping):
        raise InputError(f"metadata must be a dict, not {type(metadata).__name__}.")
    contents = pack(model) | {"metadata": _plain(metadata or {}, "metadata")}
    with replacing(_checked_path(path)) as draft, draft.open("wb") as file:
        torch.save(contents, file)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that ``save`` wrote. It is on the CPU, in evaluation mode.

    Raises:
        ModelFileError: If the file is damaged, is not a model, or comes from a newer version.
    """
    return load_with_metadata(path)[0]


def load_with_metadata(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """Read a model and the ``metadata`` that was saved with it. See ``load``."""
    name = _checked_path(path)
    with open(name, "rb") as file:
        _check_archive(file, name)
        file.seek(0)
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except pickle.UnpicklingError:
            # Torch's own message recommends an unsafe way to load it.
            raise ModelFileError(
                f"{name} is not a torch_muygps model file: it holds Python objects, which were not loaded."
            ) from None
        except (RuntimeError, ValueError, EOFError, LookupError) as error:
            raise ModelFileError(f"{name} is not a torch_muygps model file, or is damaged.") from error
    model, metadata = unpack(contents, name), contents.get("metadata")
    return model, metadata if isinstance(metadata, dict) else {}


def pack(model: Any) -> dict[str, Any]:
    """Describe ``model`` in tensors and plain values, under the format's name and version."""
    kind = next((name for name, known in _MODELS.items() if type(model) is known), None)
    if kind is None:
        raise InputError(
            f"model must be one of {', '.join(_MODELS)}, not {type(model).__name__}: a file cannot bring "
            "a class with it. Store model.state_dict() and load it into a model that your code builds."
        )
    if isinstance(model, ExactMaternGP | DerivativeGP) and any(gpytorch.Module.named_priors(model)):
        raise InputError(
            f"model has a prior, which a saved {kind} would lose. Store model.state_dict() and load it into "
            "a model that your code builds."
        )
    return {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "model": kind,
        "record": _plain(model.to_record(), "model"),
    }


def unpack(contents: Any, name: str) -> Any:
    """Rebuild the model that ``pack`` described. ``name`` says where the description comes from."""
    if not isinstance(contents, dict) or not _is(contents.get("format"), _FORMAT):
        raise ModelFileError(f"{name} is not a torch_muygps model file. Such a file is written by save().")
    version, kind = contents.get("format_version"), contents.get("model")
    if type(version) is not int or version < 1:
        raise ModelFileError(f"{name} is damaged: it has no valid format version.")
    if version > FORMAT_VERSION or not any(_is(kind, known) for known in _MODELS):
        raise ModelFileError(
            f"{name} was written by a newer torch_muygps ({contents.get('package_version')}): it holds a "
            f"{kind} in format version {version}, and this one reads up to {FORMAT_VERSION}. "
            "Upgrade torch_muygps."
        )
    try:
        return _MODELS[str(kind)].from_record(contents["record"])
    except MemoryError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ModelFileError(f"{name} does not hold a whole {kind}: {error}") from error


def _is(value: Any, text: str) -> bool:
    return isinstance(value, str) and value == text


def _checked_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {type(path).__name__}.")
    return os.fspath(path)


def _check_archive(file: BinaryIO, name: str) -> None:
    """Verify the checksums, which ``torch.load`` ignores."""
    if file.read(2) != b"PK":
        empty = " It is empty." if file.tell() == 0 else ""
        raise ModelFileError(f"{name} is not a torch_muygps model file.{empty}")
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if any(member.filename.endswith("constants.pkl") for member in members):
                raise ModelFileError(f"{name} is not a torch_muygps model file, but TorchScript.")
            for member in members:
                if member.CRC:  # Zero where the writer had checksums turned off.
                    with archive.open(member) as stream:
                        while stream.read(_READ_SIZE):
                            pass
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise ModelFileError(f"{name} is truncated or damaged ({error}).") from error


def _plain(value: Any, name: str) -> Any:
    """Return ``value`` in the types that ``weights_only=True`` reads back, or raise."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        # A view would take the whole of its base into the file.
        is_part = tensor.untyped_storage().nbytes() > tensor.numel() * tensor.element_size()
        return tensor.clone() if is_part else tensor
    if isinstance(value, Mapping):
        return {_plain(key, name): _plain(item, f"{name}[{key!r}]") for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_plain(item, name) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    raise InputError(
        f"{name} holds a {type(value).__name__}, which a model file cannot. "
        "Use text, numbers, None and tensors, in lists and dicts."
    )
