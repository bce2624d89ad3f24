"""Learnable step sizes. They start neutral, so a fresh network is its analytic algorithm."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unfolded_uamp.network.scalars import Scalar, as_floats

LIMIT = 6.0
"""Corrections saturate here, so that unfamiliar inputs cannot overflow a scale."""
FEATURE_LIMIT = 5.0
FLOAT_LIMIT = 50.0


class StepController(nn.Module):
    """A small MLP, shared by all layers, that corrects their steps from scale-free features."""

    def __init__(self, features: int, hidden: int, steps: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(features, hidden)
        self.output = nn.Linear(hidden, steps)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor) -> Tensor:
        """(B, features) to (B, steps)."""
        features = features.detach().clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
        first, last, linear = self.hidden, self.output, nn.functional.linear
        hidden = linear(features.to(first.weight.dtype), first.weight, first.bias)
        return linear(nn.functional.silu(hidden), last.weight, last.bias).clamp(-LIMIT, LIMIT)


class StepSizes(nn.Module):
    """One layer's step sizes: `scales` multiply (neutral at 1), `shifts` add (neutral at 0).

    Only those named in `learnable` can leave their neutral value.
    """

    mask: Tensor

    def __init__(
        self, scales: Sequence[str], shifts: Sequence[str], learnable: Sequence[str]
    ) -> None:
        super().__init__()
        self.names = (*scales, *shifts)
        self.scales = len(scales)
        self.raw = nn.Parameter(torch.zeros(len(self.names)), requires_grad=bool(learnable))
        mask = torch.tensor([float(name in learnable) for name in self.names])
        self.register_buffer("mask", mask, persistent=False)

    def forward(self, correction: Tensor | None, like: Tensor) -> tuple[Tensor, ...]:
        """One (B, 1) tensor per name, or (1, 1) without a correction (B, names)."""
        raw = self.raw.unsqueeze(0) if correction is None else self.raw + correction
        raw = (raw * self.mask).to(like.dtype)
        values = torch.cat([raw[:, : self.scales].exp(), raw[:, self.scales :]], dim=1)
        return values.unsqueeze(-1).unbind(1)

    def scalars(self, correction: Tensor | None, like: Tensor) -> Sequence[Scalar]:
        """The same values as `Scalar`s."""
        if not as_floats(like):
            return [value.unsqueeze(-1) for value in self(correction, like)]
        raw, mask = self.raw.tolist(), self.mask.tolist()
        added = [0.0] * len(raw) if correction is None else correction.tolist()[0]
        values = [(own + more) * learns for own, more, learns in zip(raw, added, mask, strict=True)]
        # Unlike tensors, floats raise on an overflow or a division by zero.
        values = [min(max(value, -FLOAT_LIMIT), FLOAT_LIMIT) for value in values]
        return [math.exp(value) for value in values[: self.scales]] + values[self.scales :]
