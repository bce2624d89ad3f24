"""What a phase matrix or a capture leaves unidentifiable, in words."""

import math

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots
from unfolded_uamp.system.signal import unknowns
from unfolded_uamp.system.tensors import TINY, abs2, fixed_normal

SAME_PATTERN = 1 - 1e-5
LISTED = 6


class EstimationWarning(UserWarning):
    """Part of a channel cannot be identified, or a trial did not converge."""


def listing(indices: Tensor) -> str:
    """Indices in words, such as "0, 3 and 5 (counted from 0)"."""
    names = [str(index) for index in indices[:LISTED].tolist()]
    more = f" and {len(indices) - LISTED} more" if len(indices) > LISTED else ""
    return f"{', '.join(names)}{more} (counted from 0)"


def angle_doubts(Phi: Tensor) -> list[str]:
    """A real Φ is on/off or ±1, at some scale. Anything else is more likely a table of angles."""
    if Phi.imag.any():
        return []
    levels = Phi.real.abs()
    top = float(levels.max())
    one_level = bool(((levels == 0) | (levels > 0.999 * top)).all())
    if one_level and not any(abs(top / a - 1) < 2e-3 for a in (math.pi / 2, math.pi, 90, 180)):
        return []
    units = "degrees" if top > 2.001 * math.pi else "radians"
    return [
        f"Phi is real and looks like angles in {units}, but is taken as reflection coefficients; "
        f"if it holds angles, give exp(1j * radians), or --phi-units {units} on the command line."
    ]


def constant_doubts(constant: Tensor) -> list[str]:
    if not constant.any():
        return []
    return [
        f"The phase of element {listing(constant.nonzero()[:, 0])} never changes, so its path "
        "cannot be told from the direct link and is counted in it. Use the (N+1)-point DFT "
        "without its constant first column (phases=direct_dft), or random phases."
    ]


def _same_patterns(pilots: Pilots) -> Tensor:
    """Elements whose pattern is a multiple of another's, found without an N x N matrix."""
    patterns = pilots.Phi.mT * (pilots.exposure + TINY).rsqrt().unsqueeze(-1)
    # Such patterns have the same power along any direction, so sorting makes them neighbours.
    order = abs2(patterns @ fixed_normal(pilots.L, 1, patterns))[:, 0].argsort()
    patterns = patterns[order]
    same = abs2(torch.linalg.vecdot(patterns[1:], patterns[:-1])) > SAME_PATTERN
    return torch.cat([order[1:][same], order[:-1][same]]).unique() if same.any() else order[:0]


def pattern_doubts(pilots: Pilots, off: Tensor) -> list[str]:
    doubts = []
    if off.any():
        doubts.append(
            f"Element {listing(off.nonzero()[:, 0])} is never on, so its channel cannot be "
            "identified and comes back as zero; switch it on in some configuration."
        )
    if len(same := _same_patterns(pilots)):
        doubts.append(
            f"Elements {listing(same)} have the same pattern as another, up to a factor, so only "
            "their sum can be identified; give each element a pattern of its own."
        )
    return doubts


def count_doubts(pilots: Pilots, M: int, K: int, has_prior: bool) -> list[str]:
    needed, observed = unknowns(pilots.N, M, K), pilots.rank * M * K
    if observed == needed == pilots.L * M * K and not has_prior:
        return [
            f"There are just as many observations as unknowns ({needed}), so the noise cannot be "
            "identified and the result is plain least squares, which in strong noise is worse "
            "than zero; add a few configurations."
        ]
    if observed >= needed:
        return []
    advice = "so the result rests on the prior" if has_prior else "so it cannot be identified"
    return [
        f"Too few observations: {observed} from {pilots.rank} independent configurations, for a "
        f"channel with {needed} unknowns, {advice}; use {math.ceil(needed / (M * K))} or more."
    ]


def outcome_doubts(silent: Tensor, diverged: Tensor, unsettled: Tensor) -> list[str]:
    findings = (
        (silent, "is all zeros, so its channel comes back as zero."),
        (
            diverged,
            "diverged, and its estimate is useless; use more configurations or the default.",
        ),
        (
            unsettled,
            "did not converge; allow more iterations, use more configurations, or give the "
            "surface if the channel has few paths.",
        ),
    )
    return [
        f"The capture {text}"
        if len(flags) == 1
        else f"Capture {listing(flags.nonzero()[:, 0])} {text}"
        for flags, text in findings
        if flags.any()
    ]
