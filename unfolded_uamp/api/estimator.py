"""`estimate`: check the inputs, reduce them to the plain model, solve in chunks, and report."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from unfolded_uamp.api import diagnosis
from unfolded_uamp.api.arrays import (
    Array,
    accept,
    broadcast,
    device_of,
    precision_of,
    to_kind,
    to_tensor,
)
from unfolded_uamp.api.front_end import FrontEnd
from unfolded_uamp.api.networks import Checkpoint, choose
from unfolded_uamp.api.result import Estimate
from unfolded_uamp.baselines.least_squares import check_invertible
from unfolded_uamp.network.problem import Problem
from unfolded_uamp.solver.solve import Plan, solve
from unfolded_uamp.system.validation import check_choice, check_count, check_grid, check_number

CHUNK_BYTES = 2**23
"""A batch is solved in chunks whose largest tensor has this size, so that it stays in the cache."""
Progress = Callable[[int], object]


class Estimator:
    """`estimate` for a stream of captures: what depends on Φ and the pilots is computed once.

    It takes the arguments of `estimate`. Call it with each Y.
    """

    def __init__(
        self,
        Phi: Array,
        *,
        method: str = "unfolded",
        checkpoint: Checkpoint = None,
        pilots: Array | None = None,
        surface: tuple[int, int] | None = None,
        direct_link: bool = False,
        iterations: int | None = None,
        tolerance: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._Phi = _own_copy(accept("Phi", Phi, "(L, N)", 2, batched=False))
        self._X = None
        if pilots is not None:
            self._X = _own_copy(accept("pilots", pilots, "(K, T)", 2, batched=False))
        N = self._Phi.shape[1]
        self._surface = None if surface is None else check_grid("surface", surface, N)
        check_choice("direct_link", direct_link, (True, False))
        if iterations is not None:
            check_count("iterations", iterations)
        if tolerance is not None:
            check_number("tolerance", tolerance, 0)
        solver = choose(method, checkpoint, surface is not None, options)
        self._plan, self._direct_link = Plan(method, solver, iterations, tolerance), direct_link
        self._front_ends: dict[tuple[torch.dtype, torch.device], FrontEnd] = {}

    def _front_end(self, dtype: torch.dtype, device: torch.device) -> FrontEnd:
        if (dtype, device) not in self._front_ends:
            X = None if self._X is None else to_tensor(self._X, dtype, device)
            front = FrontEnd(to_tensor(self._Phi, dtype, device), X, self._direct_link)
            if self._plan.solver is None:
                check_invertible(front.pilots, self._plan.method)
            self._front_ends[dtype, device] = front
        return self._front_ends[dtype, device]

    def _check(self, Y: Any, initial_H: Any) -> tuple[Array, Tensor | None]:
        """Y as it came, and the initial H as (B, N, K)."""
        Y = accept("Y", Y, "(..., L, M, K)", 3)
        (L, N), K = self._Phi.shape, Y.shape[-1]
        if Y.shape[-3] != L:
            raise ValueError(
                f"Y {tuple(Y.shape)} has {Y.shape[-3]} configurations but Phi {(L, N)} has {L}; "
                "Y must be (..., L, M, K) and Phi (L, N)."
            )
        if self._X is not None:
            K, T = self._X.shape
            if Y.shape[-1] != T:
                raise ValueError(
                    f"Y has {Y.shape[-1]} samples per block but the pilots {(K, T)} have {T}; "
                    "Y must be (..., L, M, T) and pilots (K, T)."
                )
        if initial_H is None:
            return Y, None
        if self._plan.solver is None or self._surface is not None:
            raise ValueError("ls, krf and the beamspace prior take no initial_H; leave it out.")
        H = accept("initial_H", initial_H, "(..., N, K)", 2)
        H = to_tensor(H, precision_of(Y), device_of(Y))
        if H.shape[-2:] != (N, K) or not H.any(-1).all():
            raise ValueError(f"initial_H must be (..., {N}, {K}) with no row of zeros.")
        return Y, broadcast("initial_H", H, (*Y.shape[:-3], N, K)).reshape(-1, N, K)

    def _solve(self, front: FrontEnd, Y: Tensor, initial_H: Tensor | None) -> Estimate:
        """The estimate of one chunk (B, L, M, T)."""
        Y, mean_block = front.reduce(Y)
        problem = Problem.build(Y, front.pilots, self._surface)
        start = None if initial_H is None else front.as_received(initial_H)
        outcome, past_trained_depth, used_prior, unfactored = solve(problem, self._plan, start)

        G, H, noise_variance = problem.restore(outcome.g, outcome.h, outcome.noise_variance)
        if unfactored is not None:
            scale = (problem.scale / front.pilots.scale)[:, None, None, None]
            unfactored = front.per_user(unfactored * scale)
        return Estimate(
            G=G,
            H=front.per_user(H),
            noise_variance=noise_variance,
            iterations=outcome.iterations,
            converged=outcome.converged,
            diverged=outcome.diverged,
            past_trained_depth=past_trained_depth,
            used_prior=used_prior,
            direct=None if mean_block is None else front.per_user(front.direct(mean_block, G, H)),
            _unfactored=unfactored,
            _silent=problem.scale == 0,
        )

    def _chunk(self, M: int, K: int, dtype: torch.dtype) -> int:
        L, N = self._Phi.shape
        matrices = 1 if self._surface is None else 2 * K
        return max(1, CHUNK_BYTES // (dtype.itemsize * max(max(L, N) * M * K, matrices * N * N)))

    def _run(self, Y: Any, initial_H: Any, progress: Progress | None = None) -> Estimate:
        Y, initial_H = self._check(Y, initial_H)
        dtype, device = precision_of(Y), device_of(Y)
        batch, (L, M, T) = tuple(Y.shape[:-3]), Y.shape[-3:]
        with torch.inference_mode():
            front = self._front_end(dtype, device)
            K = T if front.despread is None else front.despread.shape[1]
            has_prior = self._surface is not None
            _warn(front.doubts + diagnosis.count_doubts(front.pilots, M, K, has_prior))

        captures, count = Y.reshape(-1, L, M, T), math.prod(batch)
        step = self._chunk(M, T, dtype)
        fields: dict[str, Tensor] = {}
        for first in range(0, count, step):
            chunk = slice(first, first + step)
            with torch.inference_mode():
                start = None if initial_H is None else initial_H[chunk]
                parts = self._solve(front, to_tensor(captures[chunk], dtype, device), start)
            for name, part in vars(parts).items():  # once copied, they are ordinary tensors again
                if part is None:
                    continue
                if first == 0:
                    fields[name] = part.new_empty(count, *part.shape[1:])
                fields[name][chunk] = part
            if progress is not None:
                progress(len(parts.G))

        stopped_by_user = self._plan.iterations is not None or self._plan.tolerance == 0
        unsettled = ~(fields["converged"] | fields["diverged"]) & (not stopped_by_user)
        _warn(diagnosis.outcome_doubts(fields.pop("_silent"), fields["diverged"], unsettled))
        return Estimate(**{k: to_kind(v.view(batch + v.shape[1:]), Y) for k, v in fields.items()})

    def __call__(
        self, Y: Array, *, initial_H: Array | None = None, progress: Progress | None = None
    ) -> Estimate:
        """`progress` is called with the number of captures each time some have finished."""
        return self._run(Y, initial_H, progress)


def _own_copy(array: Array) -> Array:
    return array.clone() if isinstance(array, Tensor) else array.copy()


def _warn(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, diagnosis.EstimationWarning, stacklevel=4)


def estimate(
    Y: Array,
    Phi: Array,
    *,
    method: str = "unfolded",
    checkpoint: Checkpoint = None,
    pilots: Array | None = None,
    surface: tuple[int, int] | None = None,
    direct_link: bool = False,
    iterations: int | None = None,
    tolerance: float | None = None,
    initial_H: Array | None = None,
    options: Mapping[str, Any] | None = None,
) -> Estimate:
    """Estimate G and H from Y_l = (D + G diag(Φ_l) H) X + W_l, for l = 1..L.

    Args:
        Y: (..., L, M, K), or (..., L, M, T) with `pilots`. NumPy or torch, in any units.
        Phi: (L, N) reflection coefficients.
        method: "unfolded" (the trained network), "block-uamp" (untrained), "uamp" (the paper's
            Algorithm 1), "als", "vamp", "ls" or "krf".
        checkpoint: a path, or a network from `load`, in place of the shipped weights.
        pilots: X of shape (K, T), if Y has not been despread.
        surface: (rows, columns), to use the beamspace prior. Element n = row * columns + column.
        direct_link: whether to estimate D too.
        iterations: the most iterations to run.
        tolerance: stop once the squared relative change of the cascaded channel is below this;
            0 never stops early. By default a trial stops when it is small beside the noise.
        initial_H: (..., N, K) in place of the method's own start.
        options: the method's own settings; docs/api.md lists them.

    Raises:
        ValueError: for wrong shapes, non-finite values and impossible settings.
    """
    estimator = Estimator(
        Phi,
        method=method,
        checkpoint=checkpoint,
        pilots=pilots,
        surface=surface,
        direct_link=direct_link,
        iterations=iterations,
        tolerance=tolerance,
        options=options,
    )
    return estimator._run(Y, initial_H)
