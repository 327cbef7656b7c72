"""The populations of a fit, followed by their sums."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import torch

from mortnet.core.description import Description
from mortnet.data.labelled import Label, gathered, left_out_warnings, name_of
from mortnet.data.pooling import peer_groups, reported_sums
from mortnet.estimation.covariates import unused_covariate_warnings
from mortnet.estimation.fitted import joint_shock_term
from mortnet.estimation.warnings import early_end_warnings, untreated_shock_warnings
from mortnet.forecasting.forecaster import Forecaster
from mortnet.notices import Notice, as_notices
from mortnet.results.fitted_population import FittedPopulation, ModelledPopulation, PopulationSum


class FittedPanel(Mapping[Label, FittedPopulation]):
    """The fitted populations of an `Estimate` by label. A sum is made when it is first asked for."""

    @torch.no_grad()
    def __init__(self, forecaster: Forecaster, remarks: Sequence[str] = ()) -> None:
        """`remarks` are the notices of the run that made the estimate."""
        self.forecaster = forecaster
        self.estimate = estimate = forecaster.estimate
        self.data = estimate.observed
        self._remarks = remarks
        #: The description of the joint model, if there is one.
        self.joint_description: Description | None = None
        if estimate.bare_joint is not None:
            self.joint_description = estimate.bare_joint.describe(estimate.adjusted)  # type: ignore[arg-type]
        #: The populations without their sums.
        self.parts = {
            label: ModelledPopulation(forecaster, position, self.joint_description)
            for position, label in enumerate(self.data.labels)
        }
        self._positions_in_sums, self._why_no_sums = reported_sums(self.data)
        self._sums: dict[Label, PopulationSum] = {}

    def __iter__(self) -> Iterator[Label]:
        return iter((*self.parts, *self._positions_in_sums))

    def __len__(self) -> int:
        return len(self.parts) + len(self._positions_in_sums)

    def __getitem__(self, label: Label) -> FittedPopulation:
        return self.parts[label] if label in self.parts else self._reported_sum(label)

    def _reported_sum(self, label: Label) -> PopulationSum:
        """Return the sum of a peer group, or of all populations. The latter adds up the groups' paths."""
        if label not in self._sums:
            positions = self._positions_in_sums[label]
            is_whole = len(positions) == len(self.parts)
            groups = [
                self._reported_sum(other) for other in self._positions_in_sums if is_whole and other != label
            ]
            self._sums[label] = self.sum(positions, name_of(label), groups)
        return self._sums[label]

    def sum(self, positions: Sequence[int], name: str, groups: Sequence[PopulationSum] = ()) -> PopulationSum:
        parts = [self.parts[self.data.labels[position]] for position in positions]
        return PopulationSum(parts, self.data.axes, f"{self.data.source} ({name})", groups)

    def labels_in(self, label: Label) -> tuple[Label, ...]:
        """Return the labels of the populations in a sum, or the label itself if it is not a sum's."""
        positions = self._positions_in_sums.get(label)
        return (label,) if positions is None else tuple(self.data.labels[at] for at in positions)

    @cached_property
    @torch.no_grad()
    def notices(self) -> tuple[Notice, ...]:
        estimate = self.estimate
        left_out = [*(estimate.modelled.left_out if estimate.experience else ()), *self.data.left_out]
        messages: list[str] = [*left_out_warnings(left_out)]
        if self.joint_description is not None:
            messages += [*self.joint_description.warnings(), *self._untreated_pool_shocks()]
        if estimate.bare_joint is not None:
            messages += early_end_warnings(estimate.bare_joint, estimate.modelled)
        messages += gathered(((label, part.notices) for label, part in self.parts.items()), len(self.parts))
        messages += unused_covariate_warnings(estimate)
        return as_notices([*messages, *self._why_no_sums, *self._remarks])

    def _untreated_pool_shocks(self) -> list[Notice]:
        """Warn of a shock that is left in the trend of a pool."""
        joint, modelled = self.estimate.joint, self.estimate.modelled
        assert joint is not None
        notices = [
            untreated_shock_warnings(pool, joint_shock_term(joint, position))
            for position, pool in enumerate(self.forecaster.pools, len(modelled))
        ]
        return gathered(zip(peer_groups(modelled), notices, strict=True))
