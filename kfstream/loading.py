"""`load_model`: from a path, a bundled name or a dict to a `Model`."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from kfstream.errors import ModelError, quoted, suggestion
from kfstream.limits import DEFAULT_LIMITS, Limits
from kfstream.model.compiled import CompiledModel, Model
from kfstream.model.files import find_model, read_model_file
from kfstream.model.table_files import with_tables_read
from kfstream.plain import to_plain

ModelLike = Model | Mapping[str, Any] | str | os.PathLike[str]


def load_model(source: ModelLike, *, filter: str | None = None) -> Model:
    """Check and compile a model: a path, the name of a bundled model, or a dict shaped like a model file.

    `filter` replaces the model's own kind of estimator. Raises `ModelError`, naming the key.
    """
    return Model(compile_model(source, filter=filter, reads_files=True))


def compile_model(
    source: ModelLike,
    *,
    filter: str | None = None,
    gate: float | None = None,
    params: Mapping[str, float] | None = None,
    limits: Limits = DEFAULT_LIMITS,
    reads_files: bool = False,
) -> CompiledModel:
    """`gate` goes to every sensor that has none. A dict's tables may name files only with `reads_files`."""
    if gate is not None and not (isinstance(gate, Real) and 0 < gate < 1):
        raise ModelError("--gate: should be a probability between 0 and 1, such as 0.999")
    if isinstance(source, Model):
        if filter in (None, source.filter) and gate is None and not params:
            return source._compiled
        source = source.to_dict()
    if isinstance(source, Mapping):
        content = with_tables_read(to_plain(source), Path(), limits) if reads_files else to_plain(source)
        return _build(_changed(content, filter, gate, params), limits)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"a model is a path, a bundled name or a dict, not {type(source).__name__}")
    path = find_model(source)
    content = read_model_file(path, limits)
    try:
        return _build(_changed(to_plain(content), filter, gate, params), limits)
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


def _changed(
    content: dict[str, Any], filter: str | None, gate: float | None, params: Mapping[str, float] | None
) -> dict[str, Any]:
    """The content is not yet checked, and what is wrong in it is left for the check to name."""
    if gate is not None and isinstance(sensors := content.get("sensors"), dict):
        for sensor in sensors.values():
            if isinstance(sensor, dict) and sensor.get("gate") is None and "value" not in sensor:
                sensor["gate"] = float(gate)
    if params and isinstance(own := content.get("params", {}), dict):
        for name, value in params.items():
            if name not in own:
                raise ModelError(f"--param: unknown name {quoted(str(name))}; {suggestion(str(name), own)}")
            if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
                raise ModelError(f"--param: {name} should be a finite number")
            own[name] = float(value)
    return content if filter is None else content | {"filter": filter}


def _build(content: dict[str, Any], limits: Limits) -> CompiledModel:
    model = CompiledModel(content, limits)
    if model.kind == "steady" or model.is_uncertain:
        from kfstream.estimators.design import design_of

        design_of(model)  # refuses a filter that does not exist for this model
    return model
