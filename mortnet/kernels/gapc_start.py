"""Starting values for a generalised age-period-cohort model, by least squares on the observed links."""

from dataclasses import replace

import torch
from torch import Tensor

from mortnet.kernels.batching import chunks
from mortnet.kernels.components import unit
from mortnet.kernels.gapc import bytes_each, mean_rate
from mortnet.kernels.gapc_step import newton_step
from mortnet.kernels.gaps import bridge
from mortnet.kernels.likelihood import Counts
from mortnet.kernels.predictor import Predictor, Structure, concatenate

# Keeps the first step definite where the data leave a parameter open.
_DAMPING = 1e-9


def starting_values(
    counts: Counts, offset: Tensor | None, shapes: Predictor, structure: Structure
) -> Predictor:
    """`shapes` [member, ...] has the fixed loadings and the cohort's, and zeros elsewhere.

    Free period loadings begin as singular vectors of what the fixed terms leave. With the loadings held,
    the rest is one weighted regression.
    """
    return concatenate(
        [
            _start(
                counts.take(chunk), 0.0 if offset is None else offset[chunk], shapes.take(chunk), structure
            )
            for chunk in chunks(len(counts.deaths), bytes_each(shapes, structure))
        ]
    )


def _start(counts: Counts, offset: Tensor | float, shapes: Predictor, structure: Structure) -> Predictor:
    # Half a death at the age's mean rate is added to each cell, which shrinks the thin ones towards it.
    mean = mean_rate(counts)
    observed = counts.link_of((counts.deaths + 0.5) / (counts.exposure + 0.5 / mean)) - offset
    weight = counts.weight * (counts.deaths + counts.exposure * mean) / 2
    if structure.free:
        loading = shapes.age_loading.clone()
        loading[:, list(structure.free)] = _leading_vectors(observed, weight, loading, structure)
        shapes = replace(shapes, age_loading=loading)
    held, none = replace(structure, free=(), free_cohort=False), weight.new_zeros(len(weight))
    step = newton_step(shapes, held, weight * observed, weight, none, none + _DAMPING)
    return shapes.map(torch.add, step.change)


def _leading_vectors(observed: Tensor, weight: Tensor, loading: Tensor, structure: Structure) -> Tensor:
    """Loadings [member, free term, age] beside the given ones, with each age weighted by its deaths."""
    total = weight.sum(2, keepdim=True)
    if structure.level:
        observed = observed - (weight * observed).sum(2, keepdim=True) / total.where(total > 0, 1.0)
    size, known = total.sqrt(), weight > 0
    if not known.all():
        # A hole would draw a singular vector to itself.
        observed = bridge(observed, known) * known.any(1, keepdim=True)
    given = unit(loading * size.mT).mT
    if given.any():
        fitted = given @ (torch.linalg.pinv(given) @ (observed * size))
        observed = observed - fitted / size.where(size > 0, 1.0)
    rest = observed * size
    indices = torch.linalg.eigh(rest.mT @ rest).eigenvectors.flip(2)[..., : len(structure.free)]
    vectors = unit((observed @ indices).mT)
    return torch.nn.functional.pad(vectors, (0, 0, 0, len(structure.free) - vectors.shape[1]))
