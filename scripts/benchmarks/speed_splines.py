"""The spline rows of the speed table."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import mortnet as mn
from benchmarks.coherence import adults, five_causes
from benchmarks.growth import tenfold
from benchmarks.peers import camarda, why_no_camarda
from benchmarks.race import Peer, Task
from mortnet.models import PSpline
from mortnet.models.splines import newton
from mortnet.models.splines.sum_constraint import Bordered
from mortnet.models.splines.surfaces import Design

_TO_2050, _TO_2040, _FEWEST_PATHS = 34, 22, 20


def _forecast(model: Any, data: mn.MortalityData, horizon: int, **options: Any) -> mn.Forecast:
    return mn.fit(model, data).forecast(horizon, **options)


def pspline(file: Path, code: Path | None) -> Iterator[Task]:
    """The peer simulates no paths."""
    data = mn.read(file, sex="male", ages=(0, 105), years=(1960, 2016))
    call, larger = (
        partial(_forecast, PSpline(infant="camarda"), each, _TO_2050) for each in (data, tenfold(data))
    )
    own = np.log(call().rate[0])

    def theirs(_: object) -> tuple[float, str]:
        seconds, log_rate = camarda(code, data, _TO_2050)
        return seconds, f"log rates differ by {np.abs(own - log_rate[:, -_TO_2050:]).max():.0e}"

    for paths, target in ((_FEWEST_PATHS, 10), (1000, None)):
        peer = Peer("Camarda's R", target, why_no_camarda(code) or theirs, 5)
        yield Task(
            f"pspline, {paths} paths", partial(call, paths=paths), partial(larger, paths=paths), [peer]
        )


def coherent(file: Path) -> Iterator[Task]:
    """At 16 causes the dense matrix and its factors would take 2 GB."""
    sixteen, fit = adults(file), partial(_forecast, "coherent_spline", horizon=_TO_2040)
    five = five_causes(sixteen)
    system = _last_system(five)
    matrix, right = _dense(*system)
    dense, step = partial(torch.linalg.solve, matrix, right), _by_blocks(*system).flatten()
    gap = (dense()[: len(step)] - step).abs().max() / step.abs().max()
    peer = replace(Peer.in_python("dense LU", 5, dense, f"steps differ by {gap:.0e}"), rounds=3)
    yield Task("coherent_spline, one Newton system", partial(_by_blocks, *system), None, [peer])
    yield Task("coherent_spline, 5 causes", partial(fit, five), partial(fit, tenfold(five)))
    yield Task("coherent_spline, 16 causes", partial(fit, sixteen), None)


def _last_system(data: mn.MortalityData) -> tuple[Design, Tensor, Tensor, Tensor]:
    """The arguments of the forecast's last Newton matrix."""
    with patch.object(newton, "Bordered", wraps=Bordered) as calls:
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
            blocks[:, i, s, j, t] = hessian[0] + nodes.gram_entries(shares * multipliers * curved)
    basis = torch.kron(nodes.left, nodes.right)
    border = torch.cat([share.view(-1, 1) * basis for share in shares], 1)
    upper = torch.cat([torch.block_diag(*blocks.flatten(3).flatten(1, 2)), border.T], 1)
    matrix = torch.cat([upper, torch.nn.functional.pad(border, (0, len(border)))])
    return matrix, torch.nn.functional.pad(coefficients.flatten(), (0, len(border)))
