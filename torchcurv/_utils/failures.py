"""Telling a device that is full from one that is gone, in the words of each library."""

import torch

_FULL = (
    "out of memory",
    "can't allocate",  # The CPU allocator, on Linux and macOS,
    "not enough memory",  # and on Windows.
    "bad allocation",
    "bad_alloc",
    "alloc_failed",  # cuFFT, cuBLAS, cuDNN and cuSOLVER.
    "allocation_failed",
    "cufft_internal_error",  # What cuFFT says when a plan's workspace does not fit.
    "cublas_status_not_initialized",  # Likewise cuBLAS, of its handle.
    "unable to find a valid cudnn algorithm",
    "unable to find an engine",
    "invalid buffer size",  # MPS.
    "insufficient memory",
    "failed to allocate",
    "paging file is too small",
)
_GONE = (
    "illegal memory access",
    "illegal instruction",
    "device-side assert",
    "launch failure",
    "launch timed out",
    "misaligned address",
    "ecc error",
    "busy or unavailable",
    "no cuda-capable device",
    "no kernel image",
    "driver shutting down",
    "driver version is insufficient",
    "cuda error: unknown error",
    "cuda unknown error",
    "gpu is lost",
    "fallen off the bus",
    "cublas_status_execution_failed",
    "cudnn_status_execution_failed",
)


def _says(error: BaseException, phrases: tuple[str, ...]) -> bool:
    return isinstance(error, RuntimeError) and any(p in str(error).lower() for p in phrases)


def out_of_memory(error: BaseException) -> bool:
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or _says(error, _FULL)


def device_lost(error: BaseException) -> bool:
    """After such an error, nothing more will run on the device in this process."""
    if out_of_memory(error):
        return False
    return isinstance(error, torch.AcceleratorError) or _says(error, _GONE)
