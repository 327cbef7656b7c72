"""The chord method: Newton's, with one Hessian for many fits that lie close together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mortnet.kernels.batching import chunks
from mortnet.models.apc.newton import Step, gradient_of, newton_solution, unpacked
from mortnet.models.apc.predictor import Predictor, Structure


@dataclass(frozen=True)
class Chord:
    #: The inverse Hessian [cause, parameter, parameter] within the constraints.
    inverse: Tensor
    #: The cohorts [cause, cohort] that a step moves.
    cohort_known: Tensor
    #: The cause [member] whose Hessian each member uses.
    cause: Tensor

    @classmethod
    def at(
        cls,
        solution: Predictor,
        structure: Structure,
        derivatives: tuple[Tensor, Tensor],
        cohort_known: Tensor,
        damping: float,
        bytes_each: int,
    ) -> "Chord":
        """Invert the Hessian at a `solution` [cause, ...], given the score and information of its cells."""
        score, information = derivatives
        rows = []
        causes, size = gradient_of(solution, structure, score).shape
        pairs = torch.arange(causes * size, device=score.device)
        units = score.new_ones(size).diag()
        for part in chunks(len(pairs), bytes_each, score.device):
            cause = pairs[part] // size
            ones = score.new_ones(part.stop - part.start)
            system = solution.take(cause), structure, score[cause], information[cause], ones, damping * ones
            rows.append(newton_solution(*system, units[pairs[part] % size])[0])
        return cls(torch.cat(rows).view(causes, size, size), cohort_known, pairs[:causes])

    def take(self, members: Tensor | slice) -> "Chord":
        return replace(self, cause=self.cause[members])

    def step(self, predictor: Predictor, structure: Structure, score: Tensor) -> Step:
        gradient = gradient_of(predictor, structure, score)
        flat = (gradient @ self.inverse).take_along_dim(self.cause[None, :, None], 0)[0]
        return Step(unpacked(predictor, structure, flat), (gradient * flat).sum(1))
