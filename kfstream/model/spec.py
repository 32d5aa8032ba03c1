"""The keys of a model file and their types. `equations` checks what they mean together."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PlainValidator,
    PrivateAttr,
    computed_field,
    model_validator,
)

from kfstream.checking import Finite
from kfstream.errors import quoted, suggestion
from kfstream.stamps import MAX_STAMP_S, MEAN_MONTH_S, read_duration, read_months

# With stamps within MAX_STAMP_S, this keeps a shifted or snapped stamp inside an int64.
_LONGEST_S = 1e8
# States with these names are drawn as a track.
PLANES = (("x", "y"), ("px", "py"), ("east", "north"))
_MOST_TABLE_VALUES, _MOST_MODES = 20_000, 64
NEVER_RECOVER = 10**9
_DEGREES = ("deg", "degree", "degrees", "\u00b0")


def _identifier(name: str) -> str:
    if not name.isidentifier() or len(name) > 100:
        raise ValueError(f"{quoted(name)} is no name: use up to 100 letters, digits and _, a letter first")
    return name


def _label(text: str) -> str:
    if not 0 < len(text) <= 100 or not text.isprintable():
        raise ValueError(f"{quoted(text)} should be 1 to 100 printable characters")
    return text


def _model_name(name: str) -> str:
    if "/" in name or name.startswith("!"):
        raise ValueError(f"{quoted(name)} cannot start an id: it must have no '/' and no leading '!'")
    return _label(name)


def _distinct(names: list[str]) -> list[str]:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"has {quoted(name)} twice")
        seen.add(name)
    return names


def _entry(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("should be a number, or an expression in quotes")
    if not abs(value) <= 1e308:
        raise ValueError("should be a finite number")
    return float(value)


def _covariance(value: Any, entry: Callable[[Any], float | str] = _entry) -> Any:
    if not isinstance(value, list):
        return entry(value)
    return [list(map(entry, row)) if isinstance(row, list) else entry(row) for row in value]


def _prior_covariance(value: Any) -> Any:
    return _covariance(value, lambda entry: math.inf if entry == math.inf else _entry(entry))


def _interval(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("should be the least and the most value, such as [0, 1] or [0, inf]")
    return ends


def _by_channel(value: Any) -> Any:
    """A list stands for every channel, under the empty name."""
    if not isinstance(value, list | dict):
        raise ValueError("should be a list, or a table with a list for each channel")
    return {"": value} if isinstance(value, list) else value


Name = Annotated[str, AfterValidator(_identifier)]
Label = Annotated[str, AfterValidator(_label)]
Entry = Annotated[Any, PlainValidator(_entry)]
Rows = list[list[Entry]]
Covariance = Annotated[Any, PlainValidator(_covariance)]
Duration = BeforeValidator(lambda value: read_duration(value) if isinstance(value, str) else value)
Seconds = Annotated[Finite, Field(ge=1e-9, le=_LONGEST_S), Duration]
Interval = Annotated[list[float], AfterValidator(_interval)]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, ser_json_inf_nan="constants")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                name = key if isinstance(key, str) else type(key).__name__
                raise ValueError(f"unknown key {quoted(name)}; {cls._hint(name)}")
        return table

    @classmethod
    def _hint(cls, key: str) -> str:
        if cls is not ModelSpec and cls.__module__ == __name__ and key in ModelSpec.model_fields:
            return "it belongs at the top of the file, above the first [table]"
        return suggestion(key, cls.model_fields)

    def _need_one_of(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                f"needs exactly one of {', '.join(keys)}; it has {' and '.join(given) or 'none'}"
            )


class InitialSpec(Section):
    x: list[Entry]
    P: Annotated[Any, PlainValidator(_prior_covariance)]
    t: Annotated[Finite, Field(ge=-MAX_STAMP_S, le=MAX_STAMP_S), Duration] | None = None


class InputSpec(Section):
    start: Finite = 0.0
    timeout: Seconds | None = None
    applies: Literal["after", "before"] = "after"


def _rising(points: list[float]) -> list[float]:
    if len(points) < 2 or any(b <= a for a, b in pairwise(points)):
        raise ValueError("should be two or more numbers, each above the one before")
    return points


class TableSpec(Section):
    x: Annotated[list[Finite], AfterValidator(_rising)]
    y: Annotated[list[Finite], AfterValidator(_rising)] | None = None
    values: Covariance  # entries, or rows of them

    @classmethod
    def _hint(cls, key: str) -> str:
        return (
            "a file is read when its model is loaded, so send the points"
            if key == "file"
            else super()._hint(key)
        )

    @property
    def entries(self) -> list[float | str]:
        return self.values if self.y is None else [entry for row in self.values for entry in row]

    @model_validator(mode="after")
    def _check(self) -> Self:
        widths = (
            [len(row) if isinstance(row, list) else None for row in self.values]
            if isinstance(self.values, list)
            else []
        )
        if widths != [self.y and len(self.y)] * len(self.x):
            each = f"a row of {len(self.y)}" if self.y else "a number"
            raise ValueError(f"values should have {each} for each of the {len(self.x)} points of x")
        if len(self.entries) > _MOST_TABLE_VALUES:
            raise ValueError(f"has {len(self.entries)} values; the limit is {_MOST_TABLE_VALUES}")
        return self


class ModeInitialSpec(Section):
    x: list[Entry] | None = None
    P: Annotated[Any, PlainValidator(_prior_covariance)] = None


class ModeSpec(Section):
    params: dict[str, Finite] = {}
    initial: ModeInitialSpec = ModeInitialSpec()


class SwitchingSpec(Section):
    matrix: list[list[Annotated[Finite, Field(ge=0, le=1)]]] | None = None
    dwell: (
        Annotated[dict[str, Seconds], BeforeValidator(lambda v: v if isinstance(v, dict) else {"": v})] | None
    ) = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._need_one_of("matrix", "dwell")
        if any(abs(sum(row) - 1) > 1e-6 for row in self.matrix or ()):
            raise ValueError(
                "each row of matrix should sum to 1: it has the chances of going from one mode to each"
            )
        return self


def _input(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, dict | int | float):
        raise ValueError("should be a number, or a table such as { start = 0, timeout = 0.5 }")
    return value if isinstance(value, dict) else {"start": value}


class DynamicsSpec(Section):
    A: Rows | None = None
    rate: list[Entry] | None = None
    F: Rows | None = None
    next: list[Entry] | None = None
    B: Rows | None = None
    G: Rows | None = None
    Q: Covariance
    period: Seconds | None = None
    max_step: Seconds = 0.01
    delay_order: Annotated[int, Field(ge=1, le=16)] = 6
    _months: int = PrivateAttr(0)

    @model_validator(mode="wrap")
    @classmethod
    def _read_calendar_period(cls, table: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        period = table.get("period") if isinstance(table, dict) else None
        if not (isinstance(period, str) and (months := read_months(period))):
            return validate(table)
        spec = validate(table | {"period": months * MEAN_MONTH_S})
        spec._months = months
        return spec

    @computed_field  # type: ignore[prop-decorator]
    @property
    def months(self) -> int:
        """Above zero if the period follows the calendar. `period` is then its mean length."""
        return self._months

    @property
    def continuous(self) -> bool:
        return self.A is not None or self.rate is not None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._need_one_of("A", "rate", "F", "next")
        if self.continuous and self.period is not None:
            raise ValueError("period goes with F or next; A and rate are continuous and take any gap")
        if not self.continuous and "max_step" in self.model_fields_set:
            raise ValueError("max_step goes with A or rate; F and next are not integrated")
        return self


class SensorSpec(Section):
    H: Annotated[Rows, Field(min_length=1)] | None = None
    h: Annotated[list[Entry], Field(min_length=1)] | None = None
    R: Covariance
    channels: Annotated[list[Label], AfterValidator(_distinct)] | None = None
    angles: list[str] = []
    gate: Finite | None = None
    delay: Annotated[Finite, Field(ge=0, le=_LONGEST_S), Duration] = 0.0
    offset: Annotated[Finite, Field(ge=-MAX_STAMP_S, le=MAX_STAMP_S), Duration] = 0.0
    when: str | None = None
    value: Annotated[list[Finite], BeforeValidator(lambda v: v if isinstance(v, list) else [v])] | None = None
    every: Seconds | None = None
    loss: Literal["huber", "cauchy"] | None = None
    range: Annotated[dict[str, Interval], BeforeValidator(_by_channel)] = {}
    missing: Annotated[
        dict[str, Annotated[list[Finite], Field(max_length=100)]], BeforeValidator(_by_channel)
    ] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._need_one_of("H", "h")
        if self.gate is not None and not 0 < self.gate < 1:
            raise ValueError("gate is a probability between 0 and 1, such as 0.999")
        if self.every is not None and self.value is None:
            raise ValueError("every goes with value, the reading that nobody sends")
        return self


def channel_names(name: str, sensor: SensorSpec) -> list[str]:
    size = len(sensor.value or sensor.H or sensor.h or ())
    if sensor.channels is not None:
        return sensor.channels
    return [name] if size == 1 else [f"{name}_{i}" for i in range(size)]


class StreamSpec(Section):
    window: Annotated[float, Field(ge=0, le=math.inf), Duration] | None = None
    max_jump: Annotated[float, Field(gt=0, le=math.inf), Duration] | None = None
    timeout: Annotated[Finite, Field(ge=0.001, le=_LONGEST_S), Duration] | None = None
    on_clock_jump: Literal["refuse", "restart"] = "refuse"
    recover: Annotated[int, Field(ge=1, le=NEVER_RECOVER)] = 10


class UkfSpec(Section):
    alpha: Annotated[Finite, Field(ge=1e-4, le=10)] = 0.5
    beta: Annotated[Finite, Field(ge=0, le=1e3)] = 2.0
    kappa: Annotated[Finite, Field(ge=-1e3, le=1e3)] = 0.0


class SteadySpec(Section):
    step: Seconds | None = None


class LmsSpec(Section):
    mu: Annotated[Finite, Field(gt=0)] = 0.1
    normalized: bool = True
    epsilon: Annotated[Finite, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.normalized and self.mu >= 2:
            raise ValueError("mu should be under 2, or the normalised filter diverges")
        return self


class UncertaintySpec(Section):
    M: Rows
    E: Annotated[Rows, Field(min_length=1)] | None = None
    e: Annotated[list[Entry], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._need_one_of("E", "e")
        return self


def _bounds(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or not 0 < bounds[0] <= 1 <= bounds[1]:
        raise ValueError("should be the least and the most factor, either side of 1, such as [0.1, 10]")
    return bounds


class AdaptiveSpec(Section):
    memory: Annotated[Finite, Field(ge=10)] = 100.0
    Q: Annotated[list[Finite], AfterValidator(_bounds)] = [1e-3, 1e3]
    R: Annotated[list[Finite], AfterValidator(_bounds)] = [1e-3, 1e3]


def _table_or_switch(value: Any) -> Any:
    return {} if value is True else None if value is False else value


class ModelSpec(Section):
    name: Annotated[str, AfterValidator(_model_name)] = "model"
    states: Annotated[list[Name], Field(min_length=1), AfterValidator(_distinct)]
    units: dict[str, Annotated[str, Field(max_length=100)]] = {}
    angles: list[str] = []
    filter: Literal["kf", "ekf", "ukf", "steady", "robust", "lms"] | None = None
    linearize_at: list[Entry] | None = None
    params: dict[Name, Finite] = {}
    inputs: dict[Name, Annotated[InputSpec, BeforeValidator(_input)]] = {}
    bounds: dict[str, Interval] = {}
    wrap: dict[str, Annotated[Finite, Field(gt=0)]] = {}
    let: dict[
        Name,
        Annotated[
            Any, PlainValidator(lambda v: list(map(_entry, v)) if isinstance(v, list) and v else _entry(v))
        ],
    ] = {}
    rotations: dict[Name, Annotated[list[str], Field(min_length=4, max_length=4)]] = {}
    tables: dict[Name, TableSpec] = {}
    outputs: dict[Name, Entry] = {}
    modes: Annotated[dict[Name, ModeSpec], Field(max_length=_MOST_MODES)] = {}
    switching: SwitchingSpec | None = None
    initial: InitialSpec
    dynamics: DynamicsSpec
    sensors: Annotated[dict[Label, SensorSpec], Field(min_length=1)]
    stream: StreamSpec = StreamSpec()
    # Each kind of filter reads its own table and leaves the others, so that one word changes the kind.
    ukf: UkfSpec = UkfSpec()
    steady: SteadySpec = SteadySpec()
    lms: LmsSpec = LmsSpec()
    uncertainty: UncertaintySpec | None = None
    adaptive: Annotated[AdaptiveSpec | None, BeforeValidator(_table_or_switch)] = None

    @property
    def state_periods(self) -> dict[str, float]:
        """The period of each state that wraps, and of each output that is an angle."""
        periods = {state: _turn(self._angle_unit(state)) for state in self.angles}
        return periods | {state: self.wrap[state] for state in self.states if state in self.wrap}

    def _angle_unit(self, state: str) -> str | None:
        """Its own, or else that of a channel which reads it."""
        readers = (
            channel
            for name, sensor in self.sensors.items()
            for channel in channel_names(name, sensor)
            if channel in self.units and self.state_read(name, channel) == state
        )
        return self.units.get(state) or self.units.get(next(readers, ""))

    def _names_in_vector(self, name: str) -> list[str]:
        entries = self.rotations.get(name) or self.let.get(name)
        return [str(each).strip() for each in entries] if isinstance(entries, list) else [name]

    def state_read(self, sensor: str, channel: str) -> str | None:
        """The state that a channel reads directly, if it does."""
        spec = self.sensors[sensor]
        index = channel_names(sensor, spec).index(channel)
        if spec.h:
            names = [each for entry in spec.h for each in self._names_in_vector(str(entry).strip())]
            is_known = len(names) == len(channel_names(sensor, spec))
            return names[index] if is_known and names[index] in self.states else None
        row = (spec.H or [])[index]
        return self.states[row.index(1)] if row.count(1) == 1 and row.count(0) == len(row) - 1 else None

    def channel_unit(self, sensor: str, channel: str) -> str | None:
        """Its own, or that of the state it reads. An angle is in degrees if that says so, else in radians."""
        state = self.state_read(sensor, channel)
        unit = self.units.get(channel) or self.units.get(state or "")
        if (channel in self.sensors[sensor].angles or state in self.angles) and self.wrap.keys().isdisjoint(
            (channel, state)
        ):
            return "deg" if self.state_periods.get(state or "", _turn(unit)) == 360 else "rad"
        return unit

    def channel_periods(self, sensor: str) -> dict[str, float]:
        """The period of each channel that wraps: by its own keys, or as the state that it reads does."""
        spec, periods, of_states = self.sensors[sensor], {}, self.state_periods
        for channel in channel_names(sensor, spec):
            if channel in self.wrap:
                periods[channel] = self.wrap[channel]
            elif (state := self.state_read(sensor, channel)) in of_states:
                periods[channel] = of_states[state]
            elif channel in spec.angles:
                periods[channel] = _turn(self.channel_unit(sensor, channel))
        return periods


def _turn(unit: str | None) -> float:
    return 360.0 if (unit or "").strip().lower() in _DEGREES else math.tau
