"""The spline rows of the speed table."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import mortnet as mn
from benchmarks.coherence import adults, five_causes
from benchmarks.peers import camarda, why_no_camarda
from benchmarks.timing import Row, ours, timed
from mortnet.kernels import pspline_newton
from mortnet.kernels.pspline import Design
from mortnet.kernels.sum_constraint import Bordered
from mortnet.models import PSpline

_TO_2050, _TO_2040, _FEWEST_PATHS = 34, 22, 20


def _forecast(model: Any, data: mn.MortalityData, horizon: int, **options: Any) -> mn.Forecast:
    return mn.fit(model, data).forecast(horizon, **options)


def pspline(file: Path, code: Path | None) -> Iterator[Row]:
    data = mn.read(file, sex="male", ages=(0, 105), years=(1960, 2016))
    call = partial(_forecast, PSpline(infant="camarda"), data, _TO_2050)
    peer: Row = {"peer": "Camarda's R", "accuracy": why_no_camarda(code)}
    if code and not peer["accuracy"]:
        runs = [camarda(code, data, _TO_2050) for _ in range(3)]
        gap = np.abs(np.log(call().rate[0]) - runs[0][1][:, -_TO_2050:]).max()
        peer |= {
            "peer_cpu_s": np.median([run[0] for run in runs]),
            "accuracy": f"log rates differ by {gap:.0e}",
        }
    yield ours("pspline, 20 paths", partial(call, paths=_FEWEST_PATHS)) | peer
    yield ours("pspline, 1000 paths", call) | peer


def coherent(file: Path) -> Iterator[Row]:
    sixteen = adults(file)
    for data in (five_causes(sixteen), sixteen):
        causes, system = f"{len(data.causes)} causes", _last_system(data)
        yield ours(f"coherent_spline, {causes}", partial(_forecast, "coherent_spline", data, _TO_2040))
        row = ours(f"one Newton system, {causes}", partial(_by_blocks, *system))
        # At 16 causes the dense matrix and its factors would take 2 GB.
        if data is not sixteen:
            matrix, right = _dense(*system)
            step = _by_blocks(*system).flatten()
            gap = (torch.linalg.solve(matrix, right)[: len(step)] - step).abs().max() / step.abs().max()
            seconds = timed(partial(torch.linalg.solve, matrix, right)).cpu_seconds
            row |= {"peer": "dense LU", "peer_cpu_s": seconds, "accuracy": f"steps differ by {gap:.0e}"}
        yield row


def _last_system(data: mn.MortalityData) -> tuple[Design, Tensor, Tensor, Tensor]:
    """The arguments of the forecast's last Newton matrix."""
    with patch.object(pspline_newton, "Bordered", wraps=Bordered) as calls:
        _forecast("coherent_spline", data, _TO_2040, paths=_FEWEST_PATHS)
    design, coefficients, hessian, multipliers = calls.call_args.args
    return design, coefficients.clone(), hessian.clone(), multipliers.clone()


def _by_blocks(design: Design, coefficients: Tensor, hessian: Tensor, multipliers: Tensor) -> Tensor:
    """With the coefficients as the right-hand side."""
    system = Bordered(design, coefficients, hessian, multipliers)
    return system.tangent(system.tangent(system.blocks.solve(coefficients[..., None]))[0])[0]


def _dense(
    design: Design, coefficients: Tensor, hessian: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor]:
    """The same system as one matrix, which the peer is given ready made."""
    nodes, band = design.nodes, design.band
    shares = nodes(coefficients[0, :-1]).softmax(0)
    shares = torch.cat([shares, -torch.ones_like(shares[:1])])
    blocks = hessian.new_zeros(len(shares), *band.shape, *band.shape)
    curved = Bordered(design, coefficients, hessian, multipliers).curved[0, :, None, None]
    for i, j in (band.row_pairs[..., None], band.row_pairs.flip(0)[..., None]):
        for s, t in (band.column_pairs, band.column_pairs.flip(0)):
            blocks[:, i, s, j, t] = hessian[0] + nodes.gram(shares * multipliers * curved)
    basis = torch.kron(nodes.left, nodes.right)
    border = torch.cat([share.view(-1, 1) * basis for share in shares], 1)
    upper = torch.cat([torch.block_diag(*blocks.flatten(3).flatten(1, 2)), border.T], 1)
    matrix = torch.cat([upper, torch.nn.functional.pad(border, (0, len(border)))])
    return matrix, torch.nn.functional.pad(coefficients.flatten(), (0, len(border)))
