"""Finds the models that `mortnet.submodel` has fitted inside another model."""

from mortnet.core.model import Model


def submodels_of(model: Model) -> dict[str, Model]:
    """Return a model's submodels at any depth, by the paths of their modules."""
    return {
        path: part
        for path, part in model.named_modules()
        if path and isinstance(part, Model) and part._submodel_key is not None
    }


def is_frozen(model: Model) -> bool:
    """Return whether training leaves all of a model's parameters as they are."""
    return not any(part.requires_grad for part in model.parameters())
