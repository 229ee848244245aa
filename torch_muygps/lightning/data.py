"""Batches for ``MuyGPModule``."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_muygps._support.checks import as_points, as_targets, as_tensor, check_count
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.columns import Columns
from torch_muygps.covariates import CovariateColumns
from torch_muygps.errors import InputError

_EVALUATION_BATCH_SIZE = 8192
_MOST_LEFT_OUT = 8192


class _Rows(Dataset):
    """Named columns, fetched a batch at a time. Only a model can read their ``table`` of covariates."""

    table: Any = None  # Old pickles lack it.

    def __init__(self, table: Any = None, **columns: Tensor | None) -> None:
        self.table = table
        self.columns = {name: values.detach().cpu() for name, values in columns.items() if values is not None}

    def __len__(self) -> int:
        return len(self.columns["X"])

    def __getitem__(self, rows: Any) -> dict[str, Tensor]:
        return {name: values[rows] for name, values in self.columns.items()}

    __getitems__ = __getitem__


def _as_fetched(batch: Any) -> Any:
    return batch


def _checked(
    stage: str, X: Any, Y: Any, covariates: Any, columns: Columns, dim: int | None
) -> dict[str, Any]:
    points = as_points(columns.read(X, f"{stage}_X"), f"{stage}_X", dim=dim)
    if covariates is not None and len(CovariateColumns.learn(covariates)[1]) != len(points):
        raise InputError(f"{stage}_covariates must have one row for each of the {len(points)} points.")
    targets = None if Y is None else as_targets(Y, f"{stage}_Y", rows=len(points))
    return {"X": points, "Y": targets, "table": covariates}


class MuyGPDataModule(LightningDataModule):
    """Serves the points to hold out, to validate and test on, and to predict at. The model finds neighbours.

    Args:
        train_X: The model's training points, in the same order.
        train_Y: Its observations.
        val_X: Points to validate on. By default up to 8,192 training points are each left out in turn.
        val_Y: The observations there.
        predict_X: Points for ``Trainer.predict``.
        val_covariates: Covariates at ``val_X``, if the model has them.
        predict_covariates: The same at ``predict_X``.
        test_X: Points for ``Trainer.test``. By default it scores the validation points.
        test_Y: The observations there.
        test_covariates: The covariates there.
        batch_size: Training points per step. ``Trainer(limit_train_batches=...)`` shortens an epoch.
        seed: Fixes the order of each epoch, so that a resumed run continues as the first would have.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        val_X: Any = None,
        val_Y: Any = None,
        predict_X: Any = None,
        *,
        val_covariates: Any = None,
        predict_covariates: Any = None,
        test_X: Any = None,
        test_Y: Any = None,
        test_covariates: Any = None,
        batch_size: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for stage, X, Y in (("val", val_X, val_Y), ("test", test_X, test_Y)):
            if (X is None) != (Y is None):
                raise InputError(f"Give both {stage}_X and {stage}_Y, or neither.")
        self.batch_size, self.seed = check_count(batch_size, "batch_size"), resolve_seed(seed)
        columns = Columns.of(train_X, "train_X", in_days=True)
        train = _checked("train", train_X, train_Y, None, columns, None)
        count, dim = train["X"].shape
        self._train = _Rows(**train, rows=torch.arange(count))
        if val_X is None:
            order = torch.randperm(count, generator=torch.Generator().manual_seed(self.seed))
            self._validation = _Rows(**self._train[order[:_MOST_LEFT_OUT]])
        else:
            self._validation = _Rows(**_checked("val", val_X, val_Y, val_covariates, columns, dim))
        self._test = self._validation
        if test_X is not None:
            self._test = _Rows(**_checked("test", test_X, test_Y, test_covariates, columns, dim))
        self._prediction, self._columns = None, columns
        if predict_X is not None:
            self._prediction = _Rows(**_checked("predict", predict_X, None, predict_covariates, columns, dim))

    def _in_units_of_model(self, rows: _Rows) -> _Rows:
        """With the model's columns of covariates. One from an old checkpoint counts dates in ticks."""
        own, model = self._columns, getattr(self.trainer and self.trainer.lightning_module, "model", None)
        if rows.table is not None:
            columns = getattr(model, "covariate_columns", None) or CovariateColumns()
            rows = _Rows(
                **rows.columns, covariates=as_tensor(columns.read(rows.table, "covariates"), "covariates")
            )
        if not own.kinds or model is None:
            return rows
        used = own.counting(
            own.resolutions if model.columns is None else model.columns.per_day or own.per_day
        )
        return rows if used == own else _Rows(**rows.columns | {"X": used.recounted(rows.columns["X"], own)})

    def _loader(self, rows: _Rows, size: int, sampler: Any = None) -> DataLoader:
        rows = self._in_units_of_model(rows)
        # Without a generator of its own a loader draws from the global one.
        return DataLoader(
            rows, batch_size=size, sampler=sampler, collate_fn=_as_fetched, generator=torch.Generator()
        )

    def train_dataloader(self) -> DataLoader:
        """The training rows, shuffled anew in each epoch and shared out among the processes."""
        count, rank = (1, 0) if self.trainer is None else (self.trainer.world_size, self.trainer.global_rank)
        sampler: Any = torch.utils.data.DistributedSampler(self._train, count, rank, seed=self.seed)
        if self.trainer is not None:  # Lightning sets the epoch too, but after a resumed run has read ahead.
            sampler.set_epoch(self.trainer.current_epoch)
        return self._loader(self._train, self.batch_size, sampler)

    def val_dataloader(self) -> DataLoader:
        """The validation points, shared out among the processes with none twice."""
        return self._scoring_loader(self._validation)

    def test_dataloader(self) -> DataLoader:
        """The test points, shared out in the same way."""
        return self._scoring_loader(self._test)

    def _scoring_loader(self, rows: _Rows) -> DataLoader:
        sampler = None
        if self.trainer is not None and 1 < (count := self.trainer.world_size) <= len(rows):
            sampler = torch.utils.data.DistributedSampler[int](rows, count, self.trainer.global_rank, False)
            # It would repeat rows to give all processes as many.
            sampler.total_size, sampler.num_samples = len(rows), len(range(sampler.rank, len(rows), count))
        return self._loader(rows, _EVALUATION_BATCH_SIZE, sampler)

    def predict_dataloader(self) -> DataLoader:
        """The points of ``predict_X``, in order."""
        if self._prediction is None:
            raise InputError(
                "predict_X is missing: give it to MuyGPDataModule, or give Trainer.predict a loader."
            )
        return self._loader(self._prediction, _EVALUATION_BATCH_SIZE)
