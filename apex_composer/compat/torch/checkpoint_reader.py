"""Reading torch's distributed checkpoints without running code from them.

torch reads the tensors with `weights_only`, but their list, `.metadata`, with a plain `pickle.load`. It also
unpickles any entry that the list calls bytes. Two of the names that every list holds are private.
"""

import pickle
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch.distributed.checkpoint import FileSystemReader, Metadata, filesystem, metadata

_CLASSES = (
    metadata.Metadata,
    metadata.TensorStorageMetadata,
    metadata.TensorProperties,
    metadata.ChunkStorageMetadata,
    metadata.MetadataIndex,
    metadata.StorageMeta,
    metadata._MEM_FORMAT_ENCODING,
    filesystem._StorageInfo,
    torch.Size,
)
_ALLOWED: dict[tuple[str, str], Any] = {
    **{(each.__module__, each.__name__): each for each in _CLASSES},
    **{("torch", name): each for name, each in vars(torch).items() if isinstance(each, torch.dtype)},
    ("torch.serialization", "_get_layout"): {"torch.strided": torch.strided}.get,
    ("pathlib", "PosixPath"): PurePosixPath,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(f"it names {module}.{name}, which no checkpoint of tensors needs")
        return _ALLOWED[module, name]


class SafeReader(FileSystemReader):
    """A reader that refuses a list with anything but tensors in its own folder."""

    def read_metadata(self, *arguments: Any, **options: Any) -> Metadata:
        with Path(self.path, ".metadata").open("rb") as file:
            found = _Unpickler(file).load()
        entries = found.state_dict_metadata.values()
        if any(type(each) is not metadata.TensorStorageMetadata for each in entries):
            raise pickle.UnpicklingError("it lists something that is not a tensor")
        if any("/" in each.relative_path for each in found.storage_data.values()):
            raise pickle.UnpicklingError("it points to a file in another folder")
        return found
