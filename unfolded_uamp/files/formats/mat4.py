"""MATLAB's v4 files, which hold only matrices, and the call of scipy that later versions share."""

import struct
import warnings
from typing import IO, Any

from unfolded_uamp.files.limits import Budget
from unfolded_uamp.files.variables import Variable, Variables, dense

LONGEST_NAME = 256


def is_mat4(head: bytes) -> bool:
    """It has no signature, but starts with a type, two sizes, a flag and the length of a name."""
    headers = (struct.unpack(f"{order}5I", head[:20].ljust(20, b"\xff")) for order in "<>")
    return any(
        kind < 2000 and is_complex < 2 and 1 < name <= LONGEST_NAME
        for kind, _, _, is_complex, name in headers
    )


def load_one(file: IO[bytes], name: str | None = None) -> Any:
    """The variable `name`, or the only one, as a dense array."""
    import scipy.io

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        *_, value = (found := scipy.io.loadmat(file, variable_names=name and [name])).values()
    value = found[name] if name else value
    return dense(value) if hasattr(value, "tocsc") else value


def read_mat4(budget: Budget) -> Variables:
    import scipy.io

    def variable(name: str, shape: tuple[int, ...]) -> Variable:
        def load() -> Any:
            budget.spend_array(shape, 16)
            with budget.path.open("rb") as file:
                return load_one(file, name)

        return Variable(load, shape=shape)

    with budget.path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # scipy would go on with corrupt values
        return {name: variable(name, shape) for name, shape, _ in scipy.io.whosmat(file)}
