"""Several tensors as one vector, so that a single buffer can hold a record of any size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_muygps.errors import InputError

_MOST_AXES = 3


def pack(parts: Sequence[Tensor]) -> Tensor:
    """The parts' shapes, and then their entries, in float64."""
    shapes = [[*part.shape, *[-1] * (_MOST_AXES - part.ndim)] for part in parts]
    head = torch.tensor(shapes, device=parts[0].device)
    return torch.cat([part.flatten().double() for part in (head, *parts)])


def unpack(packed: Tensor, count: int, name: str) -> list[Tensor]:
    """Views of the ``count`` parts of the hyperparameter ``name``."""
    head, body = packed.double().flatten().tensor_split([_MOST_AXES * count])
    rows = head.long().view(count, -1).tolist() if len(head) == _MOST_AXES * count else []
    shapes = [[size for size in row if size >= 0] for row in rows]
    sizes = [*map(math.prod, shapes)]
    if not shapes or sum(sizes) != len(body):
        raise InputError(f"{name} must be as hyperparameters() gave it, or empty.")
    return [part.view(shape) for part, shape in zip(body.split(sizes), shapes, strict=True)]
