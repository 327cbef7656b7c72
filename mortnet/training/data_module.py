"""The DataModule: a table's training years, and any that are held out."""

from dataclasses import replace

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from mortnet.core.batch import Batch
from mortnet.data.container import FEWEST_YEARS, years_with_data
from mortnet.data.implied_counts import with_counts
from mortnet.errors import MortnetError, counted


class TableDataModule(LightningDataModule):
    """A table's training and validation years. A table is small, so each part is one batch."""

    def __init__(self, whole: Batch, validation_years: int = 0) -> None:
        super().__init__()
        self.training = whole
        self.validation = list[Batch]()
        if validation_years:
            data = with_counts(whole.data)
            steps = whole.data.axes.steps(validation_years)
            years = data.years[years_with_data(data)].tolist()
            if len(years) - steps < FEWEST_YEARS:
                raise MortnetError(
                    f"trainer.validation_years={validation_years} leaves under {FEWEST_YEARS} years "
                    f"to train on, as {data.source} has {counted(len(years), 'year')} with data"
                )
            self.training = replace(whole, data=data.select(years=(int(data.years[0]), years[-steps - 1])))
            self.validation = [replace(whole, data=data.select(years=(years[-steps], years[-1])))]

    def train_dataloader(self) -> DataLoader[Batch]:
        return _loader([self.training])

    def val_dataloader(self) -> DataLoader[Batch]:
        return _loader(self.validation)


def _loader(batches: list[Batch]) -> DataLoader[Batch]:
    # With its own generator, the loader does not consume the model's random numbers.
    return DataLoader(batches, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
