"""The callback that logs, validates, saves, and stops on a signal.

One callback does all four, in that order and by the global step alone. So a checkpoint never lies
ahead of the curves, and a resumed run validates and saves at the steps of an unbroken one.
"""

import math
import signal
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from tqdm import tqdm

from unfolded_uamp.files.checkpoint import save_network
from unfolded_uamp.files.record import write_record
from unfolded_uamp.system.validation import check_count
from unfolded_uamp.training.board import Board
from unfolded_uamp.training.validation import Report, Validation

BEST, LAST = Path("checkpoints/best.ckpt"), Path("checkpoints/last.ckpt")


@dataclass(frozen=True)
class Every:
    """Periods, in steps."""

    log: int
    validate: int
    save: int
    figures: int

    def __post_init__(self) -> None:
        for name, period in vars(self).items():
            check_count(f"every.{name}", period)


class Supervisor(Callback):
    def __init__(
        self, folder: Path, every: Every, validation: Validation, untrained: Report
    ) -> None:
        self.folder, self.every = folder, every
        self.validation, self.untrained = validation, untrained
        self.best_db = math.inf
        self.signal = 0
        """The number of the signal that asked the run to stop."""
        self.board: Board | None = None
        self.handlers: dict[signal.Signals, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"best_db": self.best_db}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_db = state_dict["best_db"]

    def _on_signal(self, number: int, frame: Any) -> None:
        self.signal = number

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # These replace Lightning's handlers, which exit without saving.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self.handlers[number] = signal.signal(number, self._on_signal)
        if not trainer.is_global_zero:
            return
        step = trainer.global_step
        write_record(self.folder, module.config)
        self.board = Board(
            self.folder / "tensorboard", step, self.untrained, self.validation.crlb_db
        )
        self.board.describe(module.config)
        self.bar = tqdm(desc="Training", total=trainer.max_steps, initial=step, mininterval=1)
        if step == 0:
            self._validate(self.board, module, step, figures=False)

    def _validate(self, board: Board, module: Any, step: int, figures: bool) -> None:
        report = self.validation.run(module.network, module.device)
        board.validation(step, report, figures)
        level = float(report.nmse_db[-1])
        self.bar.set_postfix_str(f"validation {level:.2f} dB", refresh=False)
        # Once the last layer has reached the bound, only the earlier ones can still improve.
        weight = module.settings.earlier_weight
        earlier = report.nmse_db[:-1]
        level = (level + weight * float(earlier.sum())) / (1 + weight * len(earlier))
        if level < self.best_db:
            self.best_db = level
            save_network(module.network, self.folder / BEST)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        step = trainer.global_step

        def due(period: int) -> bool:
            return step % period == 0 or step == trainer.max_steps

        if self.board is not None:
            self.bar.update()
            if due(self.every.log):
                self.board.training(step, float(outputs["loss"]), module.skipped)
            if due(self.every.validate):
                self._validate(self.board, module, step, due(self.every.figures))
        # A signal may have reached one rank only, and all must save and stop at the same step.
        asked = torch.tensor(self.signal, device=module.device)
        stop = int(trainer.strategy.reduce(asked, reduce_op="max"))
        if stop or due(self.every.save):
            if self.board is not None:
                self.board.flush()
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        if stop:
            self.signal, trainer.should_stop = stop, True

    def close(self) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, signal.default_int_handler if handler is None else handler)
        if self.board is not None:
            self.bar.close()
            self.board.close()
