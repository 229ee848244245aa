"""Fitting and predicting on several processes or machines, through ``torch.distributed``."""

from torch_muygps.distributed.ranks import RankError
from torch_muygps.distributed.replicated import DistributedMuyGP
from torch_muygps.distributed.sharded import ShardedMuyGP

__all__ = ["DistributedMuyGP", "RankError", "ShardedMuyGP"]
