"""An operator that acts on flat vectors: a matrix, or an object with ``matvec`` and ``rmatvec``."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops._linear import LinearMap, with_adjoint
from ..ops._transforms import exact_product


def is_matrix(operator: Any) -> bool:
    """SciPy's and PyLops's objects are known by what they offer, so neither is imported."""
    if callable(getattr(operator, "A", None)) and hasattr(operator, "A_adjoint"):
        return False
    is_foreign = hasattr(operator, "tocoo") or hasattr(operator, "rmatvec")
    return isinstance(operator, (Tensor, np.ndarray)) or (is_foreign and hasattr(operator, "shape"))


def _products(matrix: Any, like: Tensor) -> tuple[LinearMap, LinearMap]:
    """The products of a matrix, and of its adjoint, with each row of a table."""
    if hasattr(matrix, "rmatvec"):

        def by_rows(product: Any) -> LinearMap:
            def run(x: Tensor) -> Tensor:
                rows = [np.ravel(product(row)) for row in x.detach().resolve_conj().cpu().numpy()]
                found = torch.from_numpy(np.stack(rows))
                return found.to(x.device, like.dtype if found.is_complex() else like.real.dtype)

            return run

        return with_adjoint(by_rows(matrix.matvec), by_rows(matrix.rmatvec))
    with warnings.catch_warnings(action="ignore"):  # That sparse tensors are in beta.
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            places = torch.from_numpy(np.stack((entries.row, entries.col)))
            matrix = torch.sparse_coo_tensor(places, entries.data, entries.shape)
        if not isinstance(matrix, Tensor):
            matrix = torch.from_numpy(np.require(matrix, None, ["C", "W", "E"]))
        if matrix.layout == torch.strided:
            dense = matrix.to(like)
            return lambda x: exact_product(x, dense.T), lambda r: exact_product(r, dense.conj())
        ahead = matrix.to_sparse_coo().to(like).coalesce()
        back = ahead.t().conj_physical()
        if not ahead.requires_grad:  # This layout is far quicker, but passes no gradient.
            ahead, back = ahead.to_sparse_csr(), back.to_sparse_csr()
    pair = lambda x: torch.sparse.mm(ahead, x.T).T, lambda r: torch.sparse.mm(back, r.T).T
    return pair if ahead.requires_grad else with_adjoint(*pair)


def _is_complex(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.is_complex()
    return np.dtype(getattr(matrix, "dtype", float)).kind == "c"


def matrix_operator(
    y: Tensor, matrix: Any, shape: tuple[int, ...] | None, dims: int
) -> tuple[Tensor, tuple[LinearMap, LinearMap], int]:
    """The data with a batch's axis, the matrix as a pair of maps, and the result's number of axes.

    The last axes of ``y`` hold one value for each row of the matrix. Any before those count the
    images, and then the channels. Images are flattened row by row.
    """
    if len(matrix.shape) != 2:
        raise TypeError(
            f"operator is a {type(matrix).__name__} of shape {tuple(matrix.shape)}, but a matrix "
            "has two axes; give a mask as missing=, or a blur as kernel="
        )
    (rows, columns), own = map(int, matrix.shape), tuple(getattr(matrix, "dims", ()))
    if shape is None and len(own) == dims + 1 and own[-1] <= 4 < own[0]:
        raise ValueError(
            f"the operator has dims={own}, with its channels last; make it for channels first, "
            f"{(own[-1], *own[:-1])}, or give shape= if that is what is meant"
        )
    if (shape := shape or (own if len(own) >= dims else None)) is None:
        raise TypeError(f"operator is a matrix of {columns} columns; give the image's shape=")
    if math.prod(shape) != columns:
        raise ValueError(
            f"shape={shape} has {math.prod(shape)} pixels, but the matrix has {columns} columns"
        )
    splits = [k for k in range(min(y.ndim, dims + 3 - len(shape))) if y.shape[k:].numel() == rows]
    if not splits:
        raise ValueError(
            f"the input has shape {tuple(y.shape)}, but the matrix has {rows} rows; its last axes "
            "must hold that many values, after any for the batch and the channels"
        )
    is_single = splits[-1] == 0
    y = y.to(torch.promote_types(y.dtype, torch.complex64)) if _is_complex(matrix) else y
    y = y[None] if is_single else y
    image = (-1, y.shape[1:].numel() // rows * math.prod(shape[:-dims]), *shape[-dims:])
    ahead, back = _products(matrix, y)
    pair = (
        lambda u: ahead(u.reshape(-1, columns).to(y.dtype)).reshape(-1, *y.shape[1:]),
        lambda r: back(r.reshape(-1, rows)).reshape(image),
    )
    return y, pair, len(shape) if is_single else dims + 2
