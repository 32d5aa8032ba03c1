"""The dashboard in a real browser, against a real service."""

import signal
import socket
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import kfstream
from serving import Service, walk
from watching import browser_page, dashboard, needs_browser, running


def first_state(page, name):
    return float(page.locator(".card.state[data-t]").first.get_attribute(f"data-{name}"))


def wait_for_state(page, name, comparison):
    # A function, since the page's policy forbids evaluating text.
    page.wait_for_function(f"() => document.querySelector('.card.state')?.dataset.{name} {comparison}")


def pictures(page):
    return page.eval_on_selector_all("#cards canvas", "all => all.map(canvas => canvas.toDataURL())")


def choose(page, id):
    page.locator(".row", has_text=id).click()
    expect(page.locator("#name")).to_have_text(id)


def assert_charts_advance(page):
    t, before = first_state(page, "t"), pictures(page)
    wait_for_state(page, "t", f"> {t + 1}")
    assert len(before) >= 5
    assert all(old != new for old, new in zip(before, pictures(page), strict=True))


@needs_browser
@pytest.mark.slow
def test_it_follows_both_sensors_through_an_outage_and_a_restart(tmp_path):
    with (
        Service("aqm", "--data", tmp_path) as service,
        kfstream.Client(service.address) as client,
        dashboard(service.address) as server,
        browser_page(server.url) as page,
    ):
        client.put_model(kfstream.load_model("cart_pendulum").to_dict() | {"stream": {"timeout": 0.3}})
        expect(page.locator("#empty")).to_contain_text("No filters yet")
        with (
            running("sim", "aqm", "--connect", service.address),
            running("sim", "cart", "--connect", service.address) as cart,
        ):
            for id, drawing in [("aqm/0", "The router's queue"), ("cart_pendulum/0", "The cart")]:
                choose(page, id)
                expect(page.locator(".drawing h3")).to_have_text(drawing)
                assert_charts_advance(page)

            expect(page.locator("#health")).to_have_text("ok")
            narrow = first_state(page, "sd")
            cart.send_signal(signal.SIGSTOP)
            expect(page.locator("#health")).to_have_text("coasting")
            wait_for_state(page, "sd", f"> {3 * narrow}")
            expect(page.locator(".row").first).to_contain_text("cart_pendulum/0")
            expect(page.locator("#events")).to_contain_text("coasting")
            cart.send_signal(signal.SIGCONT)
            expect(page.locator("#health")).to_have_text("ok")
            wait_for_state(page, "sd", f"< {2 * narrow}")

            choose(page, "aqm/0")
            service.stop(signal.SIGKILL)
            expect(page.locator("#banner")).to_contain_text("The service is gone")
            with Service("--data", tmp_path, port=service.port):
                expect(page.locator("#banner")).to_be_hidden()
                assert_charts_advance(page)


@needs_browser
@pytest.mark.slow
def test_a_late_page_shows_the_state_and_can_search_pause_and_zoom():
    with Service("--memory", "constant_velocity_2d") as service, kfstream.Client(service.address) as client:
        for key in ("north", "south"):
            client.send(f"constant_velocity_2d/{key}", t=7, z=[1, 2])
        with dashboard(service.address) as server, browser_page(server.url) as page:
            expect(page.locator(".row")).to_have_count(2)
            page.fill("#search", "SOUTH")
            expect(page.locator(".row")).to_have_count(1)
            choose(page, "constant_velocity_2d/south")
            assert first_state(page, "t") == 7
            expect(page.locator(".drawing h3")).to_contain_text("Track")

            page.click("#pause")
            client.send("constant_velocity_2d/south", [{"t": t, "z": [t, 2]} for t in range(8, 13)])
            expect(page.locator("#outcomes")).to_contain_text("6 updated")
            assert first_state(page, "t") == 7
            page.click("#pause")
            wait_for_state(page, "t", "== 12")

            box = page.locator(".card.state .u-over").first.bounding_box()
            page.mouse.move(box["x"] + 0.1 * box["width"], box["y"] + 20)
            page.mouse.down()
            page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 20, steps=5)
            page.mouse.up()
            expect(page.locator("#pause")).to_have_text("Resume")
            assert first_state(page, "t") == 9

            page.click("#theme")
            expect(page.locator("html")).to_have_attribute("data-theme", "dark")


@needs_browser
def test_other_peoples_text_stays_text(service):
    markup = "<img src=x onerror=alert(1)>"
    with (
        kfstream.Client(service.address) as client,
        dashboard(service.address) as server,
        browser_page(server.url) as page,
    ):
        client.put_model(walk("page", units={"level": markup}))
        client.send(f"page/{markup}[red]\x1b[2J", t=1, z=1)
        page.fill("#search", "page/")
        choose(page, f"page/{markup}[red]\\u001b[2J")
        client.send(f"page/{markup}[red]\x1b[2J", {"t": 2, "z": 1, markup: 1})
        expect(page.locator(".card.state h3")).to_contain_text(f"level ({markup})")
        expect(page.locator("#events")).to_contain_text(markup)
        expect(page.locator("img")).to_have_count(0)


def test_only_its_own_page_may_open_its_socket(service):
    with dashboard(service.address) as server:
        port = int(server.url.rpartition(":")[2])

        def first_message(host, origin):
            with (
                socket.create_connection(("127.0.0.1", port)) as link,
                connect(f"ws://{host}:{port}/live", sock=link, origin=origin) as live,
            ):
                live.send("null")
                return live.recv(20)

        assert service.address in first_message("127.0.0.1", server.url)
        for host, origin in [
            ("127.0.0.1", "http://other.test"),
            ("127.0.0.1", f"http://127.0.0.1:{port + 1}"),
            ("127.0.0.1", None),
            ("other.test", f"http://other.test:{port}"),
        ]:
            with pytest.raises(InvalidStatus):
                first_message(host, origin)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="400"):
            direct.open(urllib.request.Request(server.url, headers={"Host": "other.test"}))
