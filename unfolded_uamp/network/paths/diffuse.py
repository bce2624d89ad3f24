"""What the atoms leave of each channel, as a Gaussian field with a spectrum over angle and delay.

Its posterior mean is solved for among the observations, so no N x N matrix is formed.
"""

import math

import torch
from torch import Tensor, nn

from unfolded_uamp.network.paths.axes import OVERSAMPLING, Axes
from unfolded_uamp.network.paths.capture import (
    CHUNK,
    as_sounded,
    back_project_both,
    observe,
    observe_change,
)
from unfolded_uamp.network.paths.detect import cell_energy, group_scores
from unfolded_uamp.network.paths.state import (
    CONTEXT,
    PathState,
    Side,
    View,
    context,
    design_of,
    view,
)
from unfolded_uamp.network.steps import StepController
from unfolded_uamp.system.tensors import TINY, abs2, real_inner

MOST_STEPS = 24
"""For a white field the weights, the preconditioner, are nearly the inverse, and a few steps do. A
peaked spectrum needs more: until they converge, one field takes up what is the other's."""
NARROW, WIDE = 0.6, 2.0
"""Widths of the bump that an atom adds to the spectrum, in resolution cells."""
SHARPNESS = 0.1
"""A cell's variance grows by this share for each noise variance that its residual has."""
PARTS = 5


def _bumps(theta: Tensor, width: float, axes: Axes) -> tuple[Tensor, Tensor]:
    """About each atom, over the delays (B, Γ, P, delays) and angles (B, Γ, P, angles); mean 1."""
    bumps = [theta.new_ones(*theta.shape[:-1], 1)] * 3
    for index, axis in enumerate(axes.searched):
        cells = torch.arange(axes.grid[axis], dtype=theta.dtype, device=theta.device)
        cells, period = cells * (math.pi / OVERSAMPLING), axes.period[index]
        apart = (cells - theta[..., index, None] + period / 2) % period - period / 2
        bump = (1 + (apart / (math.pi * width)).square()) ** -2
        bumps[axis] = bump / bump.mean(-1, keepdim=True)
    return bumps[0], (bumps[1].unsqueeze(-1) * bumps[2].unsqueeze(-2)).flatten(-2)


def _factors(side: Side, mix: Tensor, axes: Axes) -> tuple[Tensor, Tensor]:
    """A spectrum of mean 1 as the product of (B, Γ, delays, Q) and (B, Γ, Q, angles).

    Weak paths lie where strong ones do. `mix` (B, Γ, PARTS) weighs: anywhere; at the group's
    delays; at those and any group's angles, narrowly and widely; and next to its own atoms.
    """
    theta = side.paths.theta.detach()
    # The fourth root of the power counts weak atoms too, but hardly those that are almost closed.
    weight = abs2(side.paths.gain.detach()).sum(-1, keepdim=True).add(TINY) ** 0.25
    weight = weight / weight.sum(2, keepdim=True)
    (delay, narrow), (_, wide) = (_bumps(theta, width, axes) for width in (NARROW, WIDE))
    delays = (weight * delay).sum(2, keepdim=True)
    pooled = [
        (weight * angles).sum(2, keepdim=True).mean(1, keepdim=True) for angles in (narrow, wide)
    ]
    share = mix[..., None, None].unbind(2)
    angles = share[1] + share[2] * pooled[0] + share[3] * pooled[1]
    left = torch.cat([torch.ones_like(delays), delays, share[4] * weight * delay], 2)
    return left.mT, torch.cat([share[0].expand_as(angles), angles, narrow], 2)


def _filter(x: Tensor, spectra: list[Tensor], axes: Axes) -> Tensor:
    """A side's covariance times x (B, F, Γ T, N), for `Diffuse.spectra`."""
    x = x.transpose(1, 2).unflatten(1, (sum(s.shape[1] for s in spectra), -1))
    step = max(1, CHUNK // spectra[0].numel())
    parts = [
        torch.cat([axes.from_spectrum(spectrum * axes.spectrum(y)) for y in some.split(step, 2)], 2)
        for some, spectrum in zip(x.split(spectra[0].shape[1], 1), spectra, strict=True)
    ]
    return torch.cat(parts, 1).flatten(1, 2).transpose(1, 2)


@torch.no_grad()
def _inflation(state: PathState) -> Tensor | float:
    """(B, 1) the factor by which a sounding raises a channel's power in the residual."""
    if state.capture.seen is None:
        return 1.0
    z = observe(state.station.channel, state.users.channel, state.capture.Psi)
    before, after = (abs2(x[:, :, 0]).sum((1, 2, 3)) for x in (z, as_sounded(state.capture, z)))
    return ((after + TINY) / (before + TINY)).unsqueeze(1)


class Diffuse(nn.Module):
    """With `hidden` above 0, a small MLP chooses the spectrum's mix, power and sharpness."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.controller = StepController(CONTEXT, hidden, PARTS + 2) if hidden else None

    def spectra(self, side: Side, seen: View, back: Tensor, state: PathState) -> list[Tensor]:
        """The variance of each cell, (B, groups, 1, *grid), for a few of the groups at a time.

        `back` (B, F, Γ T, N) is the weighted residual, projected back onto the side.
        """
        axes, told = state.axes, context(side, seen, 1.0)
        B, groups, _ = told.shape
        raw = told.new_zeros(B, groups, PARTS + 2)
        raw = raw if self.controller is None else self.controller(told).to(told.dtype)
        left, right = _factors(side, raw[..., :PARTS].softmax(-1), axes)
        with torch.no_grad():
            energy = cell_energy(*design_of(seen, state), axes, state.is_even)
            scores = list(group_scores(back, energy, groups, axes))
        spectra, step = [], scores[0].shape[1]
        parts = (x.split(step, 1) for x in (left, right, raw[..., PARTS:, None, None, None]))
        for score, a, b, tuning in zip(scores, *parts, strict=True):
            # A cell in which the residual is strong, though no atom, is likelier to hold a path.
            excess = score / seen.columns.view(-1, 1, 1, 1, 1) - 1
            lift = (SHARPNESS * tuning[:, :, 0].exp() * excess).clamp_max(3) + tuning[:, :, 1]
            spectra.append(
                ((a @ b).view(score.shape) * lift.exp()).unsqueeze(2) / score[0, 0].numel()
            )
        return spectra

    def forward(self, state: PathState) -> tuple[Tensor, Tensor]:
        """The diffuse parts of G (B, F, J, N) and of H (B, F, K, N)."""
        axes, Psi = state.axes, state.capture.Psi.detach()
        of_g, of_h = view(state, True), view(state, False)
        about, J = (of_h.other, of_g.other), of_h.other.shape[2]
        weight, residual = of_h.weight.unsqueeze(1), state.residual
        dual = weight * residual
        back = back_project_both(*about, dual, Psi)  # both sides' columns, here and below
        g_spectra = self.spectra(state.station, of_g, back[:, :, :J], state)
        h_spectra = self.spectra(state.users, of_h, back[:, :, J:], state)
        noise, g_variance, h_variance = state.variances
        both = (g_variance.unsqueeze(2) * h_variance.unsqueeze(1)).unsqueeze(3)
        # What neither field accounts for.
        rest = (noise[..., None, None] + both * state.capture.psi.detach()).unsqueeze(1)
        power = (torch.cat([g_variance, h_variance], 1) / _inflation(state))[:, None, :, None]

        def along(a: Tensor, b: Tensor) -> Tensor:
            """(B, 1, 1, 1) the multiple of a that is nearest to b."""
            weighted = weight * a
            share = real_inner(weighted, b, 4) / (real_inner(weighted, a, 4) + TINY)
            return share.view(-1, 1, 1, 1)

        # Generalised conjugate residuals: unlike conjugate gradients, a step never worsens the fit.
        fields, last = torch.zeros_like(back), None
        goal = state.effort.tolerance * real_inner(dual, residual, 4)
        for _ in range(MOST_STEPS):
            running = (real_inner(dual, residual, 4) > goal).view(-1, 1, 1, 1)
            if not running.any():
                break
            back = power * (back if last is None else back_project_both(*about, dual, Psi))
            parts = (
                _filter(back[:, :, :J], g_spectra, axes),
                _filter(back[:, :, J:], h_spectra, axes),
            )
            change = torch.cat(parts, 2)
            image = rest * dual + as_sounded(state.capture, observe_change(*about, change, Psi))
            if last is not None:
                overlap = along(last[1], image)
                change, image = change - overlap * last[0], image - overlap.unsqueeze(-1) * last[1]
            length, last = running * along(image, residual), (change, image)
            fields, residual = fields + length * change, residual - length.unsqueeze(-1) * image
            dual = weight * residual
        return fields[:, :, :J], fields[:, :, J:]
