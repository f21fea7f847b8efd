"""Telling a device that is full from one that is gone, in the words of each library."""

import re

import torch

_FULL = (
    "out of memory|insufficient memory|failed to allocate|bad_alloc|bad allocation"
    "|can't allocate|not enough memory|paging file is too small"  # The CPU, on Unix and Windows.
    "|alloc_failed|allocation_failed"  # cuFFT, cuBLAS, cuDNN and cuSOLVER.
    "|cufft_internal_error"  # What cuFFT says when a plan's workspace does not fit.
    "|cublas_status_not_initialized"  # Likewise cuBLAS, of its handle.
    "|unable to find (a valid cudnn algorithm|an engine)"
    "|invalid buffer size"  # MPS.
)
_GONE = (
    "illegal (memory access|instruction)|device-side assert|launch (failure|timed out)"
    "|misaligned address|ecc error|busy or unavailable|no cuda-capable device|no kernel image"
    "|driver (shutting down|version is insufficient)|cuda (error: )?unknown error"
    "|gpu is lost|fallen off the bus|(cublas|cudnn)_status_execution_failed"
)


def _says(error: BaseException, pattern: str) -> bool:
    return isinstance(error, RuntimeError) and bool(re.search(pattern, str(error).lower()))


def out_of_memory(error: BaseException) -> bool:
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or _says(error, _FULL)


def device_lost(error: BaseException) -> bool:
    """After such an error, nothing more will run on the device in this process."""
    return _says(error, _GONE) and not out_of_memory(error)
