"""Both monitors at once on 1,000 filters: they keep up, and their memory stays flat.

10 Hz fills two cores, so it is for the long form, on an idle machine.
"""

import itertools
import threading
import time

import msgpack
import numpy as np
import pytest
import zmq

from serving import Peer, Service, memory_of, wait_until
from watching import browser_page, dashboard, needs_browser, terminal_monitor

FILTERS = 1000


def feed(port, rate, started, stop):
    random = np.random.default_rng(0)
    with Peer(port, "nothing") as peer:
        for tick in itertools.count():
            if stop.wait(max(0, started + tick / rate - time.monotonic())):
                return
            for key, z in enumerate(random.normal(size=(FILTERS, 2)).tolist()):
                peer.sensor.send(b"constant_velocity_2d/%d" % key, zmq.SNDMORE)
                peer.sensor.send(msgpack.packb({"t": tick / rate, "z": z}))


@needs_browser
@pytest.mark.timeout(1200)
@pytest.mark.slow
def test_a_thousand_filters(long):
    seconds, rate = (300, 10) if long else (40, 2)
    stop, samples = threading.Event(), []
    with (
        Service("constant_velocity_2d") as service,
        dashboard(service.address) as server,
        browser_page(server.url) as page,
        terminal_monitor(service.address) as terminal,
    ):
        wait_until(lambda: b"kfstream" in terminal.output)
        started, devtools = time.monotonic(), page.context.new_cdp_session(page)
        feeder = threading.Thread(target=feed, args=(service.port, rate, started, stop))
        feeder.start()
        try:
            page.locator("#more", has_text="800 more").wait_for()
            for key in itertools.takewhile(
                lambda _: time.monotonic() < started + seconds, itertools.count(500)
            ):
                id, asked = f"constant_velocity_2d/{key}", time.monotonic()
                page.fill("#search", f"/{key}")
                page.locator(".row", has_text=id).click()
                page.locator("#name", has_text=id).wait_for()
                shown = time.monotonic()
                terminal.type(f"/{key}\r")
                wait_until(lambda id=id: id.encode() in terminal.output)
                waits = shown - asked, time.monotonic() - shown
                page.fill("#search", "")
                terminal.type("/ \r")
                time.sleep(1.5)
                t = float(page.locator(".card.state").first.get_attribute("data-t"))
                lag = time.monotonic() - started - t
                devtools.send("HeapProfiler.collectGarbage")
                sizes = [memory_of(each.pid, "VmRSS") for each in (server, terminal.process)]
                sizes.append(devtools.send("Runtime.getHeapUsage")["usedSize"])
                samples.append([*waits, lag, *(size / 2**20 for size in sizes)])
        finally:
            stop.set()
            feeder.join()
        assert "0 not received" in page.locator("#outcomes span").all_inner_texts()
    _, middle, last = (np.median(third, axis=0)[3:] for third in np.array_split(samples, 3))
    for column, name in enumerate(["page: search, click, shown", "terminal: search, shown", "page's lag"]):
        values = [sample[column] for sample in samples]
        print(f"\n{name}: median {np.median(values):.2f} s, worst {max(values):.2f} s", end="")
    print(
        f"\nMiB of the dashboard's server, the monitor and the page: {middle.round(1)}, then {last.round(1)}"
    )
    assert (last < 1.05 * middle + 1).all()
