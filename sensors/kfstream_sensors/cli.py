"""`kfstream sim aqm` and `kfstream sim cart`."""

import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from kfstream.cli.options import seconds_option
from kfstream.errors import quoted
from kfstream.protocol.addresses import DEFAULT_ADDRESS
from kfstream_sensors.aqm import Aqm
from kfstream_sensors.cart import Cart
from kfstream_sensors.fleet import Fleet
from kfstream_sensors.limits import SettingError, require_within
from kfstream_sensors.link import Link
from kfstream_sensors.stop import Stop

app = typer.Typer(help="Simulated sensors, published live or written to a log.", no_args_is_help=True)


Seconds = Annotated[
    float | None, seconds_option("Simulated time to run for, such as 90 or 10m. Endless if left out.")
]
Speed = Annotated[float, Option(help="Times real time; 0 is flat out. A log is always written flat out.")]
Seed = Annotated[int, Option(help="The same seed and settings give the same run.")]
FleetSize = Annotated[int, Option(help="How many independent systems: MODEL/0, MODEL/1...")]
Model = Annotated[str, Option(help="The model's name in the ids.")]
Connect = Annotated[
    str | None,
    Option(metavar="ADDRESS", help=f"The service's control address.  [default: {DEFAULT_ADDRESS}]"),
]
Bind = Annotated[
    str | None, Option(metavar="ENDPOINT", help="Publish on a socket of its own, for `serve --subscribe`.")
]
Output = Annotated[Path | None, Option("--output", "-o", help="Write a .csv or .jsonl log instead.")]
ProcessNoise = Annotated[float, Option(help="Scales the process noise's density; 0 is none.")]
Rate = Annotated[float, Option(help="Readings a second.")]

Loss = Annotated[float, Option(help="Link: probability of losing a message.")]
Outage = Annotated[float, seconds_option("Link: the silence at the end of each --outage-every.")]
OutageEvery = Annotated[float, seconds_option("Link: the time from one outage to the next.")]
Delay = Annotated[float, seconds_option("Link: the time in transit.")]
Jitter = Annotated[float, seconds_option("Link: up to this much more delay, which reorders messages.")]
Duplicates = Annotated[float, Option(help="Link: probability that a message arrives twice.")]
Outliers = Annotated[float, Option(help="Link: probability that a reading is wild.")]
OutlierSize = Annotated[float, Option(help="Link: how wild, in standard deviations of the sensor's noise.")]


@app.command()
def aqm(
    seconds: Seconds = None,
    speed: Speed = 1,
    seed: Seed = 0,
    fleet: FleetSize = 1,
    model: Model = "aqm",
    connect: Connect = None,
    bind: Bind = None,
    output: Output = None,
    marking: Annotated[str, Option(metavar="pi|red", help="How the router marks packets.")] = Aqm.marking,
    flows: Annotated[
        str, Option(metavar="N[,N...]", help="TCP flows. A list is a changing load, taken in turn.")
    ] = str(Aqm.flows[0]),
    flows_every: Annotated[float, seconds_option("The time between changes of load.")] = Aqm.flows_every,
    queue_rate: Rate = Aqm.queue_rate,
    queue_noise: Annotated[float, Option(help="Standard deviation, packets.")] = Aqm.queue_noise,
    process_noise: ProcessNoise = Aqm.process_noise,
    loss: Loss = Link.loss,
    outage: Outage = Link.outage,
    outage_every: OutageEvery = Link.outage_every,
    delay: Delay = Link.delay,
    jitter: Jitter = Link.jitter,
    duplicates: Duplicates = Link.duplicates,
    outliers: Outliers = Link.outliers,
    outlier_size: OutlierSize = Link.outlier_size,
) -> None:
    """A router's queue under TCP load, with noisy queue samples."""
    try:
        load = tuple(int(count) for count in flows.split(","))
    except ValueError:
        raise SettingError(
            f"--flows takes whole numbers such as 60 or 60,80,45, not {quoted(flows)}"
        ) from None
    system = Aqm(
        marking=marking,
        flows=load,
        flows_every=flows_every,
        queue_rate=queue_rate,
        queue_noise=queue_noise,
        process_noise=process_noise,
    )
    link = Link(loss, outage, outage_every, delay, jitter, duplicates, outliers, outlier_size)
    _run(Fleet(system, link, model, fleet, seconds, seed), connect, bind, output, speed)


@app.command()
def cart(
    seconds: Seconds = None,
    speed: Speed = 1,
    seed: Seed = 0,
    fleet: FleetSize = 1,
    model: Model = "cart_pendulum",
    connect: Connect = None,
    bind: Bind = None,
    output: Output = None,
    force: Annotated[
        float | None, Option(help="A constant push, N. If left out, a controller balances the rod.")
    ] = None,
    random_start: Annotated[
        bool, Option("--random-start", help="Draw the start from the model's prior, not a 0.1 rad lean.")
    ] = False,
    encoder_rate: Rate = Cart.encoder_rate,
    encoder_noise: Annotated[float, Option(help="Standard deviation, m.")] = Cart.encoder_noise,
    tilt_rate: Rate = Cart.tilt_rate,
    tilt_noise: Annotated[float, Option(help="Standard deviation, rad.")] = Cart.tilt_noise,
    process_noise: ProcessNoise = Cart.process_noise,
    loss: Loss = Link.loss,
    outage: Outage = Link.outage,
    outage_every: OutageEvery = Link.outage_every,
    delay: Delay = Link.delay,
    jitter: Jitter = Link.jitter,
    duplicates: Duplicates = Link.duplicates,
    outliers: Outliers = Link.outliers,
    outlier_size: OutlierSize = Link.outlier_size,
) -> None:
    """A pendulum on a cart, with an encoder and a tilt sensor."""
    system = Cart(
        force=force,
        start=None if random_start else Cart.start,
        encoder_rate=encoder_rate,
        encoder_noise=encoder_noise,
        tilt_rate=tilt_rate,
        tilt_noise=tilt_noise,
        process_noise=process_noise,
    )
    link = Link(loss, outage, outage_every, delay, jitter, duplicates, outliers, outlier_size)
    _run(Fleet(system, link, model, fleet, seconds, seed), connect, bind, output, speed)


def _run(fleet: Fleet, connect: str | None, bind: str | None, output: Path | None, speed: float) -> None:
    if speed:
        require_within(0.001, math.inf, speed=speed)
    if output is None:
        from kfstream_sensors.publish import publish

        if connect is None and bind is None:
            connect = DEFAULT_ADDRESS
        with Stop() as stop:
            publish(fleet, connect, bind, speed or math.inf, stop)
    elif connect is not None or bind is not None:
        raise SettingError("-o writes a log instead of publishing: leave out --connect and --bind")
    elif fleet.seconds is None:
        raise SettingError("a log needs an end: add --seconds")
    else:
        from kfstream_sensors.logs import write_log

        with Stop() as stop:
            write_log(fleet, output, stop)
