"""Block Lanczos, for the dominant part of a positive semidefinite matrix."""

import torch
from torch import Tensor

_BLOCK = 32
_EXTRA = 1.5  # Lanczos vectors for each eigenvector kept, when the rank limit ends the iteration.


def dominant_directions(matrix: Tensor, allowance: float, max_rank: int) -> Tensor:
    """Return at most ``max_rank`` orthonormal columns that hold all but ``allowance`` of the trace."""
    size = len(matrix)
    generator = torch.Generator().manual_seed(0)

    def random(count: int) -> Tensor:
        return torch.randn(size, count, generator=generator, dtype=matrix.dtype).to(matrix.device)

    limit = min(size, int(_EXTRA * max_rank) + 2 * _BLOCK)
    basis = images = matrix.new_zeros(size, 0)
    block, missing = matrix @ random(min(_BLOCK, size)), float(matrix.trace())
    while basis.shape[1] < limit and (missing > allowance / 2 or not basis.shape[1]):
        block = block[:, : limit - basis.shape[1]]
        # Once the Krylov space closes, the faint noise supplies new directions.
        block = block + 1e-17 * block.abs().max().clamp_min(1e-100) * random(block.shape[1])
        for _ in range(2):
            block = torch.linalg.qr(block - basis @ (basis.T @ block)).Q
        image = matrix @ block
        missing -= float((block * image).sum())
        basis, images, block = torch.cat([basis, block], 1), torch.cat([images, image], 1), image
    values, vectors = torch.linalg.eigh(basis.T @ images)
    dropped = int((values.clamp_min(0).cumsum(0) <= allowance / 2).sum())
    return basis @ vectors.flip(1)[:, : max(1, min(max_rank, len(values) - dropped))]
