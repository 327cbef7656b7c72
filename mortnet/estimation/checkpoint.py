"""`model.ckpt`: a fitted model with its data, as tensors and plain values only."""

import io
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from hashlib import sha256
from typing import Any, TypeVar

import torch
from torch import Tensor

from mortnet import limits
from mortnet._version import __version__
from mortnet.adjustments.reference.ratio import Ratio
from mortnet.adjustments.shocks.term import shock_adjusted
from mortnet.core.batch import Batch, Run
from mortnet.core.batched import BatchedModel, State, with_calendar
from mortnet.core.fits import as_fits
from mortnet.core.joint import IndependentFits, JointModel, joint_model
from mortnet.core.model import Model, build_on
from mortnet.core.offsets import offsets_in
from mortnet.core.registry import built_in, model_class, saved_name
from mortnet.core.windows import Windows
from mortnet.data.axes import Axes
from mortnet.data.container import MortalityData
from mortnet.data.populations import Populations
from mortnet.errors import MortnetError, one_line
from mortnet.estimation.populations import Fitted
from mortnet.files import FilePath, check_format, read_bytes, write_atomically
from mortnet.training.saved_state import unpack

_Model = TypeVar("_Model", bound=Model)
_FORMAT = "mortnet checkpoint"
FORMAT_VERSION = 2
_ARRAYS = ("rates", "deaths", "exposure")
_ABOUT = ("sex", "source", "simulated", "notes", "preparation", "icd_ranges", "icd_revisions")
_OF_POPULATIONS = ("by", "labels", "source", "notes", "left_out")
_RENAMED_SINCE_1 = {"_ranges": "icd_ranges", "_revisions": "icd_revisions"}
# What parts that do not fit together can raise.
_MISFITS = (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError)


@dataclass(frozen=True)
class Checkpoint:
    model: Model
    data: MortalityData
    seed: int
    seconds: float
    #: If the `data` are a reference: the experience that is modelled against it, on the same axes.
    experience: MortalityData | None = None
    #: The keys of the command that saved it, as far as they move its values and are no part of the fit.
    run_keys: Mapping[str, str] = field(default_factory=dict)


def write_checkpoint(path: FilePath, checkpoint: Checkpoint | Fitted) -> None:
    name = saved_name(_given(checkpoint))
    packed = _packed(checkpoint)
    limits.FILE_SIZE.check(len(packed), f"{path} could not be read again: it would be")
    if name not in built_in():
        check_round_trip(checkpoint, packed)
    write_atomically(path, packed)


def _given(checkpoint: Checkpoint | Fitted) -> Model:
    return checkpoint.given if isinstance(checkpoint, Fitted) else checkpoint.model


def check_round_trip(checkpoint: Checkpoint | Fitted, packed: bytes | None = None) -> None:
    """Refuse a model that would not come back as it is."""
    cls = type(_given(checkpoint))
    refusal = f"{cls.__name__} cannot be saved, as its settings and state_dict do not restore it"
    try:
        again = _restore(unpack(packed or _packed(checkpoint), "it", _FORMAT), cls)
    except _MISFITS as error:
        raise MortnetError(f"{refusal}: {one_line(error)}") from error
    for (model, axes), (other, _) in zip(_models(checkpoint), _models(again), strict=True):
        years = torch.tensor(axes.years + axes.future(1).years, dtype=torch.float64, device="cpu")
        with torch.no_grad():
            if not torch.allclose(other(years), model(years), rtol=0, atol=1e-9, equal_nan=True):
                raise MortnetError(f"{refusal}; keep what it has learnt in parameters and buffers")


def _models(checkpoint: Checkpoint | Fitted) -> list[tuple[Model, Axes]]:
    """Those that were trained, each with the axes of its data."""
    if isinstance(checkpoint, Fitted) and isinstance(checkpoint.model, IndependentFits):
        return [(checkpoint.member(at), data.axes) for at, data in enumerate(checkpoint.data.members)]
    return [(checkpoint.model, checkpoint.data.axes)]


def _packed(checkpoint: Checkpoint | Fitted) -> bytes:
    model = _given(checkpoint)
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "mortnet_version": __version__,
        "model": model.name,
        "settings": model.setting_values,
        "seed": checkpoint.seed,
        "seconds": checkpoint.seconds,
        "run_keys": dict(checkpoint.run_keys),
    }
    if isinstance(checkpoint, Fitted):
        content |= {
            "populations": _tables(checkpoint.data),
            "joint": isinstance(checkpoint.model, JointModel),
            "models": [_state(each) for each, _ in _models(checkpoint)],
            "experience": checkpoint.experience and _tables(checkpoint.experience),
            "sources": checkpoint.sources,
            "ratios": [dict(ratio.state_dict()) for ratio in checkpoint.ratios],
        }
    else:
        content |= _state(model) | _table(checkpoint.data)
        content["experience"] = checkpoint.experience and _table(checkpoint.experience)
    content = _plain(content)
    buffer = io.BytesIO()
    torch.save(content | {"digest": _digest(content)}, buffer)
    return buffer.getvalue()


def _plain(part: Any) -> Any:
    """Return the content with plain strings in place of notices."""
    if isinstance(part, dict):
        return {key: _plain(value) for key, value in part.items()}
    if isinstance(part, list | tuple):
        return type(part)(map(_plain, part))
    return str(part) if isinstance(part, str) else part


def _state(model: Model) -> dict[str, Any]:
    return {
        "state_dict": {
            name: part.cpu() if isinstance(part, Tensor) else part
            for name, part in model.state_dict().items()
        },
        "parameters": [name for name, _ in model.named_parameters()],
        "converged": bool(model.converged),
        "iterations": int(model.iterations),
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
    }


def read_checkpoint(path: FilePath) -> Checkpoint | Fitted:
    content = unpack(read_bytes(path), path, _FORMAT)
    check_format(content, _FORMAT, FORMAT_VERSION, path)
    try:
        # Parts that were edited can load and yet be wrong in more ways than can be checked one by one.
        if "digest" in content and content.pop("digest") != _digest(content):
            raise ValueError("altered")
        restored = _restore(content, model_class(content["model"]))
        return replace(restored, run_keys=dict(content.get("run_keys", {})))
    except MortnetError as error:
        raise MortnetError(f"{path}: {error}") from error
    except _MISFITS as error:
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


def _restore(content: dict[str, Any], cls: type[Model]) -> Checkpoint | Fitted:
    settings = dict(getattr(cls.Settings, "formerly", ())) | content["settings"]
    model = cls(**settings)
    seed = int(content["seed"])
    seconds = float(content["seconds"])
    if "populations" in content:
        return _restore_populations(content, model, seed, seconds)
    data = _data(content)
    experience = _data(content["experience"]) if content.get("experience") else None
    if content["format_version"] == 1:
        _upgrade(model, content["state_dict"], data)
    else:
        _load(model, content, data, seed)
    return Checkpoint(_tried(model, data), data, seed, seconds, experience)


def _restore_populations(content: dict[str, Any], given: Model, seed: int, seconds: float) -> Fitted:
    data = _populations(content["populations"])
    model = joint_model(given)
    fitted: JointModel | IndependentFits
    if content["joint"]:
        if model is None:
            raise ValueError("the model is not a joint one")
        fitted = _load(model, content["models"][0], data, seed)
    else:
        saved = zip(data.items(), content["models"], strict=True)
        fitted = IndependentFits(
            {label: _load(given.cloned(), own, table, seed) for (label, table), own in saved}
        )
    experience = _populations(content["experience"]) if content["experience"] else None
    ratios = tuple(Ratio(**state) for state in content["ratios"])
    sources = tuple(content["sources"])
    if not len(ratios) == len(sources) == len(experience or ()) or set(sources) - set(range(len(data))):
        raise ValueError("the experiences do not match their references")
    whole = Fitted(given, fitted, data, seed, seconds, experience, sources, ratios)
    for at, table in enumerate(data.members):
        _tried(whole.member(at), table)
    return whole


def _load(model: _Model, saved: dict[str, Any], data: MortalityData | Populations, seed: int) -> _Model:
    terms = offsets_in(saved["state_dict"])
    calm = data
    if isinstance(data, MortalityData):
        calm = shock_adjusted(data, terms.get("shock_term"))
    else:
        shocks = terms.get("population_shocks")
        members = (shock_adjusted(table, shocks and shocks.term(at)) for at, table in enumerate(data.members))
        calm = replace(data, members=tuple(members))._aligned
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        build_on(model, Batch(calm, torch.device("cpu"), Run(seed)))
    for name, term in terms.items():
        model.add_module(name, term)
    if not isinstance(model, BatchedModel):
        _make_room(model, saved["state_dict"], saved["parameters"])
    model.load_state_dict(saved["state_dict"])
    model.converged = bool(saved["converged"])
    model.iterations = int(saved["iterations"])
    return model.eval()


@torch.no_grad()
def _tried(model: Model, data: MortalityData) -> Model:
    fits = as_fits(model.eval(), data)
    if fits.in_sample().shape != (1, *data.axes.shape):
        raise ValueError("the model does not match the data")
    fits.project(1)
    return model


def _make_room(model: Model, state: dict[str, Any], parameters: list[str]) -> None:
    """For the tensors that a solver made, or whose shapes it changed, after `build`."""
    built = model.state_dict()
    for key, part in state.items():
        if isinstance(part, Tensor) and (key not in built or built[key].shape != part.shape):
            path, _, name = key.rpartition(".")
            setattr(
                model.get_submodule(path),
                name,
                (torch.nn.Parameter if key in parameters else torch.nn.Buffer)(part),
            )


def _upgrade(model: Model, state: State, data: MortalityData) -> None:
    """Format 1 holds one of mortnet's own models, as a batch of one fit with nothing but buffers."""
    if not isinstance(model, BatchedModel):
        raise ValueError("no such model was released")
    state = with_calendar(model.upgraded(state, data), Windows([data], torch.device("cpu")))
    model.keep(model.one_fit(state, 0))
