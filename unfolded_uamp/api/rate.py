"""`best_phases` and `sum_rate` for users' arrays."""

import torch
from torch import Tensor

from unfolded_uamp.api.arrays import Array, accept, accept_channels, broadcast, to_kind, to_tensor
from unfolded_uamp.system import rate
from unfolded_uamp.system.validation import check_count


def _over_noise(
    G: Array, H: Array, noise_variance: Array, direct: Array | None
) -> tuple[Tensor, Tensor, Tensor]:
    g, h, noise = accept_channels(G, H, noise_variance)
    if not (noise > 0).all():
        raise ValueError("A rate needs a noise_variance above 0.")
    shape = (*g.shape[:-1], h.shape[-1])
    d = g.new_zeros(shape)
    if direct is not None:
        d = to_tensor(accept("direct", direct, "(..., M, K)", 2), g.dtype, g.device)
    gain = noise.rsqrt()[..., None, None]
    return g * gain, h, broadcast("direct", d, shape) * gain


def sum_rate(
    G: Array, H: Array, phases: Array, noise_variance: Array, *, direct: Array | None = None
) -> Array:
    """The uplink sum rate (...) in bit/s/Hz, for reflection coefficients `phases` (..., N).

    Each user sends at unit power, and the base station decodes them jointly.
    """
    g, h, d = _over_noise(G, H, noise_variance, direct)
    theta = to_tensor(accept("phases", phases, "(..., N)", 1), torch.complex128, g.device)
    return to_kind(rate.sum_rate(g, h, d, broadcast("phases", theta, tuple(h.shape[:-1]))), G)


def best_phases(
    G: Array,
    H: Array,
    noise_variance: Array,
    *,
    direct: Array | None = None,
    bits: int | None = None,
) -> Array:
    """Unit-modulus reflection coefficients (..., N) at a local maximum of `sum_rate`.

    With `bits`, each is one of 2**bits evenly spaced phases.
    """
    if bits is not None:
        check_count("bits", bits)
    return to_kind(rate.best_phases(*_over_noise(G, H, noise_variance, direct), bits), G)
