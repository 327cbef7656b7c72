"""Fits several populations: together if the model can, or else each on its own, in batches."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mortnet.adjustments.reference.matching import as_populations, matched
from mortnet.adjustments.reference.ratio import Ratio
from mortnet.adjustments.shocks.pooled import PopulationShocks, joint_terms
from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm, shock_adjusted, shock_term
from mortnet.core.fits import fitted_log_rates
from mortnet.core.joint import IndependentFits, JointModel, joint_model, population_model
from mortnet.core.model import Model
from mortnet.core.needs import usable_populations
from mortnet.core.offsets import offset_at, offsets_of, with_offsets
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.data.labelled import Label, attempted
from mortnet.data.populations import Populations
from mortnet.errors import FileError, MortnetError
from mortnet.estimation.offsets import with_estimated_terms
from mortnet.kernels.batching import chunks

if TYPE_CHECKING:
    from mortnet.training.runner import Runner

# A population holds a few arrays of the size of its data; the solvers cut their own work to size.
_COPIES = 16


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that a checkpoint of several populations holds."""

    #: Unfitted, as the user gave it.
    given: Model
    #: With any shock terms.
    model: JointModel | IndependentFits
    data: Populations
    seed: int
    seconds: float
    #: If the `data` are a reference: the experiences, the place of each one's reference, and its ratio to it.
    experience: Populations | None = None
    sources: tuple[int, ...] = ()
    ratios: tuple[Ratio, ...] = ()
    #: As in `Checkpoint`.
    run_keys: Mapping[str, str] = field(default_factory=dict)

    def term(self, position: int) -> ShockTerm | None:
        """Of a population of the `data`, or after them of a pool."""
        if isinstance(self.model, IndependentFits):
            return shock_term(self.member(position))
        terms = offsets_of(self.model).get("population_shocks")
        return terms and terms.term(position)

    def member(self, position: int, joint: JointModel | None = None) -> Model:
        """The same one's model with its shock term, or its part of another `joint` fit."""
        if isinstance(self.model, IndependentFits):
            return self.model.members[position]  # type: ignore[return-value]
        return with_offsets(population_model(joint or self.bare, position), shock_term=self.term(position))

    @cached_property
    def bare(self) -> JointModel:
        """A joint model without its shock terms."""
        return with_offsets(self.model)  # type: ignore[return-value]

    @cached_property
    def calm(self) -> Populations:
        """The data without their excess."""
        members = (shock_adjusted(data, self.term(at)) for at, data in enumerate(self.data.members))
        return replace(self.data, members=tuple(members))


def fit_populations(
    runner: "Runner",
    model: Model,
    data: Populations,
    seed: int,
    treatment: ShockOptions,
    reference: MortalityData | Populations | None = None,
) -> Fitted:
    """Those that cannot be fitted are left out, unless none can."""
    started = time.perf_counter()
    treatment = treatment.by_default(model.default_shocks)
    modelled = data if reference is None else as_populations(reference)
    joint = joint_model(model)
    modelled = usable_populations(model.spec, model.given, modelled, joint is not None and len(modelled) > 1)
    if reference is not None:
        modelled = matched(data, modelled)[1]
    if joint is not None and (len(modelled) > 1 or isinstance(model, JointModel)):
        fitted = _jointly(runner, model, joint, modelled, seed, treatment)
    else:
        fitted = _apart(runner, model, modelled, seed, treatment)
    if reference is not None:
        fitted = _with_ratios(fitted, data)
    return replace(fitted, seconds=time.perf_counter() - started)


def _jointly(
    runner: "Runner", given: Model, joint: JointModel, data: Populations, seed: int, treatment: ShockOptions
) -> Fitted:
    terms = joint_terms(treatment, data)
    calm = replace(data, members=tuple(map(shock_adjusted, data.members, terms)))
    joint = runner.train_jointly(joint, calm, seed)
    for at, (table, term) in enumerate(zip(data.members, terms, strict=False)):
        terms[at] = term and term.on_top_of(fitted_log_rates(population_model(joint, at), table))
    model = with_offsets(joint, population_shocks=PopulationShocks.of(terms, len(data)))
    return Fitted(given, model, data, seed, 0.0)


def _apart(runner: "Runner", model: Model, data: Populations, seed: int, treatment: ShockOptions) -> Fitted:
    terms = {label: treatment.term(model.masked(table)) for label, table in data.items()}
    alike = defaultdict(list)
    models = dict[Label, Model]()
    for label, table in data.items():
        kinds = table.sex, table.exposure is None, table.qx is None
        alike[table.axes, kinds].append(label)

    def train(labels: list[Label]) -> None:
        windows = Windows([shock_adjusted(data[label], terms[label]) for label in labels], runner.device)
        fits = runner.train(model, windows, seed)
        for at, label in enumerate(labels):
            models[label] = with_estimated_terms(fits[at], terms[label], data[label], None)

    for labels in alike.values():
        for chunk in chunks(len(labels), _COPIES * data[labels[0]].rates.nbytes, runner.device):
            try:
                if len(labels[chunk]) > 1:
                    train(labels[chunk])
            except FileError:
                raise
            except MortnetError:
                # Each is tried alone below, so that the one at fault is known.
                continue

    def finished(label: Label) -> Model:
        if label not in models:
            train([label])
        if not fitted_log_rates(models[label], data[label]).isfinite().all():
            raise MortnetError(f"{model.name} found no finite fit to {data[label].source}")
        return models[label]

    found, failed = attempted(((label, label) for label in data), finished)
    return Fitted(model, IndependentFits(found), data._without(failed), seed, 0.0)


def _with_ratios(fitted: Fitted, data: Populations) -> Fitted:
    experience, reference, sources = matched(data, fitted.data)

    def ratio(at: int) -> Ratio:
        model = fitted.member(sources[at])
        table = reference.members[sources[at]]
        return Ratio.estimate(
            experience.members[at], fitted_log_rates(model, table) + offset_at(model, table.axes.years)
        )

    found, failed = attempted(((label, at) for at, label in enumerate(experience)), ratio)
    kept = tuple(sources[experience._position(label)] for label in found)
    return replace(fitted, experience=experience._without(failed), sources=kept, ratios=tuple(found.values()))
