"""x"""

from mortnet.adjustments.reference.ratio import Ratio
from mortnet.adjustments.shocks.term import ShockTerm
from mortnet.core.fits import fitted_log_rates
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at, offsets_of, with_offsets
from mortnet.data.container import MortalityData


def with_estimated_terms(
    model: Model, term: ShockTerm | None, data: MortalityData, experience: MortalityData | None
) -> Model:
    """A model that was fitted to these data less the term's excess: with that term, and with the ratio to
    it of any `experience` on the same axes."""
    if term is None and experience is None:
        return model
    fitted = fitted_log_rates(model, data)
    model = with_offsets(model, shock_term=term and term.on_top_of(fitted))
    if experience is None:
        return model
    ratio = Ratio.estimate(experience, fitted + offset_at(model, data.axes.years))
    return with_offsets(model, **offsets_of(model), reference_ratio=ratio)
