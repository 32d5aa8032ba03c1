"""A fleet's run, published in real time or faster."""

import logging
import math
import time
from collections import Counter
from contextlib import ExitStack, closing

import msgpack
import zmq

from kfstream import Client
from kfstream.errors import NoServiceError, ServiceError
from kfstream.protocol.addresses import reachable
from kfstream_sensors.fleet import Fleet
from kfstream_sensors.outlet import PATIENCE_SECONDS, Outlet
from kfstream_sensors.sample import NS_PER_SECOND
from kfstream_sensors.stop import CHECK_SECONDS, Stop

log = logging.getLogger("kfstream.sim")


def publish(fleet: Fleet, connect: str | None, bind: str | None, speed: float, stop: Stop) -> None:
    """Publishes on `bind` if given, else to the service at `connect`. An infinite `speed` is flat out."""
    with ExitStack() as opened:
        client = opened.enter_context(Client(connect)) if connect is not None else None
        context = opened.enter_context(zmq.Context())
        if bind is not None:
            outlet = opened.enter_context(closing(Outlet(context, bind, stop, bind=True)))
            log.info(
                "waiting for a subscriber, such as: kfstream serve %s --subscribe %s",
                fleet.model,
                outlet.endpoint,
            )
            outlet.has_listener(wait=math.inf)
        else:
            assert client is not None
            hello = client.hello()  # like plain sensors, these ignore shards
            endpoint = reachable(hello.get("forwarder", hello["shards"][0])["measurements"], str(connect))
            outlet = opened.enter_context(closing(Outlet(context, endpoint, stop, bind=False)))
            if not outlet.has_listener(wait=PATIENCE_SECONDS) and not stop.requested:
                raise NoServiceError("no_service", f"the service does not take measurements at {endpoint}")
        if stop.requested:
            return
        before = _start_afresh(client, fleet) if client else Counter()

        # With no way to reset the filters, only the wall clock puts a second run after the first.
        origin_ns = 0 if client else time.time_ns()
        ids = fleet.ids[0] if fleet.size == 1 else f"{fleet.ids[0]} to {fleet.ids[-1]}"
        log.info("publishing %s on %s%s", ids, outlet.endpoint, " to fresh filters" if client else "")
        sent, unheard = _send_all(fleet, outlet, origin_ns, speed, stop)
        log.info("sent %d messages", sent)
        if unheard:
            lost = f"{unheard} messages were lost while nobody listened"
            if not stop.requested:
                raise ServiceError("lost", lost)
            log.warning(lost)
        elif client:
            _confirm(client, fleet, before, sent, stop)


def _start_afresh(client: Client, fleet: Fleet) -> Counter[str]:
    """A run is a new system on a new clock, which an earlier run's filters would refuse as too old.

    Returns the outcomes that they have counted so far.
    """
    existing = set(client.list(f"{fleet.model}/"))
    for id in fleet.ids:
        (client.reset if id in existing else client.create)(id)
    return _outcomes(client, fleet)


def _send_all(fleet: Fleet, outlet: Outlet, origin_ns: int, speed: float, stop: Stop) -> tuple[int, int]:
    """Returns how many messages were sent, and how many found no listener."""
    pack = msgpack.Packer().pack
    sent = unheard = 0
    heard = keeping_up = True
    paced = math.isfinite(speed)
    start = time.monotonic()
    for at_ns, id, sample in fleet.arrivals():
        if paced:
            due = start + at_ns / NS_PER_SECOND / speed
            stop.sleep_until(due)
            if keeping_up and time.monotonic() > due + PATIENCE_SECONDS:
                log.warning("cannot keep up with --speed %g: running as fast as possible", speed)
                keeping_up = False
        frames = [id.encode(), pack(sample.message() | {"t_ns": origin_ns + sample.t_ns})]
        heard_before, heard = heard, outlet.send(frames)
        if stop.requested:
            return sent + heard, unheard
        if heard:
            sent += 1
        elif paced:
            unheard += 1  # as a real sensor would, it carries on through a restart of the service
        else:
            raise NoServiceError("no_service", f"the listener went away after {sent} messages")
        if heard != heard_before:
            log.warning("the listener is back" if heard else "the listener went away; carrying on")
    return sent, unheard


def _outcomes(client: Client, fleet: Fleet) -> Counter[str]:
    total: Counter[str] = Counter()
    for id in fleet.ids:
        total.update(client.stats(id)["outcomes"])
    return total


def _confirm(client: Client, fleet: Fleet, before: Counter[str], sent: int, stop: Stop) -> None:
    """Waits until the service has dealt with every message, so that no next command can overtake them."""
    outcomes: Counter[str] = Counter()
    progress_at = time.monotonic()
    while not stop.requested:
        counted, outcomes = outcomes.total(), _outcomes(client, fleet) - before
        if outcomes.total() >= sent:
            log.info("outcomes: %s", ", ".join(f"{count} {name}" for name, count in outcomes.most_common()))
            if outcomes["invalid"] >= sent > 0:
                raise ServiceError(
                    "bad_message", f"every message was invalid: does {fleet.model} describe this system?"
                )
            return
        if outcomes.total() > counted:
            progress_at = time.monotonic()
        elif time.monotonic() > progress_at + PATIENCE_SECONDS:
            raise ServiceError("lost", f"the service accounts for only {outcomes.total()} of {sent} messages")
        time.sleep(CHECK_SECONDS)
