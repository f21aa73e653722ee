"""Records of many like things, held as arrays."""

from typing import Any, Self

import numpy as np


class Batch:
    """The base of a dataclass whose fields are arrays that share their first axis."""

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(one[which] for one in vars(self).values()))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
