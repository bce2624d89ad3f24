"""What a phase matrix or a capture leaves in doubt, in words."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_uamp.network.problem import Pilots
from unfolded_uamp.solver.diagnose.causes import Cause
from unfolded_uamp.system.metrics import decibels
from unfolded_uamp.system.signal import unknowns
from unfolded_uamp.system.tensors import TINY, abs2, fixed_normal

SAME_PATTERN = 1 - 1e-5
LISTED = 6
POOR_NMSE = 10**-0.75
"""An expected NMSE above -7.5 dB is warned of. Below it, a true one above -3 dB is rare."""
SETTLED_ENOUGH = 0.1
"""The expected NMSE counts what a run has left undone, so below -10 dB that needs no warning."""
CAUSES = {
    Cause.STALE_G: "does not fit the known G, which is stale (or the capture holds no signal); "
    "estimate G again, with shared_G=True or more configurations.",
    Cause.CONJUGATED: "fits the complex conjugate of Phi far better than Phi, so its estimate is "
    "useless. Check the sign of the phases, and that Phi was not transposed with a conjugate.",
    Cause.TRANSPOSED: "fits the transpose of Phi far better than Phi, so its estimate is useless. "
    "Phi may be transposed: it must be (L, N), with one row for each configuration (--layout).",
    Cause.SLOT_OFF: "seems to be one slot off from Phi, so its estimate is useless. Check that "
    "block l of Y was recorded while the surface held row l of Phi.",
    Cause.DIRECT_LINK: "has a part that no configuration changes, most likely a direct link. "
    "Estimate it too, with direct_link=True (--direct-link).",
    Cause.UNEXPLAINED: "holds a signal that Phi does not explain, so its estimate is not to be "
    "trusted. Check that the rows of Phi are the configurations that were applied, in their order, "
    "that Y's axes are in the right order, and that nothing interferes. If users took turns, "
    "say so with observed=.",
    Cause.UNFIXED_SLOTS: "has too few samples for both the channels and the slots' gains, so its "
    "calibration may be wrong although it fits. Use more configurations, or more antennas "
    "or subcarriers that see other paths; or lock the oscillators, or use power_only=True.",
    Cause.GROUPS: "follows Phi, but not with one element behind each column: the columns look "
    "like groups of elements. Repeat each group's column for all of its elements and give the "
    "surface, or use method='ls', whose cascaded channel holds each group's sum.",
    Cause.BAND_ORDER: "is estimated better if the two halves of its band change places. Give the "
    "subcarriers in the other order: that of the FFT (numpy.fft.fftfreq), or a rising one.",
    Cause.SIDES_SWAPPED: "is estimated better if the surface's rows and columns change places. "
    "Give the surface in the other order: element n is row * columns + column.",
}
FAULTS = {
    Cause.SLOT_GAINS: "has a common phase, gain or delay that drifts or jumps between the slots",
    Cause.STATES: "shows that the surface's states do not have the values in Phi",
    Cause.ELEMENTS: "shows elements that are stuck, or that deviate from the others",
    Cause.BURSTS: "has a few slots that fit far worse than the others, as in bursts of noise",
    Cause.INTERFERER: "has noise from one direction, most likely an interferer",
}
"""The causes that `calibrate` cures."""
CALIBRATE = "calibrate=True (--calibrate)"
GROUPS = "if each column of Phi switches a group of elements, use method='ls'"


class EstimationWarning(UserWarning):
    """An estimate is poor, or the capture contradicts the model. docs/trust.md has the remedies."""


class Flaw(NamedTuple):
    """What some captures show before any fit."""

    captures: Tensor  # one flag for each
    text: str


class Tried(NamedTuple):
    """What a call already does, so that no advice repeats it."""

    pilots: Pilots
    M: int
    K: int
    own_method: bool
    own_limit: bool
    """Whether the user fixed the number of iterations."""
    surface: bool
    subcarriers: bool
    known_G: bool
    direct_link: bool
    calibrates: bool
    flaws: list[Flaw]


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
    if "likeness" in vars(pilots) and pilots.likeness.max() <= SAME_PATTERN:  # a run has shown it
        return pilots.exposure.new_zeros(0, dtype=torch.long)
    Phi, energies = pilots.Phi, pilots.exposure + TINY
    # Such patterns have the same power along any direction, so sorting makes them neighbours.
    order = (abs2(fixed_normal(pilots.L, 1, Phi).mT @ Phi)[0] / energies).argsort()
    Phi, energies = Phi.gather(1, order.expand_as(Phi)), energies[order]
    overlap = abs2(torch.linalg.vecdot(Phi[:, 1:], Phi[:, :-1], dim=0))
    same = overlap / energies[1:] / energies[:-1] > SAME_PATTERN
    return torch.cat([order[1:][same], order[:-1][same]]).unique() if same.any() else order[:0]


def off_doubts(off: Tensor) -> list[str]:
    if not off.any():
        return []
    return [
        f"Element {listing(off.nonzero()[:, 0])} is never on, so its channel cannot be "
        "identified and comes back as zero; switch it on in some configuration."
    ]


def twin_doubts(pilots: Pilots) -> list[str]:
    if not len(same := _same_patterns(pilots)):
        return []
    return [
        f"Elements {listing(same)} have the same pattern as another, up to a factor, so only "
        "their sum can be identified; give each element a pattern of its own."
    ]


def _count_doubts(tried: Tried) -> list[str]:
    pilots, M, K = tried.pilots, tried.M, tried.K
    N = pilots.N - pilots.hidden  # no number of configurations would show the others
    needed = N * K if tried.known_G else unknowns(N, M, K)
    observed = pilots.rank * M * K
    if observed == needed == pilots.L * M * K and not tried.surface:
        return [
            f"There are just as many observations as unknowns ({needed}), so the noise can hardly "
            "be told from the channel; add a few configurations."
        ]
    if observed >= needed:
        return []
    if 2 * len(_same_patterns(pilots)) > N:
        return [
            "Elements switch in groups, so single ones are ambiguous, however many configurations "
            "there are. With the surface, predict() holds on a link of few paths. On a rich one, "
            "give one column for each group, with method='ls'."
        ]
    advice = "so the result rests on the prior" if tried.surface else "so it cannot be identified"
    enough = math.ceil(needed / (M * K)) + tried.direct_link
    return [
        f"Too few observations: {observed} from {pilots.rank} independent configurations, for a "
        f"channel with {needed} unknowns, {advice}; use {enough} or more that differ."
    ]


def _remedies(tried: Tried, cut_short: bool) -> str:
    """What could improve a poor estimate, of the things that this call has not done."""
    remedies = ["Use more configurations, or more power"]
    if tried.own_method and not tried.surface:
        remedies.append("if the link has few paths, give the surface (surface=, --surface RxC)")
    if tried.own_method and not tried.subcarriers:
        remedies.append(
            "if it has several subcarriers, give them together (subcarriers=, --subcarriers)"
        )
    if not tried.calibrates:
        remedies.append(f"if the hardware may be at fault, use {CALIBRATE}")
    if tried.own_method and min(tried.M, tried.K) > 1 and tried.pilots.rank == tried.pilots.N:
        remedies.append(GROUPS)
    if not tried.own_method:
        remedies.append("try the default method")
    if cut_short:
        remedies.append("allow more iterations")
    return "; ".join(remedies) + "."


def _advice(tried: Tried) -> dict[Cause, str]:
    """What to say of each cause, with the options that the call has not used."""
    advice, pilots = dict(CAUSES), tried.pilots
    if tried.calibrates:
        return advice
    advice[Cause.UNEXPLAINED] += f" If the slots' phases or timing are not locked, use {CALIBRATE}."
    advice[Cause.DIRECT_LINK] += f" Stuck elements look the same; {CALIBRATE} finds both."
    # With no configuration to spare, nothing tells a fault from the rest of a group's channel.
    groups = f" Or, {GROUPS}." * (pilots.rank == pilots.N >= pilots.L - 1)
    cure = f"Learn that too, with {CALIBRATE}.{groups}"
    return advice | {kind: f"{text}. {cure}" for kind, text in FAULTS.items()}


def about(flags: Tensor, text: str) -> list[str]:
    if not flags.any():
        return []
    subject = "The capture" if len(flags) == 1 else f"Capture {listing(flags.nonzero()[:, 0])}"
    return [f"{subject} {text}"]


def outcome_doubts(
    tried: Tried,
    silent: Tensor,
    cause: Tensor,
    diverged: Tensor,
    converged: Tensor,
    expected: Tensor,
) -> list[str]:
    """The arguments hold one entry per capture. A capture is told the one thing that matters."""
    if tried.calibrates and cause.any():  # what is left of a fault only raises the expected error
        cause = cause.masked_fill(torch.isin(cause, cause.new_tensor(list(FAULTS))), Cause.NONE)
    poor, named = ~(expected <= POOR_NMSE), cause > 0
    unsettled = ~(converged | (expected < SETTLED_ENOUGH) | tried.own_limit)
    if not (tried.flaws or (poor | named | silent | diverged | unsettled).any()):
        return []
    doubts, flawed = [], torch.zeros_like(silent)
    for captures, text in tried.flaws:
        doubts += about(captures, text)
        flawed = flawed | captures.to(flawed.device)
    cause, named, diverged = cause * ~flawed, named | flawed, diverged & ~flawed
    doubts += _count_doubts(tried) if (poor & ~silent).any() else []
    doubts += about(silent, "is all zeros, so its channel comes back as zero.")
    for kind, text in _advice(tried).items():
        doubts += about((cause == kind) & ~diverged, text)
    doubts += about(
        diverged, "diverged, and its estimate is useless; use more configurations or the default."
    )
    rest = ~(silent | named | diverged)
    remedies = _remedies(tried, bool((rest & (poor | unsettled) & ~converged).any()))
    doubts += about(rest & unsettled & ~poor, f"did not converge. {remedies}")
    if (poor := rest & (expected > POOR_NMSE)).any():
        worst = "about" if poor.sum() == 1 else "up to"
        level = f"{worst} {decibels(float(expected[poor].max())):.0f} dB".replace("-0 ", "0 ")
        doubts += about(poor, f"has a poor estimate: expect an NMSE of {level}. {remedies}")
    return doubts
