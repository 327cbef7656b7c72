"""`estimate`: the one way from panels to fitted models, for fits, tuning, backtests, hindcasts and refits.

It removes the shocks, trains the model on what is left, and estimates any ratios to a reference. Populations,
origins, folds and candidate settings are all trained in batches, as far as the model allows.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mortnet.adjustments.reference.ratio import Ratio
from mortnet.adjustments.shocks.pooled import PopulationShocks, joint_terms
from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm, shock_adjusted
from mortnet.core.fits import Variants
from mortnet.core.joint import JointModel, joint_model
from mortnet.core.model import Model, masks_cells
from mortnet.core.needs import several_needed, usable_populations
from mortnet.core.offsets import offset_at, with_offsets
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label, attempted
from mortnet.data.populations import Populations
from mortnet.errors import FileError, MortnetError
from mortnet.estimation.batches import Context, FitBatch, Series, TrainingData, Wanted
from mortnet.estimation.fitted import Estimate, population_models
from mortnet.estimation.panel import Panel
from mortnet.kernels.batching import chunks
from mortnet.kernels.progress import LinAlgError

# A series holds about this many arrays of the size of its data. The solvers cut their own work to size.
_COPIES = 16


class PointForecast(NamedTuple):
    """One series' forecast under each variant of the settings."""

    #: [variant, cause, age, step], without any shock's excess.
    log_rate: Tensor
    #: [variant].
    converged: Tensor


@contextmanager
def on_failure(record: Callable[[Exception], None]) -> Iterator[None]:
    """Record a refusal or a numerical breakdown. A lack of memory, time or disk is raised."""
    try:
        yield
    except FileError:
        raise
    except (MortnetError, LinAlgError) as error:
        record(error)


def fits_jointly(model: Model, populations: Populations) -> bool:
    """Return whether the model fits these populations together."""
    if isinstance(model, JointModel) and not populations.by:
        raise MortnetError(several_needed(model.name))
    return isinstance(model, JointModel) or (len(populations) > 1 and joint_model(model) is not None)


def suited_to(model: Model, panel: Panel) -> Panel:
    """Return the panel without the populations that the model cannot be fitted to. Refuse it if none is left.

    For a joint fit, the populations are put on one grid of ages.
    """
    offered = panel.reference or panel.data
    usable = usable_populations(model.spec, model.given, offered, fits_jointly(model, offered))
    return panel if usable.members == offered.members else panel.with_modelled(usable)


def remove_shocks(
    model: Model, table: MortalityData, shocks: ShockOptions | None
) -> tuple[MortalityData, ShockTerm | None]:
    """Estimate a table's shock term, and return the table without its excess, and the term."""
    term = None if shocks is None else shocks.by_default(model.default_shocks).term(model.masked(table))
    return shock_adjusted(table, term), term


def estimate(
    model: Model,
    panels: Sequence[Panel],
    context: Context,
    variants: Variants = ({},),
    wanted: Wanted = "tables",
) -> "Estimates":
    """Fit a model to each panel, under each variant of its settings. The model is left as it is.

    A series that cannot be fitted does not stop the others. Its error is raised when it is asked for.
    """
    training = _Training(model, context, variants, wanted)
    alike: dict[Hashable, dict[Series, MortalityData]] = defaultdict(dict)
    for number, panel in enumerate(panels):
        populations = panel.modelled
        if fits_jointly(model, populations):
            training.jointly([Series(number, label) for label in populations], populations)
            continue
        for label, table in populations.items():
            alike[_batch_key(table, wanted)][Series(number, label)] = table
    for tables in alike.values():
        series = [*tables]
        largest = max(table.rates.nbytes for table in tables.values())
        for chunk in chunks(len(series), _COPIES * largest, context.runner.device):
            training.separately({one: tables[one] for one in series[chunk]})
    return Estimates(model, panels, context, training.batches, training.failures)


def _batch_key(table: MortalityData, wanted: Wanted) -> Hashable:
    """Return a key that is equal for tables that a solver can take in one batch."""
    axes = table.axes
    grid = axes.causes, axes.ages, axes.age_widths, axes.years[0], axes.year_step
    # A batch pads its fits to the longest, which their tables and checkpoints must not show.
    length = len(axes.years) if wanted == "tables" else None
    return grid, length, table.sex, table.exposure is None, table.qx is None


class _Training:
    """Trains the batches of one `estimate`, and keeps them and the errors of the series that failed."""

    def __init__(self, model: Model, context: Context, variants: Variants, wanted: Wanted) -> None:
        self._model = model
        self._context = context
        self._variants = variants
        self._wanted = wanted
        self._shocks = context.shocks and context.shocks.by_default(model.default_shocks)
        self._earlier = dict(context.recent)
        context.recent.clear()
        self.batches: list[FitBatch] = []
        self.failures: dict[Series, Exception] = {}

    def separately(self, tables: Mapping[Series, MortalityData]) -> None:
        """Train one batch. If it fails, train each series alone, so that the one at fault is known."""

        def train() -> FitBatch:
            data = self._training_data([*tables.values()], None)
            fits = self._context.runner.train(self._model, data.windows, self._context.seed, self._variants)
            return FitBatch(self._model, [*tables], data, fits)

        if (error := self._attempt(train)) is None:
            return
        if len(tables) == 1:
            self.failures |= dict.fromkeys(tables, error)
            return
        for series, table in tables.items():
            self.separately({series: table})

    def jointly(self, series: Sequence[Series], populations: Populations) -> None:
        """Train a joint model on the populations of one panel."""

        def train() -> FitBatch:
            data = self._training_data(populations.members, populations)
            joints = []
            for changes in self._variants:
                joint = joint_model(self._model.cloned(**changes))
                assert joint is not None and data.populations is not None
                joints.append(self._context.runner.train_jointly(joint, data.populations, self._context.seed))
            return FitBatch.of_joints(self._model, series, data, joints)

        if (error := self._attempt(train)) is not None:
            self.failures |= dict.fromkeys(series, error)

    def _attempt(self, train: Callable[[], FitBatch]) -> Exception | None:
        """Keep the batch, or return its refusal or numerical breakdown."""
        errors: list[Exception] = []
        with on_failure(errors.append):
            self.batches.append(train())
        return errors[0] if errors else None

    def _training_data(self, tables: Sequence[MortalityData], joint: Populations | None) -> TrainingData:
        """Return the tables without their shocks, reusing the work of the last `estimate` if possible."""
        finds_shocks = self._shocks is not None and self._shocks.shocks != "none"
        masking = self._model if masks_cells(self._model) and finds_shocks else None
        key = *tables, joint is None, self._shocks, self._wanted, masking
        self._context.recent[key] = self._earlier.get(key) or self._without_shocks(tables, joint)
        return self._context.recent[key]

    def _without_shocks(self, tables: Sequence[MortalityData], joint: Populations | None) -> TrainingData:
        """Remove each table's shocks. In a joint fit, a small population uses the shock term of its pool."""
        terms: Sequence[ShockTerm | None]
        if joint is None or self._shocks is None:
            pairs = (remove_shocks(self._model, table, self._shocks) for table in tables)
            adjusted, terms = zip(*pairs, strict=True)
        else:
            terms = joint_terms(self._shocks, joint)
            adjusted = tuple(map(shock_adjusted, tables, terms))
        windows = Windows(adjusted, self._context.runner.device, self._wanted)
        return TrainingData(tables, terms, windows, joint and replace(joint, members=adjusted))


@dataclass(frozen=True, eq=False)
class Estimates:
    """The fits of one `estimate`. `estimates[number]` is the `Estimate` of the panel in that position."""

    model: Model
    panels: Sequence[Panel]
    context: Context
    batches: Sequence[FitBatch]
    failures: Mapping[Series, Exception]
    _fitted: dict[FitBatch, Tensor] = field(default_factory=dict)

    @cached_property
    def _places(self) -> dict[Series, tuple[FitBatch, int]]:
        return {series: (batch, at) for batch in self.batches for at, series in enumerate(batch.series)}

    def place_of(self, series: Series) -> tuple[FitBatch, int]:
        """Return the batch that holds a series and its position there, or raise the error that it met."""
        if series in self.failures:
            raise self.failures[series]
        return self._places[series]

    def raise_any_failure(self) -> None:
        for error in self.failures.values():
            raise error

    def point_forecasts(
        self, steps: int, jump_off: str, **projection: object
    ) -> Iterator[tuple[Series, PointForecast, FitBatch]]:
        """Yield the forecast of each series that was fitted, with the batch that made it.

        The keywords change settings that bear on the projection alone.
        """
        for batch in self.batches:
            ahead = batch.with_settings(**projection).for_horizon(steps, self.context)
            log_rates = ahead.point_forecast(steps, jump_off)
            converged = batch.converged & ahead.converged
            for at, series in enumerate(batch.series):
                yield series, PointForecast(log_rates[:, at], converged[:, at]), ahead

    def __getitem__(self, number: int) -> Estimate:
        """Return a panel's fit under the first variant of the settings.

        Populations that failed are left out. If all failed, an error is raised.
        """
        panel = self.panels[number]
        fitted, failed = attempted(
            ((label, Series(number, label)) for label in panel.modelled), self._fitted_log_rates
        )
        places = [self.place_of(Series(number, label)) for label in fitted]
        terms = [
            None if (term := batch.data.terms[at]) is None else term.on_top_of(log_rates)
            for (batch, at), log_rates in zip(places, fitted.values(), strict=True)
        ]
        first = places[0][0]
        joint = None
        if first.joints:
            for reason in failed.values():
                raise MortnetError(reason.text)
            shocks = PopulationShocks.of([*terms, *first.data.terms[len(terms) :]], len(terms))
            joint = with_offsets(first.joints[0], population_shocks=shocks)
            models = population_models(joint, len(terms))
        else:
            models = tuple(
                with_offsets(batch.fits[at], shock_term=term)
                for (batch, at), term in zip(places, terms, strict=True)
            )
        if failed:
            panel = panel.with_modelled(panel.modelled._without(failed))
        context = self.context
        result = Estimate(
            self.model,
            panel.modelled,
            models,
            context.seed,
            joint,
            uncertainty=context.uncertainty,
            shocks=context.shocks,
        )
        return _with_ratios(result, panel, [*fitted.values()])

    @torch.no_grad()
    def _fitted_log_rates(self, series: Series) -> Tensor:
        """Return a series' fitted log rates [cause, age, year], and refuse them unless they are finite."""
        batch, at = self.place_of(series)
        if batch not in self._fitted:
            self._fitted[batch] = batch.fits.in_sample()
        table = batch.data.observed[at]
        log_rates = self._fitted[batch][at, ..., : len(table.axes.years)]
        if not log_rates.isfinite().all():
            raise MortnetError(f"{self.model.name} found no finite fit to {table.source}; try other settings")
        return log_rates


def _with_ratios(result: Estimate, panel: Panel, fitted: Sequence[Tensor]) -> Estimate:
    """Add the ratio of each experience to the `fitted` log rates of its reference, if the panel has one."""
    if (matching := panel.matching) is None:
        return result
    sources: dict[Label, int] = dict(zip(matching.experience, matching.sources, strict=True))

    def ratio(label: Label) -> Ratio:
        table = matching.experience[label]
        source = sources[label]
        return Ratio.estimate(table, fitted[source] + offset_at(result.models[source], table.axes.years))

    ratios, failed = attempted(((label, label) for label in sources), ratio)
    return replace(
        result,
        experience=matching.experience._without(failed),
        sources=tuple(sources[label] for label in ratios),
        ratios=tuple(ratios.values()),
    )
