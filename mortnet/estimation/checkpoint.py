"""`model.ckpt`: a fitted model with its data, as tensors and plain values only."""

import io
from collections.abc import Callable
from dataclasses import asdict, replace
from hashlib import sha256
from typing import Any, TypeVar

import torch
from torch import Tensor

from mortnet import limits
from mortnet._version import __version__
from mortnet.adjustments.reference.ratio import Ratio, reference_ratio
from mortnet.adjustments.shocks.fading import Fading
from mortnet.adjustments.shocks.term import ShockOptions, shock_adjusted, shock_term
from mortnet.core.batch import Batch, Run
from mortnet.core.batched import BatchedModel, State, with_calendar
from mortnet.core.covariates import under_covariates
from mortnet.core.fits import as_fits
from mortnet.core.joint import joint_model
from mortnet.core.model import Model, build_on
from mortnet.core.offsets import offsets_in, with_offsets
from mortnet.core.registry import built_in, model_class, saved_name
from mortnet.core.submodels import submodels_of
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData
from mortnet.data.covariates import Covariates
from mortnet.data.populations import Populations
from mortnet.data.rating_cells import RatingCells, RatingFactor
from mortnet.errors import MortnetError, one_line
from mortnet.estimation.fitted import Estimate, population_models
from mortnet.estimation.panel import as_populations
from mortnet.files import FilePath, check_format, read_bytes, write_atomically
from mortnet.notices import Notice
from mortnet.settings.uncertainty import Uncertainty
from mortnet.training.saved_state import unpack

_Model = TypeVar("_Model", bound=Model)
_FORMAT = "mortnet checkpoint"
FORMAT_VERSION = 4
_ARRAYS = ("rates", "deaths", "exposure")
_ABOUT = ("sex", "source", "simulated", "notes", "preparation", "icd_ranges", "icd_revisions")
_OF_POPULATIONS = ("by", "labels", "source", "notes", "left_out")
_RENAMED_SINCE_1 = {"_ranges": "icd_ranges", "_revisions": "icd_revisions"}
# The errors that restoring a checkpoint can raise if its parts are inconsistent.
_RESTORE_ERRORS = (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError)


def write_checkpoint(path: FilePath, estimate: Estimate) -> None:
    name = saved_name(estimate.given)
    packed = _packed(estimate)
    limits.FILE_SIZE.check(len(packed), f"{path} could not be read again: it would be")
    if name not in built_in():
        check_round_trip(estimate, packed)
    write_atomically(path, packed)


def check_round_trip(estimate: Estimate, packed: bytes | None = None) -> None:
    """Refuse a model that its checkpoint would not restore exactly."""
    cls = type(estimate.given)
    refusal = f"{cls.__name__} cannot be saved, as its settings and state_dict do not restore it"
    try:
        restored = _restore(unpack(packed or _packed(estimate), "it", _FORMAT), cls)
    except _RESTORE_ERRORS as error:
        raise MortnetError(f"{refusal}: {one_line(error)}") from error
    for (model, axes), (other, _) in zip(_saved_models(estimate), _saved_models(restored), strict=True):
        years = torch.tensor(axes.years + axes.future(1).years, dtype=torch.float64, device="cpu")
        with torch.no_grad():
            before, after = (under_covariates(each, Covariates.held)(years) for each in (model, other))
        if not torch.allclose(after, before, rtol=0, atol=1e-9, equal_nan=True):
            raise MortnetError(f"{refusal}; keep what it has learnt in parameters and buffers")


def _saved_models(estimate: Estimate) -> list[tuple[Model, Axes]]:
    """Return the modules whose state is saved, each with the axes of its data."""
    if estimate.joint is not None:
        return [(estimate.joint, estimate.modelled.axes)]
    models = estimate.models if estimate.observed.by else estimate.observed_models
    return [(model, table.axes) for model, table in zip(models, estimate.modelled.members, strict=True)]


def _packed(estimate: Estimate) -> bytes:
    """Return the file's bytes.

    There is one layout for labelled populations, and one for a single table.
    """
    states = [_state(model) for model, _ in _saved_models(estimate)]
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "mortnet_version": __version__,
        "model": estimate.given.name,
        "settings": estimate.given.setting_values,
        "seed": estimate.seed,
        "seconds": estimate.seconds,
        "run_keys": dict(estimate.run_keys),
        "uncertainty": estimate.uncertainty and asdict(estimate.uncertainty),
        "shocks": estimate.shocks and asdict(estimate.shocks),
    }
    if estimate.observed.by:
        content |= {
            "populations": _tables(estimate.modelled),
            "joint": estimate.joint is not None,
            "models": states,
            "experience": estimate.experience and _tables(estimate.experience),
            "sources": estimate.sources,
            "ratios": [dict(ratio.state_dict()) for ratio in estimate.ratios],
        }
    else:
        content |= states[0] | _table(estimate.modelled.members[0])
        content["experience"] = estimate.experience and _table(estimate.experience.members[0])
    content = _with_notices_apart(content)
    buffer = io.BytesIO()
    torch.save(content | {"digest": _digest(content)}, buffer)
    return buffer.getvalue()


def _with_notices_apart(content: dict[str, Any]) -> dict[str, Any]:
    """Replace each notice by its message, and keep its fields under the key `notices`."""
    notices = {}

    def plain(text: str) -> str:
        if isinstance(text, Notice):
            notices[str(text)] = _map_strings(vars(text), str)
        return str(text)

    return _map_strings(content, plain) | {"notices": notices}


def _with_notices_restored(content: dict[str, Any]) -> dict[str, Any]:
    notices = content.pop("notices", {})
    return _map_strings(
        content, lambda text: Notice._from_fields(text, notices[text]) if text in notices else text
    )


def _map_strings(part: Any, change: Callable[[str], str]) -> Any:
    if isinstance(part, dict):
        return {key: _map_strings(value, change) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return type(part)(_map_strings(item, change) for item in part)
    return change(part) if isinstance(part, str) else part


def _state(model: Model) -> dict[str, Any]:
    return {
        "state_dict": {
            name: part.cpu() if isinstance(part, Tensor) else part
            for name, part in model.state_dict().items()
        },
        "parameters": [name for name, _ in model.named_parameters()],
        "converged": bool(model.converged),
        "iterations": int(model.iterations),
        # A submodel shares its tensors with the `state_dict`, so they are stored only once.
        "submodels": {part._submodel_key: _state(part) for part in submodels_of(model).values()},
    }


def _tables(data: Populations) -> dict[str, Any]:
    return {name: getattr(data, name) for name in _OF_POPULATIONS} | {"members": [*map(_table, data.members)]}


def _table(data: MortalityData) -> dict[str, Any]:
    arrays = {name: getattr(data, name) for name in (*_ARRAYS, "qx")}
    return {
        "axes": asdict(data.axes),
        "arrays": {
            name: None if array is None else torch.from_numpy(array.copy()) for name, array in arrays.items()
        },
        "about": {name: getattr(data, name) for name in _ABOUT},
        "bridged_years": data.bridged_years,
        "covariates": data.covariates and _plain_covariates(data.covariates),
        "rating_cells": data.rating_cells and _plain_cells(data.rating_cells),
    }


def _plain_cells(cells: RatingCells) -> dict[str, Any]:
    arrays = {
        name: torch.tensor(part, device="cpu") for name, part in vars(cells).items() if name != "factors"
    }
    return {"factors": [*map(asdict, cells.factors)], "arrays": arrays}


def _rating_cells(content: dict[str, Any] | None) -> RatingCells | None:
    if content is None:
        return None
    factors = tuple(RatingFactor(**factor) for factor in content["factors"])
    return RatingCells(factors, **{name: part.numpy() for name, part in content["arrays"].items()})


def _plain_covariates(covariates: Covariates) -> dict[str, Any]:
    return vars(covariates) | {"values": torch.from_numpy(covariates.values)}


def _covariates(content: dict[str, Any] | None) -> Covariates | None:
    return None if content is None else Covariates(**content | {"values": content["values"].numpy()})


def read_checkpoint(path: FilePath) -> Estimate:
    content = unpack(read_bytes(path), path, _FORMAT)
    check_format(content, _FORMAT, FORMAT_VERSION, path)
    try:
        # An edited checkpoint can load and still be wrong, so the digest is checked as well as the shapes.
        if "digest" in content and content.pop("digest") != _digest(content):
            raise ValueError("altered")
        return _restore(content, model_class(content["model"]))
    except MortnetError as error:
        raise MortnetError(f"{path}: {error}") from error
    except _RESTORE_ERRORS as error:
        raise MortnetError(f"{path} is damaged: its parts were altered or do not fit together") from error


def _digest(part: object) -> str:
    if isinstance(part, torch.Tensor):
        limits.FILE_SIZE.check(part.nbytes, "an array in it is")
        return sha256(
            f"{part.dtype}{[*part.shape]}".encode()
            + part.reshape(-1).contiguous().view(torch.uint8).numpy().tobytes()
        ).hexdigest()
    if isinstance(part, dict | list | tuple):
        items = part.items() if isinstance(part, dict) else enumerate(part)
        return sha256(ascii([(key, _digest(item)) for key, item in items]).encode()).hexdigest()
    return f"{type(part).__name__} {part}"


def _data(content: dict[str, Any]) -> MortalityData:
    axes = Axes(**content["axes"])
    rates, deaths, exposure = (
        None if (part := content["arrays"][name]) is None else part.numpy() for name in _ARRAYS
    )
    if (
        rates is None
        or rates.shape != axes.shape
        or (exposure is not None and exposure.shape != axes.shape[1:])
    ):
        raise ValueError("the data do not match their labels")
    qx = None if (part := content["arrays"].get("qx")) is None else part.numpy().reshape(axes.shape[1:])
    about = {_RENAMED_SINCE_1.get(key, key): value for key, value in content["about"].items()}
    about["covariates"] = _covariates(content.get("covariates"))
    about["rating_cells"] = _rating_cells(content.get("rating_cells"))
    return MortalityData(
        axes, rates, deaths, exposure, qx=qx, bridged_years=content.get("bridged_years", ()), **about
    )


def _populations(content: dict[str, Any]) -> Populations:
    data = Populations(
        members=tuple(map(_data, content["members"])), **{key: content[key] for key in _OF_POPULATIONS}
    )
    if len(data.labels) != len(data.members) or any(len(label) != len(data.by) for label in data.labels):
        raise ValueError("the populations do not match their labels")
    return data


def _restore(content: dict[str, Any], cls: type[Model]) -> Estimate:
    content = _with_notices_restored(content)
    given = cls(**dict(getattr(cls.Settings, "formerly", ())) | content["settings"])
    restore = _restore_populations if "populations" in content else _restore_single
    estimate = restore(content, given, int(content["seed"]))
    for model, table in zip(estimate.models, estimate.modelled.members, strict=True):
        _check_shapes(model, table)
    if saved := content.get("uncertainty"):
        estimate = replace(estimate, uncertainty=Uncertainty.of(**saved))
    if saved := content.get("shocks"):
        estimate = replace(estimate, shocks=ShockOptions(saved["shocks"], Fading(**saved["fading"])))
    return replace(estimate, seconds=float(content["seconds"]), run_keys=dict(content.get("run_keys", {})))


def _restore_single(content: dict[str, Any], given: Model, seed: int) -> Estimate:
    data = _data(content)
    model = given.cloned()
    if content["format_version"] == 1:
        _upgrade(model, content["state_dict"], data)
    else:
        load_model(model, content, data, seed)
    without_ratio = with_offsets(model.eval(), shock_term=shock_term(model))
    estimate = Estimate(given, as_populations(data), (without_ratio,), seed)
    if not content.get("experience"):
        return estimate
    if (ratio := reference_ratio(model)) is None:
        raise ValueError("the experience has no ratio")
    experience = as_populations(_data(content["experience"]))
    return replace(estimate, experience=experience, sources=(0,), ratios=(ratio,))


def _restore_populations(content: dict[str, Any], given: Model, seed: int) -> Estimate:
    data = _populations(content["populations"])
    joint = None
    if content["joint"]:
        if (unfitted := joint_model(given)) is None:
            raise ValueError("the model is not a joint one")
        joint = load_model(unfitted, content["models"][0], data, seed)
        models = population_models(joint, len(data))
    else:
        saved = zip(content["models"], data.members, strict=True)
        models = tuple(load_model(given.cloned(), state, table, seed) for state, table in saved)
    experience = _populations(content["experience"]) if content["experience"] else None
    ratios = tuple(Ratio(**state) for state in content["ratios"])
    sources = tuple(content["sources"])
    if not len(ratios) == len(sources) == len(experience or ()) or set(sources) - set(range(len(data))):
        raise ValueError("the experiences do not match their references")
    return Estimate(given, data, models, seed, joint, experience, sources, ratios)


def load_model(model: _Model, saved: dict[str, Any], data: MortalityData | Populations, seed: int) -> _Model:
    """Build an unfitted model on its data, and give it the state that was saved."""
    terms = offsets_in(saved["state_dict"])
    adjusted = data
    if isinstance(data, MortalityData):
        adjusted = shock_adjusted(data, terms.get("shock_term"))
    else:
        shocks = terms.get("population_shocks")
        members = (shock_adjusted(table, shocks and shocks.term(at)) for at, table in enumerate(data.members))
        adjusted = replace(data, members=tuple(members))._aligned
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        batch = Batch(adjusted, torch.device("cpu"), Run(seed, submodels=saved.get("submodels", {})))
        build_on(model, batch)
    for name, term in terms.items():
        model.add_module(name, term)
    model._make_room(model._migrated(saved["state_dict"]), saved["parameters"], batch)
    model.load_state_dict(saved["state_dict"])
    model.converged = bool(saved["converged"])
    model.iterations = int(saved["iterations"])
    return model.eval()


@torch.no_grad()
def _check_shapes(model: Model, data: MortalityData) -> None:
    fits = as_fits(under_covariates(model.eval(), Covariates.held), data)
    if fits.in_sample().shape != (1, *data.axes.shape):
        raise ValueError("the model does not match the data")
    fits.project(1)


def _upgrade(model: Model, state: State, data: MortalityData) -> None:
    """Load format 1, which holds a built-in model as a batch of one fit with nothing but buffers."""
    if not isinstance(model, BatchedModel):
        raise ValueError("no such model was released")
    state = with_calendar(model.upgraded(state, data), Windows([data], torch.device("cpu")))
    state = model.one_fit(state, 0)
    outcome = {name: state.pop(name) for name in ("converged", "iterations")}
    model.load_state_dict(state)
    model.keep(outcome)
