"""`best_phases` and `sum_rate` for users' arrays."""

import torch
from torch import Tensor

from unfolded_uamp.api.arrays import Array, accept, accept_channels, broadcast, to_kind, to_tensor
from unfolded_uamp.system import rate
from unfolded_uamp.system.limits import check_limit
from unfolded_uamp.system.validation import check_choice, check_count


def _over_noise(
    G: Array, H: Array, noise_variance: Array, direct: Array | None, wideband: bool
) -> tuple[Tensor, Tensor, Tensor]:
    check_choice("wideband", wideband, (True, False))
    if wideband:  # an estimate has one noise variance for all its subcarriers
        axes = accept("With wideband, G", G, "(..., F, M, N)", 3).ndim
        noise_variance = accept("noise_variance", noise_variance, "(...)", 0)
        noise_variance = (
            noise_variance[..., None] if noise_variance.ndim < axes - 2 else noise_variance
        )
    g, h, noise = accept_channels(G, H, noise_variance)
    check_limit("K", h.shape[-1])
    if not (noise > 0).all():
        raise ValueError("A rate needs a noise_variance above 0.")
    shape = (*g.shape[:-1], h.shape[-1])
    d = g.new_zeros(shape)
    if direct is not None:
        d = to_tensor(accept("direct", direct, "(..., M, K)", 2), g.dtype, g.device)
    gain = noise.rsqrt()[..., None, None]
    return g * gain, h, broadcast("direct", d, shape) * gain


def sum_rate(
    G: Array,
    H: Array,
    phases: Array,
    noise_variance: Array,
    *,
    direct: Array | None = None,
    wideband: bool = False,
) -> Array:
    """The uplink sum rate (...) in bit/s/Hz, for reflection coefficients `phases` (..., N).

    Each user sends at unit power, and the base station decodes them jointly. With `wideband`,
    G and H have an axis F before their last two, and the rate is the mean over it.
    """
    g, h, d = _over_noise(G, H, noise_variance, direct, wideband)
    theta = to_tensor(accept("phases", phases, "(..., N)", 1), torch.complex128, g.device)
    theta = broadcast("phases", theta, (*h.shape[: -2 - wideband], h.shape[-2]))
    if wideband:
        return to_kind(rate.sum_rate(g, h, d, theta.unsqueeze(-2)).mean(-1), G)
    return to_kind(rate.sum_rate(g, h, d, theta), G)


def best_phases(
    G: Array,
    H: Array,
    noise_variance: Array,
    *,
    direct: Array | None = None,
    bits: int | None = None,
    wideband: bool = False,
) -> Array:
    """Unit-modulus reflection coefficients (..., N) at a local maximum of `sum_rate`.

    With `bits`, each is one of 2**bits evenly spaced phases. With `wideband`, one set serves all
    the subcarriers of G (..., F, M, N) and H (..., F, N, K).
    """
    if bits is not None:
        check_count("bits", bits)
        check_limit("bits", bits)
    channels = _over_noise(G, H, noise_variance, direct, wideband)
    return to_kind((rate.best_band_phases if wideband else rate.best_phases)(*channels, bits), G)
