"""Users' arrays, NumPy or torch, on their way in and out."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any
"""A NumPy array or a torch tensor."""
SINGLE = ("float16", "bfloat16", "float32", "complex32", "complex64")


def accept(name: str, value: Any, shape: str, axes: int, batched: bool = True) -> Array:
    """Check that `value` is numeric, finite and has the `axes` that `shape` describes."""
    return check_finite(name, as_array(name, value, shape, axes, batched))


def as_array(name: str, value: Any, shape: str, axes: int, batched: bool = True) -> Array:
    """`accept` without a look at the values, which can take long."""
    array: Array
    if isinstance(value, Tensor):
        if value.device.type == "mps":
            raise ValueError(
                f"{name} is on Apple's MPS, which lacks double precision; give {name}.cpu()."
            )
        array = value.detach() if value.layout == torch.strided else value.detach().to_dense()
    elif np.ma.is_masked(value):
        remedy = "give Y.data and observed=~Y.mask" if name == "Y" else "fill them"
        raise ValueError(f"{name} has masked entries, which would be read as values; {remedy}.")
    else:
        try:
            array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        except ValueError:
            raise ValueError(f"{name} is ragged; it must have shape {shape}.") from None
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} must be a numeric array, not {array.dtype}.")
    if array.ndim < axes or (array.ndim > axes and not batched):
        raise ValueError(
            f"{name} must have shape {shape}, not {tuple(array.shape)}; keep axes of length 1."
        )
    if 0 in array.shape:
        raise ValueError(f"{name} is empty: its shape is {tuple(array.shape)}.")
    return array


def check_finite(name: str, array: Array) -> Array:
    if bad := _count_non_finite(array):
        remedy = "remove or repair them" + ", or hide them with observed=" * (name == "Y")
        raise ValueError(f"{name} has {bad} non-finite values (NaN or Inf); {remedy}.")
    return array


def _count_non_finite(array: Array) -> int:
    if isinstance(array, Tensor):
        # A sum is much faster and takes no memory. It is finite unless a value is not, or is huge.
        return 0 if array.sum().isfinite() else int((~array.isfinite()).sum())
    with np.errstate(all="ignore"):
        return 0 if np.isfinite(array.sum()) else int((~np.isfinite(array)).sum())


def hide(array: Array, mask: Array) -> Array:
    """With zeros where `mask` is false."""
    if isinstance(array, Tensor):
        return torch.where(torch.as_tensor(mask).to(array.device), array, 0)
    mask = mask.cpu().numpy() if isinstance(mask, Tensor) else mask
    return np.where(mask, array, array.dtype.type(0))


def collapsed(array: Array, kept: int, drop: bool = True) -> Array:
    """With length 1 on each axis before the last `kept` along which nothing changes.

    With `drop`, such axes at the front are left out.
    """
    for axis in range(array.ndim - kept):
        first = array[(*[slice(None)] * axis, slice(1))]
        array = first if array.shape[axis] == 1 or (array == first).all() else array
    while drop and array.ndim > kept and len(array) == 1:
        array = array[0]
    return array


@functools.cache
def _precision(dtype: Any) -> torch.dtype:
    name = dtype.name if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")
    return torch.complex64 if name in SINGLE else torch.complex128


def precision_of(array: Array) -> torch.dtype:
    return _precision(array.dtype)


def device_of(array: Array) -> torch.device:
    return array.device if isinstance(array, Tensor) else torch.device("cpu")


def to_tensor(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Contiguous and complex. It may share the user's memory, so never write to it."""
    if not isinstance(array, Tensor):
        target = np.complex64 if dtype == torch.complex64 else np.complex128
        array = np.require(array, target, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
        # NumPy calls an axis of length 1 contiguous even with a negative stride; torch refuses it.
        array = torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    return array.to(device, dtype).resolve_conj().contiguous()


def to_kind(tensor: Tensor, like: Array) -> Array:
    """A result in the kind of `like`. NumPy results without axes become scalars."""
    return tensor if isinstance(like, Tensor) else tensor.resolve_conj().cpu().numpy()[()]


def broadcast(name: str, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    try:
        return tensor.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} must have shape {shape}, not {tuple(tensor.shape)}.") from None


def accept_channels(G: Any, H: Any, noise_variance: Any) -> tuple[Tensor, Tensor, Tensor]:
    """G (..., M, N), H (..., N, K) and σ² (...) in double precision, with one batch shape."""
    G, H = accept("G", G, "(..., M, N)", 2), accept("H", H, "(..., N, K)", 2)
    if G.shape[-1] != H.shape[-2] or G.shape[:-2] != H.shape[:-2]:
        raise ValueError(
            f"G must be (..., M, N) and H (..., N, K), not {tuple(G.shape)} and {tuple(H.shape)}."
        )
    noise = accept("noise_variance", noise_variance, "(...)", 0)
    G, H, noise = (to_tensor(part, torch.complex128, device_of(G)) for part in (G, H, noise))
    if (noise.real < 0).any() or noise.imag.any():
        raise ValueError("noise_variance must be real and not negative (a power, not in dB).")
    return G, H, broadcast("noise_variance", noise.real, tuple(G.shape[:-2]))
