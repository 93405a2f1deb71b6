"""The console, in a real browser."""

import http.client
import json
import random
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.networks import network
from tests.support.processes import Controller, Lab, agents, eventually, need, write_topology
from twinpath import Client, Demand
from twinpath_controller import Link, Node, Topology

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=15_000)


@pytest.fixture
def visit():
    """Opens a page. The test fails if the page throws, or asks for anything from anywhere else."""
    troubles = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need("chromium"), args=QUIET)

        def visit(url, **options):
            page = browser.new_page(**{"viewport": {"width": 1440, "height": 900}} | options)
            page.on("pageerror", troubles.append)
            page.on("request", lambda request: request.url.startswith(url) or troubles.append(request.url))
            page.on(
                "console", lambda message: "Content Security Policy" in message.text and troubles.append(message.text)
            )
            page.goto(url)
            return page

        yield visit
        browser.close()
    assert not troubles


def click_fibre(page, link):
    x, y = page.evaluate(
        """(id) => {
            const path = [...document.querySelectorAll("[data-link]")].find((g) => g.dataset.link === id).lastChild;
            const { x, y } = path.getPointAtLength(path.getTotalLength() / 2).matrixTransform(path.getScreenCTM());
            return [x, y];
        }""",
        link,
    )
    page.mouse.click(x, y)


def grid_colours(page):
    return set(
        page.evaluate(
            """() => {
                const canvas = document.getElementById("grid");
                const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
                const hex = (at) => [0, 1, 2].map((part) => data[at + part].toString(16).padStart(2, "0")).join("");
                return [...new Set(Array.from({ length: data.length / 4 }, (_, pixel) => hex(4 * pixel)))];
            }"""
        )
    )


def rgb(colour):
    return f"rgb{tuple(bytes.fromhex(colour))}"


def channels(page, lab):
    rows = page.request.get(f"{lab.console}/console/api/state").json()["channels"]
    return dict(zip((link.id for link in lab.client.links()), rows, strict=True))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def make(page, source, destination, protection="shared"):
    for name, value in (("Source", source), ("Destination", destination), ("Protection", protection)):
        page.get_by_label(name, exact=True).select_option(value)
    page.get_by_role("button", name="Connect", exact=True).click()


def test_make_a_connection_cut_it_watch_it_move_and_release_it(lab, visit):
    page = visit(lab.console)
    expect(page.locator("[data-link]")).to_have_count(25)
    make(page, "Seattle", "Palo-Alto", "dedicated")
    expect(page.locator(".route.active")).to_have_attribute("data-leg", "working")
    expect(page.locator("#selection")).to_contain_text("Seattle › Palo-Alto")
    working, dedicated, shared = "1f6fd6", "e39112", "1fae96"
    assert {working, dedicated} <= grid_colours(page) and shared not in grid_colours(page)
    click_fibre(page, "Palo-Alto-Seattle")
    expect(page.locator("#selection")).to_contain_text("1 with traffic on it, 0 with a backup")
    assert not lab.client.status().down_links
    press(page, "Cut")
    page.locator("#connections button").click()
    expect(page.locator(".route.active")).to_have_attribute("data-leg", "backup")
    expect(page.locator(".route.home")).to_have_attribute("data-leg", "home")
    for role, leg, colour in (("traffic", "backup", working), ("dedicated", "working", dedicated)):
        path = getattr(lab.client.connections()[0], leg)
        expect(page.locator(f".route[data-leg={leg}]")).to_have_css("stroke", rgb(colour))
        expect(page.locator(f"#channel-legend i.{role}").first).to_have_css("background-color", rgb(colour))
        assert channels(page, lab)[path.links[0]][path.wavelength] == {"traffic": "w", "dedicated": "d"}[role]
    assert channels(page, lab)["Palo-Alto-Seattle"].startswith("hf")
    expect(page.locator(".link.down")).to_have_attribute("data-link", "Palo-Alto-Seattle")
    expect(page.locator("#events")).to_contain_text("switched")
    click_fibre(page, "Palo-Alto-Seattle")
    press(page, "Repair")
    page.locator("#connections button").click()
    expect(page.locator(".route.active")).to_have_attribute("data-leg", "working")
    expect(page.locator("#chart .curve")).to_have_count(1)
    page.get_by_role("button", name="Release", exact=True).click()
    expect(page.locator("#connections")).to_have_text("No connections")
    assert not lab.client.connections()
    make(page, "AB", "AB")
    expect(page.locator("#outcome")).to_contain_text("both 'AB'")


def test_any_name_works_everywhere_and_stays_text(tmp_path, visit):
    names = ["Zürich", "St. Gallen/Ost", "A+B #2", "<img src=x onerror=alert(1)>", '-x "$y" *>\\', "東京"]
    links = tuple(Link(f"{a} to {b}", a, b) for a, b in zip(names, names[1:] + names[:1], strict=True))
    with Lab(tmp_path, Topology("<b>odd</b>", tuple(map(Node, names)), links), "--load=0") as lab:
        (made,) = lab.cli("connect", "Zürich", "A+B #2", "--id=<script>", "--label=<img src=x>=<script>")
        assert made["working"]["nodes"] == names[:3] and set(lab.facts["pids"]["nodes"]) == set(names)
        page = visit(lab.console)
        page.locator("#connections button").click()
        expect(page.locator("#selection")).to_contain_text(names[3])
        click_fibre(page, links[0].id)
        press(page, "Cut")
        page.locator("#connections button").click()
        expect(page.locator(".route.active")).to_have_attribute("data-leg", "backup")
        assert page.locator("main img, main script, header b").count() == 0
        assert_legible(page, len(names))
        assert lab.cli("audit")[0]["faults"] == []


def assert_legible(page, at_least):
    boxes = page.eval_on_selector_all(
        "#map text[visibility=visible]", "all => all.map((each) => each.getBoundingClientRect().toJSON())"
    )
    assert len(boxes) >= at_least
    for index, a in enumerate(boxes):
        for b in boxes[:index]:
            assert (
                a["right"] <= b["left"]
                or b["right"] <= a["left"]
                or a["bottom"] - 2 <= b["top"]
                or b["bottom"] - 2 <= a["top"]
            )
    assert page.evaluate(
        "[document.body, document.getElementById('grid-frame')].every((it) => it.scrollWidth <= it.clientWidth)"
    )


def test_germany50_with_80_wavelengths_is_legible(tmp_path, visit):
    with Lab(tmp_path, "sndlib/germany50", "--wavelengths=80", "--load=0", "--nodes-per-process=50") as lab:
        rng, nodes = random.Random(1), list(lab.facts["pids"]["nodes"])
        lab.client.connect_many(Demand(*rng.sample(nodes, 2)) for _ in range(250))
        page = visit(lab.console)
        expect(page.locator("#connections")).to_contain_text("and 150 more")
        assert_legible(page, 48)
        assert page.evaluate("document.getElementById('grid').height") < 640
        page.get_by_label("Find a connection").fill("c250")
        expect(page.locator("#connections button")).to_have_count(1)


def test_the_console_obeys_the_tokens_and_admits_when_the_controller_is_gone(tmp_path, broker, square, visit):
    tokens = {"TWINPATH_OPERATOR_TOKEN": "operator-secret", "TWINPATH_READER_TOKEN": "reader-secret"}
    with agents(tmp_path, "ABCD", broker.url), Controller(tmp_path, square, broker.url, env=tokens) as controller:

        def sign_in(page, token):
            page.get_by_label("Token").fill(token)
            page.get_by_role("button", name="Open the console").click()

        page = visit(controller.console)
        sign_in(page, "a guess")
        expect(page.locator("#alert")).to_have_text("That token is wrong.")
        expect(page.locator("main")).to_be_hidden()
        sign_in(page, "reader-secret")
        expect(page.locator("#subtitle")).to_contain_text("read-only")
        expect(page.get_by_role("button", name="Connect", exact=True)).to_be_disabled()
        assert post(controller.console, Authorization="Bearer reader-secret") == 403 and post(controller.console) == 401
        with Client(controller.address, token="reader-secret") as client:
            eventually(lambda: not client.status().offline_nodes)
        page = visit(controller.console)
        sign_in(page, "operator-secret")
        make(page, "A", "C")
        expect(page.locator("#connections .state")).to_have_text("up")
        controller.stop()
        expect(page.locator("#alert")).to_contain_text("does not answer")
        expect(page.locator("body")).to_have_class(re.compile("stale"))


def post(url, path="/console/api/cut", method="POST", **headers):
    connection = http.client.HTTPConnection(url.removeprefix("http://"))
    headers = {"Content-Type": "application/json"} | {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, path, json.dumps({"links": ["Ithaca-XY"]}) if method == "POST" else None, headers)
    status = connection.getresponse().status
    connection.close()
    return status


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec_Fetch_Site": "cross-site"},
        {"Sec_Fetch_Site": "same-site"},
        {"Content_Type": "text/plain"},
        {"Host": "elsewhere.example"},
        {"Host": "localhost.elsewhere.example", "Origin": "http://localhost.elsewhere.example"},
    ],
)
def test_cross_site_requests_and_foreign_hosts_are_refused(lab, headers):
    assert post(lab.console, **headers) == 403 and not lab.client.status().down_links


def test_a_foreign_host_can_read_nothing_and_the_page_itself_is_served(lab):
    for path in ("/", "/metrics", "/console/api/state"):
        assert [post(lab.console, path, "GET", Host=host) for host in ("elsewhere.example", "localhost:1")] == [
            403,
            200,
        ]
    assert post(lab.console, Origin=lab.console, Sec_Fetch_Site="same-origin") == 200 and lab.client.status().down_links


def test_outages_are_shown_with_their_source(lab, visit):
    made = lab.client.connect(Demand("Seattle", "Houston", "dedicated"), id="video").connection
    lab.client.cut(made.working.links[0])
    page = visit(lab.console)
    page.locator('[data-id="video"]').click()
    expect(page.locator("#selection")).to_contain_text(re.compile(r"at the receivers \(plant\): 1, [^;]*$"))
    expect(page.locator("#outages th[scope=col]")).to_have_text(["At the receivers (plant)"])
    page.locator("#both-measures").check()
    expect(page.locator("#selection")).to_contain_text(
        re.compile(r"at the receivers \(plant\): 1, .* ms in all.*controller saw them: 1,")
    )
    expect(page.locator("#outages tr", has_text="dedicated").locator("td")).to_have_text(
        [re.compile(r"\d+ · .* ms")] * 2
    )


def test_a_cut_is_marked_on_the_chart_and_stays_in_sight_however_many_requests_are_blocked(lab, visit):
    lab.client.cut("Ithaca-XY")
    lab.client.connect_many([Demand("Seattle", "Houston", reach_km=1)] * 100)
    page = visit(lab.console)
    expect(page.locator("#chart .mark.fault title").last).to_contain_text("cut, Ithaca-XY")
    expect(page.locator("#events li").nth(2)).to_contain_text("link down Ithaca-XY")


def test_the_page_follows_a_reload(tmp_path, visit):
    with Lab(tmp_path, network("AB BC CA"), "--load=0") as lab:
        page = visit(lab.console)
        expect(page.locator("[data-link]")).to_have_count(3)
        write_topology(network("AB BC CA CD DA"), tmp_path / "network.json")
        lab.client.reload()
        expect(page.locator("[data-link]")).to_have_count(5)
        expect(page.locator("#chart .key")).to_have_text("◆ reload")


def test_find_matches_ids_nodes_links_states_and_labels(lab, visit):
    lab.client.connect(Demand("Seattle", "Palo-Alto"), id="video", labels={"team": "Studio"})
    lab.client.connect(Demand("Ithaca", "XY"), id="backup-job")
    lab.client.cut(next(link.id for link in lab.client.links() if "XY" in (link.a, link.b) and link.id != "Ithaca-XY"))
    page = visit(lab.console)
    for search, ids in (
        ("vid", ["video"]),
        ("ithaca-xy", ["backup-job"]),
        ("up", ["video"]),
        ("degraded", ["backup-job"]),
        ("team=studio seattle", ["video"]),
        ("down", []),
        ("", ["backup-job", "video"]),
    ):
        page.get_by_label("Find a connection").fill(search)
        expect(page.locator("#connections .id")).to_have_text(ids)


def test_a_fibre_is_selected_and_drained_by_keyboard_alone(lab, visit):
    page, link = visit(lab.console), lab.client.links()[1].id
    expect(page.locator("#selection")).to_contain_text("Select a fibre")
    for key in ("Tab", "Tab", "Tab", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#selection h2")).to_have_text(link)
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("button", name="Undrain")).to_be_focused()
    assert list(lab.client.status().drained_links) == [link]
    page.keyboard.press("Escape")
    expect(page.locator("#selection")).to_contain_text("Select a fibre")
    page.keyboard.press("/")
    expect(page.get_by_label("Find a connection")).to_be_focused()


def test_it_fits_a_phone_and_follows_dark_mode(lab, visit):
    lab.client.connect(Demand("Seattle", "Houston"), id="video")
    page = visit(
        lab.console, viewport={"width": 375, "height": 700}, has_touch=True, is_mobile=True, color_scheme="dark"
    )
    page.locator('[data-id="video"]').tap()
    expect(page.locator("#selection")).to_contain_text("carries the traffic")
    assert_legible(page, 10)
    assert page.evaluate("innerWidth") == 375
    assert all(each.bounding_box()["height"] >= 40 for each in page.locator("main button").all())
    for scheme, colour in (("dark", "1a202a"), ("light", "ffffff")):
        page.emulate_media(color_scheme=scheme)
        expect(page.locator("#map-card")).to_have_css("background-color", rgb(colour))


def test_a_standbys_console_says_so_until_it_takes_over(running, tmp_path, broker, square, visit):
    leader, client = running
    client.connect(Demand("A", "B"), id="kept")
    with Controller(tmp_path, square, broker.url, "--standby") as standby:
        page = visit(standby.console)
        expect(page.locator("#standby")).to_be_visible()
        expect(page.locator("main")).to_be_hidden()
        leader.stop()
        expect(page.locator("#connections")).to_contain_text("kept")
        expect(page.locator("#standby")).to_be_hidden()


def test_the_map_marks_the_links_that_block(running, visit):
    controller, client = running
    answers = client.connect_many(5 * [Demand("A", "B", "dedicated")])
    page = visit(controller.console)
    assert answers[-1].bottleneck == ("AB", "BC")
    expect(page.locator('[data-blocks="AB"]')).to_have_attribute("stroke-width", "18")
    expect(page.locator('[data-blocks="CD"]')).to_have_attribute("stroke-width", "0")
    expect(page.locator('[data-node="A"] title')).to_have_text("A: 1 of its 5 requests were blocked")


def test_it_shows_foreign_channels_and_a_connections_ports(tmp_path, square, visit):
    with Lab(tmp_path, square, "--load=0", "--add-drop-ports=1") as lab:
        page = visit(lab.console)
        lab.client.connect(Demand("A", "B"), id="x", source_port="<b>P1</b>")
        assert lab.client.connect(Demand("A", "C")).reason == "device_refused"
        page.get_by_text("x", exact=True).first.click()
        expect(page.locator("#selection")).to_contain_text("Ports: <b>P1</b> at A")
        assert "6b7280" not in grid_colours(page)
        assert lab.cli("fault", "foreign", "CD", "2") == [{"links": ["CD"], "wavelengths": [2], "foreign": True}]
        eventually(lambda: "6b7280" in grid_colours(page))
