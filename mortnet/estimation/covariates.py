"""An `Estimate` under other future covariates, and the notices about covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mortnet.core.covariates import under_covariates, used_covariates
from mortnet.data.covariate_table import Change, CovariateSource, changed_covariates, other_futures
from mortnet.data.covariates import Covariates
from mortnet.data.labelled import Label
from mortnet.errors import MortnetError, listing
from mortnet.estimation.fitted import Estimate, population_models
from mortnet.notices import Notice

UNUSED = "unused_covariates"


@dataclass(frozen=True, eq=False)
class CovariateScenario:
    """Other future values of a fit's covariates. It maps a population's covariates to the new ones."""

    futures: Mapping[Label, Covariates]

    @classmethod
    def of(cls, estimate: Estimate, source: CovariateSource) -> "CovariateScenario":
        futures = other_futures(estimate.modelled, source)
        if not used_covariates(estimate.model):
            raise MortnetError(
                f"{estimate.given.name} uses no covariates, so other values would change nothing"
            )
        return cls(futures)

    @classmethod
    def held_by(cls, estimate: Estimate) -> "CovariateScenario":
        """Return the covariates that an estimate has now."""
        own = (table.covariates for table in estimate.modelled.members)
        return cls({covariates.label: covariates for covariates in own if covariates is not None})

    def __call__(self, covariates: Covariates) -> Covariates:
        return self.futures.get(covariates.label, covariates)

    def __str__(self) -> str:
        return f"covariates as in {next(iter(self.futures.values())).source}"


def with_changed_covariates(estimate: Estimate, change: Change) -> Estimate:
    """Return the same fit, with a change made to the covariates of its data and its models."""
    joint = None
    if estimate.joint is None:
        models = tuple(under_covariates(model, change) for model in estimate.models)
    else:
        joint = under_covariates(estimate.joint, change)
        models = population_models(joint, len(estimate.models))
    return replace(
        estimate, modelled=changed_covariates(estimate.modelled, change), models=models, joint=joint
    )


def unused_covariate_warnings(estimate: Estimate) -> list[Notice]:
    """Warn of the covariates that were given, and that the model has never asked for."""
    if (given := estimate.modelled.members[0].covariates) is None:
        return []
    used = used_covariates(estimate.model)
    if not (unused := [name for name in given.names if name not in used]):
        return []
    text = f"{estimate.given.name} takes no notice of {listing(unused)} among the covariates"
    return [Notice(UNUSED, text, "a model of your own reads one with self.covariate(name, years)")]
