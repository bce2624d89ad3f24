"""What depends on one trial's setup alone, at one precision and on one device."""

from functools import cached_property

import torch
from torch import Tensor

from unfolded_uamp.api import diagnosis
from unfolded_uamp.api.arrays import collapsed, to_tensor
from unfolded_uamp.api.hardware import Hardware, real_phases
from unfolded_uamp.api.inputs.front_end import Despreader, FrontEnd
from unfolded_uamp.api.inputs.setup import Key, Setup
from unfolded_uamp.network.receiver.state import states_of
from unfolded_uamp.network.sounding import Sounding, whitening
from unfolded_uamp.solver.models.known_g import KnownG

UNSEEN = 1e-5
"""A direction of a Gram form below this share of the strongest is not observed."""


class Prepared:
    """Inside, Y always has the axes (B, S, F, L, R, T), and the rest broadcasts to them."""

    def __init__(
        self, setup: Setup, key: Key, dtype: torch.dtype, device: torch.device, is_own: bool
    ) -> None:
        self.setup, self.key = setup, key
        Phi, mask, G, states = setup.of_trial(key)
        commanded = to_tensor(Phi, dtype, device)
        self.surface_part: Hardware | None = None
        if setup.hardware is not None:
            gains = setup.hardware.element_gain.reshape(-1, commanded.shape[-1])
            self.surface_part = setup.hardware.holding(
                to_tensor(states, dtype, device), to_tensor(gains[key[3]], dtype, device)
            )
        real = commanded if self.surface_part is None else real_phases(self.surface_part, commanded)
        self.Phi = self.full(collapsed(real, 2, drop=False), 2)  # (S, F, L, N)
        self.front = FrontEnd(self.Phi[0, self.Phi.shape[1] // 2], setup.direct_link)
        self.G = (
            None if G is None else to_tensor(G, torch.complex128, device).view(-1, *G.shape[-2:])
        )

        seen = torch.ones((1,) * setup.axes, dtype=torch.bool, device=device)
        seen = seen if mask is None else torch.as_tensor(mask).to(device)
        self.mask = self.full(collapsed(seen, 0, drop=False), 3)  # (S, F, L, R, T)
        if not self.mask.any():
            raise ValueError("observed hides a whole capture; leave that capture out.")

        X, W = (None if x is None else to_tensor(x, dtype, device) for x in (setup.X, setup.W))
        steady = X is not None and X.ndim == 2 and self.mask.shape[-1] == 1
        self.despreader = Despreader(X if steady else None)
        if steady and is_own and self.despreader.is_oblique:
            self.despreader, steady = Despreader(None), False
        self.X = None if X is None or steady else X.view(-1, *X.shape[-2:])  # (L, K, T)
        self.W = self.mixer = None
        if W is not None:
            W = W.view(-1, *W.shape[-2:]) / W.abs().max()
            self.mixer, kept = whitening(W, self.mask)
            self.W, self.mask = self.mixer @ W, self.mask & collapsed(kept, 0, drop=False)
            self.mixer = self.mixer / to_tensor(setup.W, dtype, device).abs().max()

    def full(self, x: Tensor, last: int) -> Tensor:
        """With the axes S and F before the `last` ones, whether or not the call has them."""
        x = x if self.setup.band is not None else x.unsqueeze(-last - 1)
        return x if self.setup.shared_G else x.unsqueeze(-last - 2)

    @property
    def is_plain(self) -> bool:
        """Whether every user is seen at every antenna, under one Φ."""
        alike = self.Phi.shape[:2] == (1, 1) and self.mask.numel() == 1
        return alike and self.X is None and self.W is None

    @cached_property
    def known(self) -> KnownG | None:
        return None if self.G is None else KnownG(self.G, self.front.pilots)

    @cached_property
    def commanded(self) -> Tensor:
        """(states,) of all trials' Φ together. States that are not learnt may be any phase."""
        setup, like = self.setup, self.Phi
        if setup.hardware is not None:
            return to_tensor(setup.hardware.commanded, like.dtype, like.device)
        Phi = to_tensor(setup.Phi, like.dtype, like.device)
        return states_of(Phi, "states" not in setup.parts or setup.is_dispersive)

    @property
    def unmixer(self) -> Tensor | None:
        """(R, R) from the whitened rows of a fixed combiner back to its chains."""
        steady = self.mixer is not None and len(self.mixer) == 1
        return torch.linalg.pinv(self.mixer[0]) if steady and self.mixer is not None else None

    def sounding(self, Y: Tensor) -> Sounding:
        """S captures that share G are one of S L slots and S K users, who take turns."""
        Y = self.despreader(self.full(Y, 3))
        Y = Y if self.mixer is None else self.mixer @ Y
        _, S, _, L, _, T = Y.shape

        def in_turn(x: Tensor) -> Tensor:
            """(B, S, F, L, ...) to (B, F, S L, ...)."""
            x = x if S == 1 else x.expand(-1, S, -1, L, *x.shape[4:])
            return x.transpose(1, 2).flatten(2, 3)

        X, W = (None if x is None else in_turn(x[None, None, None]) for x in (self.X, self.W))
        if S > 1:
            X = (
                torch.eye(T, dtype=Y.dtype, device=Y.device).expand(1, 1, S * L, T, T)
                if X is None
                else X
            )
            turns = torch.eye(S, dtype=Y.dtype, device=Y.device).repeat_interleave(L, 0)
            X = (turns[..., None, None] * X.unsqueeze(3)).flatten(3, 4)
        precision, Phi = in_turn(self.mask[None].to(Y.real.dtype)), in_turn(self.Phi[None])
        return Sounding(in_turn(Y) * precision, precision, Phi, W, X, self.setup.direct_link)

    @property
    def doubts(self) -> list[str]:
        return self.front.doubts + self.despreader.doubts


def unseen_doubts(sounding: Sounding) -> tuple[list[str], float]:
    """What a sounding never observes, in words, and as a share of the channel."""
    doubts, seen = [], 1.0
    remedies = {"Antenna": "observed and combiner", "User": "observed and pilots"}
    for (name, options), gram in zip(
        remedies.items(), (sounding.antennas, sounding.users), strict=True
    ):
        values, own = torch.linalg.eigvalsh(gram[0]), gram[0].diagonal().real
        rank, never = int((values > UNSEEN * values[-1]).sum()), own <= UNSEEN * own.max()
        seen *= rank / len(values)
        if never.any():
            doubts.append(
                f"{name} {diagnosis.listing(never.nonzero()[:, 0])} is never observed, so its "
                f"channel comes back as zero; check {options}."
            )
        elif rank < len(values):
            doubts.append(
                f"The sounding sees only {rank} mixes of the {len(values)} {name.lower()}s, so the "
                f"channel is only a projection; let the {options.split()[-1]} change with the slot."
            )
    return doubts, 1 - seen
