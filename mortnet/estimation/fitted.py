"""The outcome of a fit to one panel. A checkpoint saves it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from mortnet.adjustments.reference.ratio import Ratio
from mortnet.adjustments.shocks.term import ShockOptions, ShockTerm, shock_adjusted, shock_term
from mortnet.core.joint import IndependentFits, JointModel, population_model
from mortnet.core.model import Model
from mortnet.core.offsets import offsets_of, with_offsets
from mortnet.data.populations import Populations
from mortnet.estimation.panel import as_populations
from mortnet.settings.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted modules and adjustments of a panel. Its populations list those that were left out."""

    #: The unfitted model, as the user gave it.
    given: Model
    modelled: Populations
    #: The model of each modelled population, with its shock term.
    models: tuple[Model, ...]
    seed: int
    #: The joint model with the shock terms, if the populations were fitted jointly.
    joint: JointModel | None = None
    #: If the modelled populations are a reference: the experiences, the position of each experience's
    #: reference, and each experience's ratio to that reference.
    experience: Populations | None = None
    sources: tuple[int, ...] = ()
    ratios: tuple[Ratio, ...] = ()
    seconds: float = 0.0
    #: The keys of the command that affected its values, but are not part of the fit.
    run_keys: Mapping[str, str] = field(default_factory=dict)
    #: How the error of the parameters is measured, if the paths are to include it.
    uncertainty: Uncertainty | None = None
    #: The options with which the shocks were estimated, if they are known.
    shocks: ShockOptions | None = None

    @property
    def observed(self) -> Populations:
        """The populations that the results are for."""
        return self.experience or self.modelled

    def source_of(self, position: int) -> int:
        """Return the position of the modelled population that an observed one follows."""
        return self.sources[position] if self.experience else position

    @cached_property
    def observed_models(self) -> tuple[Model, ...]:
        """The model of each observed population, with any ratio to its reference."""
        if self.experience is None:
            return self.models
        return tuple(
            with_offsets(self.models[source], **offsets_of(self.models[source]), reference_ratio=ratio)
            for source, ratio in zip(self.sources, self.ratios, strict=True)
        )

    @cached_property
    def adjusted(self) -> Populations:
        """The modelled populations without the excess of their shocks, as the model was trained on them."""
        terms = map(shock_term, self.models)
        return replace(self.modelled, members=tuple(map(shock_adjusted, self.modelled.members, terms)))

    @cached_property
    def bare_joint(self) -> JointModel | None:
        """The joint model without its shock terms."""
        return None if self.joint is None else with_offsets(self.joint)

    @cached_property
    def model(self) -> Model:
        """The one module that gives the log rates of all the observed populations."""
        if not self.observed.by:
            return self.observed_models[0]
        if self.joint is not None and self.experience is None:
            return self.joint
        return IndependentFits(dict(zip(self.observed, self.observed_models, strict=True)))

    def only(self, position: int) -> "Estimate":
        """Return one observed population that was fitted on its own, as a panel of one."""
        source = self.source_of(position)
        return replace(
            self,
            modelled=as_populations(self.modelled.members[source]),
            models=(self.models[source],),
            experience=self.experience and as_populations(self.experience.members[position]),
            sources=(0,) if self.experience else (),
            ratios=self.ratios[position : position + 1],
        )


def joint_shock_term(joint: JointModel, position: int) -> ShockTerm | None:
    """Return the shock term of one population of a joint model. The pools come after the populations."""
    terms = offsets_of(joint).get("population_shocks")
    return None if terms is None else terms.term(position)


def population_models(joint: JointModel, populations: int) -> tuple[Model, ...]:
    """Return each population's part of a fitted joint model, with its shock term."""
    bare = with_offsets(joint)
    return tuple(
        with_offsets(population_model(bare, position), shock_term=joint_shock_term(joint, position))
        for position in range(populations)
    )
