"""Numbers that each trial has one of, such as a noise variance.

In a batch, or under autograd, they are tensors of shape (B, 1, 1). For a single capture on the CPU
they are Python floats, because an operation on even a one-entry tensor takes microseconds. The
layers are written once for both.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from unfolded_uamp.system.tensors import real_inner

Scalar: TypeAlias = Tensor | float
"""One number per trial. `per_trial` alone decides which of the two it is."""


def as_floats(batch: Tensor) -> bool:
    plain = not (torch.is_grad_enabled() or torch.compiler.is_compiling())
    return plain and batch.shape[0] == 1 and batch.is_cpu


def per_trial(values: Tensor) -> Scalar:
    """From a tensor with one entry per trial."""
    return values.item() if as_floats(values) else values.view(-1, 1, 1)


def inner(a: Tensor, b: Tensor) -> Scalar:
    """Re Σ a* b over all axes but the batch, for complex tensors of one shape."""
    if as_floats(a):
        return float(torch.vdot(a.reshape(-1), b.reshape(-1)).item().real)
    return real_inner(a, b, a.ndim - 1).view(-1, 1, 1)


def total_energy(z: Tensor) -> Scalar:
    return inner(z, z)


def as_columns(values: Sequence[Scalar], like: Tensor) -> Tensor:
    """(B, len(values)), with the batch, dtype and device of the real tensor `like`."""
    B = like.shape[0]
    if B == 1 and not any(isinstance(value, Tensor) for value in values):
        return like.new_tensor([values])
    columns = (v.view(B) if isinstance(v, Tensor) else like.new_full((B,), v) for v in values)
    return torch.stack(list(columns), dim=1)


def any_trial(flags: Scalar) -> bool:
    return bool(flags.any() if isinstance(flags, Tensor) else flags)


def at_least(x: Scalar, low: Scalar) -> Scalar:
    if isinstance(x, Tensor):
        return x.clamp_min(low)
    return low.clamp_min(x) if isinstance(low, Tensor) else max(x, low)


def at_most(x: Scalar, high: Scalar) -> Scalar:
    if isinstance(x, Tensor):
        return x.clamp_max(high)
    return high.clamp_max(x) if isinstance(high, Tensor) else min(x, high)


def log(x: Scalar) -> Scalar:
    return x.log() if isinstance(x, Tensor) else math.log(x) if x > 0 else -math.inf


def detach(x: Scalar) -> Scalar:
    return x.detach() if isinstance(x, Tensor) else x
