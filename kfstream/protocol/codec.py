"""The one place where bytes from a peer become values."""

from typing import Any

import msgpack

from kfstream.errors import MeasurementError
from kfstream.limits import Limits

PROTOCOL = 1
# No message this short can make the decoder allocate much.
_SHORT = 512
_CONTAINERS_FOR_EACH_ROW = 8


def decode(data: bytes, limits: Limits) -> Any:
    """Raises MeasurementError for anything but one msgpack value within the limits."""
    try:
        return msgpack.unpackb(data) if len(data) <= _SHORT else _decode_long(data, limits)
    except MeasurementError:
        raise
    except msgpack.StackError:
        raise MeasurementError("the message is nested too deeply") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        if data[:2] in (b'{"', b"[{", b"{ ", b"{\n"):
            raise MeasurementError("the message looks like JSON, but should be msgpack") from None
        if "exceeds max_" in str(error) and len(data) > _SHORT:
            raise MeasurementError(
                f"the message has a list or a map past the limit of {limits.rows} rows"
            ) from None
        raise MeasurementError("the message is not valid msgpack with text for keys") from None


def _decode_long(data: bytes, limits: Limits) -> Any:
    if len(data) > limits.message_bytes:
        raise MeasurementError(f"the message has {len(data)} bytes; the limit is {limits.message_bytes}")
    # A header can promise a long list that never comes. Skipping finds that out without allocating it.
    probe = msgpack.Unpacker(max_buffer_size=len(data), read_size=len(data))
    probe.feed(data)
    probe.skip()
    containers_left = _CONTAINERS_FOR_EACH_ROW * limits.rows + 4096

    def count(container: Any) -> Any:
        nonlocal containers_left
        containers_left -= 1
        if containers_left < 0:
            raise MeasurementError(f"the message has more lists and maps than {limits.rows} rows could need")
        return container

    most = max(limits.rows, limits.names)
    return msgpack.unpackb(data, max_array_len=most, max_map_len=most, list_hook=count, object_hook=count)


def check_nesting(value: Any, limits: Limits) -> None:
    """For the parts of a message that no schema bounds."""
    level = [value]
    for _ in range(limits.nesting):
        inner = (entry for each in level for entry in (each.values() if type(each) is dict else each))
        if not (level := [entry for entry in inner if type(entry) in (dict, list)]):
            return
    raise MeasurementError(f"the message is nested deeper than the limit of {limits.nesting}")
