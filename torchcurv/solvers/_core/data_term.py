"""The linear map from an image to its data: a mask, a blur, a user's operator, or the identity."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.checks import as_batch, check_float
from ...ops._linear import Blur, LinearMap
from ...ops._pointwise import guarded, spatial, total
from .energies import drop_missing, fill_missing
from .problem import Problem, check_mask


class Layout(NamedTuple):
    """The form in which a caller gets the result."""

    ndim: int
    dtype: torch.dtype

    def restore(self, u: Tensor) -> Tensor:
        u = _joined(u) if self.dtype.is_complex else u
        return u.reshape(u.shape[u.ndim - self.ndim :]).to(self.dtype)


def _split(z: Tensor) -> Tensor:
    """A complex batch as twice the channels."""
    return torch.cat((z.real, z.imag), 1) if z.is_complex() else z


def _joined(u: Tensor) -> Tensor:
    return torch.complex(*u.chunk(2, 1))


def _operator_argument(operator: Any) -> tuple[LinearMap, LinearMap]:
    if hasattr(operator, "A") and hasattr(operator, "A_adjoint"):
        return operator.A, operator.A_adjoint
    if isinstance(operator, (tuple, list)) and len(operator) == 2 and all(map(callable, operator)):
        return operator[0], operator[1]
    raise TypeError(
        f"operator is a {type(operator).__name__}; give a pair of functions (forward, adjoint), "
        "or an object with the methods A and A_adjoint"
    )


def _back_projection(y: Tensor, forward: LinearMap, adjoint: LinearMap, ndim: int) -> Tensor:
    back = adjoint(y)
    if back.ndim != ndim or back.shape[0] != y.shape[0]:
        raise ValueError(
            f"the operator's adjoint maps shape {tuple(y.shape)} to {tuple(back.shape)}; it must "
            f"give a batch of {y.shape[0]} with {ndim} axes"
        )
    if (seen := forward(back)).shape != y.shape:
        raise ValueError(
            f"operator maps shape {tuple(back.shape)} to {tuple(seen.shape)}, but the "
            f"input has shape {tuple(y.shape)}; give a map and its own adjoint"
        )
    return back


def measurements(data: Tensor, extras: dict[str, Any], dims: int) -> tuple[Tensor, Tensor, Layout]:
    """Bring an operator's data, of any shape and perhaps complex, into the form of a real batch.

    Returns that, a tensor like the image, and the result's layout. The operator and the mask in
    ``extras`` are replaced by ones that suit this form.
    """
    if "kernel" in extras:
        raise ValueError("kernel and operator were both given; put the blur inside the operator")
    forward, adjoint = _operator_argument(extras["operator"])
    check_float(data.real if isinstance(data, Tensor) else data, "input")
    y, ndim = data.to(torch.promote_types(data.dtype, torch.float32)), dims + 2
    missing = extras.get("missing")
    if missing is not None:
        check_mask(missing)
        missing = missing.to(y.device)
        sizes = zip(missing.shape[::-1], y.shape[::-1], strict=False)
        if any(n != 1 and n != m for n, m in sizes) or missing.shape[: -y.ndim].numel() > 1:
            raise ValueError(
                f"missing has shape {tuple(missing.shape)}; it must broadcast to the data's, "
                f"{tuple(y.shape)}"
            )
        y = y.masked_fill(missing.reshape(missing.shape[-y.ndim :]), 0)
    try:
        back = _back_projection(y, forward, adjoint, ndim)
    except (ValueError, RuntimeError, IndexError) as as_given:
        if y.ndim >= dims + 2:
            raise
        # With fewer axes than a batch of images, it may be the data of a single image.
        y, ndim = y[(None,) * (dims + 2 - y.ndim)], max(dims, y.ndim)
        try:
            back = _back_projection(y, forward, adjoint, dims + 2)
        except (ValueError, RuntimeError, IndexError) as error:
            raise error from as_given
    shape, complex_data, complex_image = y.shape, y.is_complex(), back.is_complex()

    def packed(z: Tensor) -> Tensor:
        return _split(z.reshape(shape[0], 1, *(1,) * (dims - 1), shape[1:].numel()))

    def observe(u: Tensor) -> Tensor:
        return packed(forward(_joined(u) if complex_image else u).to(y.dtype))

    def project(r: Tensor) -> Tensor:
        return _split(adjoint((_joined(r) if complex_data else r).reshape(shape)))

    extras["operator"] = observe, project
    if missing is not None:
        extras["missing"] = packed(missing.expand(shape))
    dtype = back.dtype if complex_image else data.real.dtype
    domain = as_batch(_split(back), "the adjoint's result", dims)
    return packed(y).contiguous(), domain, Layout(ndim, dtype)


class Observation:
    """K, with its adjoint, a first guess at u, and the size of the diagonal of ``KᵀK``."""

    def __init__(self, problem: Problem) -> None:
        f, self._missing = problem.f, problem["missing"]
        self._maps: tuple[LinearMap, LinearMap] | None = problem["operator"]
        self.blur = None
        if self._maps is not None:
            back = problem.domain
            seen = self(back)
            gain = guarded(total(seen * seen)) / guarded(total(back * back))
            self.guess, self.diagonal = back / gain, gain
            return
        self.guess = fill_missing(f, self._missing)
        if problem["kernel"] is None:
            known = f.new_ones((1,) * f.ndim)
            self.diagonal = known if self._missing is None else known * ~self._missing
        else:
            self.blur = Blur(problem["kernel"], f, problem.boundary)
            self._maps = self.blur, self.blur.adjoint
            self.diagonal = self.blur.kernel.square().sum(spatial(f), keepdim=True)

    @property
    def is_identity(self) -> bool:
        """But for the mask."""
        return self._maps is None

    def unmasked(self, u: Tensor) -> Tensor:
        return u if self._maps is None else self._maps[0](u)

    def __call__(self, u: Tensor) -> Tensor:
        return drop_missing(self.unmasked(u), self._missing)

    def adjoint(self, r: Tensor) -> Tensor:
        """Of :meth:`unmasked`, and so of the whole for data that is zero under the mask."""
        return r if self._maps is None else self._maps[1](r)
