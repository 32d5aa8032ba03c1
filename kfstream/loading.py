"""`load_model`: from a path, a bundled name or a dict to a `Model`."""

import os
from collections.abc import Mapping
from typing import Any

from kfstream.errors import ModelError
from kfstream.limits import DEFAULT_LIMITS, Limits
from kfstream.model.compiled import CompiledModel, Model
from kfstream.model.files import find_model, read_model_file
from kfstream.plain import to_plain

ModelLike = Model | Mapping[str, Any] | str | os.PathLike[str]


def load_model(source: ModelLike, *, filter: str | None = None) -> Model:
    """Check and compile a model: a path, the name of a bundled model, or a dict shaped like a model file.

    `filter` replaces the model's own kind of estimator. Raises `ModelError`, naming the key.
    """
    return Model(compile_model(source, filter=filter))


def compile_model(
    source: ModelLike, *, filter: str | None = None, limits: Limits = DEFAULT_LIMITS
) -> CompiledModel:
    changes = {} if filter is None else {"filter": filter}
    if isinstance(source, Model):
        if filter in (None, source.filter):
            return source._compiled
        source = source.to_dict()
    if isinstance(source, Mapping):
        return _build(to_plain(source) | changes, limits)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"a model is a path, a bundled name or a dict, not {type(source).__name__}")
    path = find_model(source)
    content = read_model_file(path, limits)
    try:
        return _build(to_plain(content) | changes, limits)
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


def _build(content: dict[str, Any], limits: Limits) -> CompiledModel:
    model = CompiledModel(content, limits)
    if model.kind == "steady" or model.is_uncertain:
        from kfstream.estimators.design import design_of

        design_of(model)  # refuses a filter that does not exist for this model
    return model
