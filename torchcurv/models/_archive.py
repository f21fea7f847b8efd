"""Versioned safetensors files: tensors and a JSON header, with no pickled code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from .._atomic import atomic_file

VERSIONS = {"weights": 1, "checkpoint": 1}


def write_archive(path: Path, kind: str, tensors: Mapping[str, Tensor], **header: Any) -> None:
    from safetensors.torch import save

    text = json.dumps({"format": kind, "version": VERSIONS[kind], **header})
    payload = save(
        {k: v.detach().cpu().contiguous() for k, v in tensors.items()}, {"torchcurv": text}
    )
    with atomic_file(path) as file:
        file.write(payload)


def read_archive(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["torchcurv"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        kind, version = header["format"], int(header["version"])
        newest = VERSIONS[kind]
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a safetensors file from `torchcurv train` ({error})"
        ) from error
    if version > newest:
        raise ValueError(
            f"{path} has {kind} format version {version}, and this release reads up to {newest}; "
            "upgrade torchcurv"
        )
    return tensors, header
