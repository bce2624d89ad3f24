"""The processes that `torchrun` started, or just this one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch.distributed as distributed

Item = TypeVar("Item")


class Ranks:
    def __init__(self) -> None:
        joined = distributed.is_available() and distributed.is_initialized()
        self.index = distributed.get_rank() if joined else 0
        self.count = distributed.get_world_size() if joined else 1

    def gather(self, item: Item) -> list[Item]:
        """Every rank's item, on every rank."""
        if self.count == 1:
            return [item]
        items: list[Any] = [None] * self.count
        distributed.all_gather_object(items, item)
        return items


@contextmanager
def join_ranks() -> Iterator[Ranks]:
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not distributed.is_initialized()
    if launched:
        distributed.init_process_group("gloo")  # only a few numbers per trial are exchanged
    try:
        yield Ranks()
    finally:
        if launched:
            distributed.destroy_process_group()
