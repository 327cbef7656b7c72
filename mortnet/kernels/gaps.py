"""Straight lines across the gaps of a series."""

import torch
from torch import Tensor


def last_known(known: Tensor) -> Tensor:
    """Return the nearest known position at or before each one on the last axis, or -1."""
    position = torch.arange(known.shape[-1], device=known.device)
    return torch.where(known, position, -1).cummax(-1).values


def centred_positions(known: Tensor, like: Tensor) -> Tensor:
    """Return the positions on the last axis less the mean of the known ones, and zero where not known."""
    position = torch.arange(known.shape[-1], dtype=like.dtype, device=like.device)
    mean = (position * known).sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)
    return (position - mean) * known


def interpolate(series: Tensor, known: Tensor, *, extend: bool = False) -> Tensor:
    """Return the series [..., time] with each unknown value interpolated between its known neighbours.

    Beyond the first and last known values the series stays level or, with `extend`, follows the line
    through those two. A series with no known value becomes zero. `known` broadcasts to `series`.
    """
    known = known.expand(*[1] * (series.ndim - known.ndim), *known.shape)
    size = series.shape[-1]
    before = last_known(known)
    after = size - 1 - last_known(known.flip(-1)).flip(-1)
    first = after[..., :1].clamp(max=size - 1)
    last = before[..., -1:].clamp(min=0)
    outside = (before < 0) | (after >= size)
    if extend:
        before = torch.where(outside, first, before)
        after = torch.where(outside, last, after)
    else:
        before = torch.where(before < 0, first, before)
        after = torch.where(after >= size, last, after)
    series = series.where(known, 0.0)
    start = series.take_along_dim(before, -1)
    end = series.take_along_dim(after, -1)
    position = torch.arange(size, dtype=series.dtype, device=series.device)
    return start + (end - start) * ((position - before) / (after - before).clamp(min=1))
