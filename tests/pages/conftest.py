import json
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile

PRESS_MS = 100  # a redraw can swallow a real click, but not an instant one
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
FIREFOX = {
    "marionette.port": 0,
    "media.cubeb.force_mock_context": True,  # a stand-in for a sound card
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.proxy.type": 0,
}


@pytest.fixture(scope="module")  # Playwright's event loop must end before other modules start theirs
def browser():
    """Headless Chromium from PATH. Mark a test that uses it with `pytest.mark.browser`."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("Chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=program, args=QUIET)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """A tab. The test fails if a script raises, a dialog opens, or the page asks for anything remote."""
    context = browser.new_context(viewport={"width": 1440, "height": 900})
    faults = []

    def watch(request):
        if not request.url.startswith(("file:", "data:", "blob:", "http://127.0.0.1:")):
            faults.append(f"request for {request.url}")

    context.on("request", watch)
    context.on("weberror", lambda error: faults.append(str(error.error)))
    context.on("dialog", lambda dialog: (faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
    yield context.new_page()
    context.close()
    assert not faults


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    """Sends a WebDriver command to headless Firefox, by Marionette: Playwright needs its own build."""
    if not (program := shutil.which("firefox-esr")):
        pytest.skip("firefox-esr is not on PATH")
    profile = tmp_path_factory.mktemp("firefox")
    (profile / "user.js").write_text(
        "".join(f'user_pref("{k}", {json.dumps(v)});\n' for k, v in FIREFOX.items())
    )
    command = [program, "--headless", "--marionette", "--no-remote", "--profile", profile, "about:blank"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            port, deadline = profile / "MarionetteActivePort", time.monotonic() + 120
            while not (port.exists() and port.read_text()) and time.monotonic() < deadline:
                time.sleep(0.1)
            with (
                socket.create_connection(("127.0.0.1", int(port.read_text())), 120) as link,
                link.makefile("rb") as replies,
            ):

                def reply():
                    return json.loads(
                        replies.read(int(b"".join(iter(lambda: replies.read(1) or b":", b":"))))
                    )

                def send(name, **arguments):
                    message = json.dumps([0, 1, f"WebDriver:{name}", arguments]).encode()
                    link.sendall(b"%d:%s" % (len(message), message))
                    *_, error, result = reply()
                    assert not error
                    return result.get("value")

                reply()
                send("NewSession")
                send("SetWindowRect", width=1440, height=1000)
                yield send
        finally:
            process.kill()


class Analyst:
    """Works a review's tab as a person does, and waits for the page after each gesture."""

    def until(self, condition):
        """Wait for a script's expression to become true."""
        deadline = time.monotonic() + 120
        while not self.run(f"Boolean({condition})"):
            assert time.monotonic() < deadline, condition
            time.sleep(0.01)

    def settled(self):
        """Return the event that is on the screen once the page has nothing left to do."""
        self.run("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        self.until("document.body.ariaBusy === 'false'")
        return self.text("#name").removeprefix("Event ")

    def open(self, address):
        self.navigate("about:blank")
        self.navigate(address)
        return self.settled()

    def of(self, selector, expression, nth=0):
        return self.run(f"((e) => {expression})(document.querySelectorAll({json.dumps(selector)})[{nth}])")

    def text(self, selector):
        return self.of(selector, "e.innerText")

    def press(self, *keys):
        for key in keys:
            self.stroke(key, PRESS_MS)
            shown = self.settled()
        return shown

    def type(self, text):
        for letter in text:
            self.stroke(letter, 0)

    def place(self, selector, nth=0):
        middle = "((box) => [box.x + box.width / 2, box.y + box.height / 2])(e.getBoundingClientRect())"
        return self.of(selector, f"(e.scrollIntoView({{block: 'nearest'}}), {middle})", nth)

    def click(self, selector, nth=0):
        self.pointer(self.place(selector, nth))
        return self.settled()

    def replace(self, selector, text, nth=0):
        """Click into a field, and type over its text."""
        self.click(selector, nth)
        self.stroke("Control+a", 0)
        self.type(text)

    def drag(self, start, end):
        """Drag across the plot between two points, each a time and a frequency."""
        self.place("#plot")
        pixel = "((box) => [box.x + plot.x({}), box.y + plot.y({})])(e.getBoundingClientRect())"
        self.pointer(*(self.of("#plot", pixel.format(*point)) for point in (start, end)))
        return self.settled()


class InChromium(Analyst):
    def __init__(self, page):
        self.page, self.run, self.navigate = page, page.evaluate, page.goto

    def stroke(self, key, held_ms):
        self.page.keyboard.press(key, delay=held_ms)

    def pointer(self, start, end=None):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.wait_for_timeout(PRESS_MS)
        if end:
            self.page.mouse.move(*end, steps=2)
        self.page.mouse.up()


class InFirefox(Analyst):
    def __init__(self, send):
        self.send = send

    def run(self, expression):
        """Only a script element sees the page's own variables."""
        script = """const own = Object.assign(document.createElement("script"), { text: arguments[0] });
            delete window.result;
            document.head.appendChild(own).remove();
            return window.result;"""
        return self.send("ExecuteScript", script=script, args=[f"window.result = {expression}"])

    def navigate(self, address):
        self.send("Navigate", url=address)

    def stroke(self, key, held_ms):
        codes = {"Enter": "\ue006", "Escape": "\ue00c", "Control": "\ue009", "Tab": "\ue004"}
        keys = [codes.get(name, name) for name in key.split("+")]
        down, up = ([{"type": kind, "value": value} for value in keys] for kind in ("keyDown", "keyUp"))
        actions = [*down, {"type": "pause", "duration": held_ms}, *up[::-1]]
        self.send("PerformActions", actions=[{"type": "key", "id": "keys", "actions": actions}])

    def pointer(self, *points):
        first, *rest = ({"type": "pointerMove", "x": x, "y": y} for x, y in points)
        down, up = ({"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp"))
        actions = [first, down, {"type": "pause", "duration": PRESS_MS}, *rest, up]
        self.send("PerformActions", actions=[{"type": "pointer", "id": "mouse", "actions": actions}])


@pytest.fixture
def analyst(request):
    """In Chromium, or in the browser that an indirect parameter names."""
    if getattr(request, "param", "") == "firefox":
        return InFirefox(request.getfixturevalue("firefox"))
    return InChromium(request.getfixturevalue("page"))


@pytest.fixture
def colleague(page):
    """A second tab of the same Chromium."""
    return InChromium(page.context.new_page())


@pytest.fixture(scope="session")
def calls(tmp_path_factory):
    """Six low calls in 48 kHz sound, in two families."""
    folder, t = tmp_path_factory.mktemp("calls"), np.arange(24_000) / 48_000
    x = np.random.default_rng(0).normal(0, 0.02, (7, 48_000))
    x[:6, 24_000:] += 0.1 * np.hanning(len(t)) * np.sin(2 * np.pi * (80 + 250 * t) * t)
    soundfile.write(folder / "bay.wav", x.ravel(), 48_000)
    rows = "".join(f"c{i},bay.wav,{i + 0.5},{i + 1},50,400,{i % 2 + 1}\n" for i in range(6))
    (folder / "calls.csv").write_text("id,path,start,end,low_hz,high_hz,family\n" + rows)
    return folder / "calls.csv"


@pytest.fixture
def serve(calls, tmp_path):
    """Runs a review, by default of the calls, and gives its address and labels. Its port stays."""
    import uvicorn

    from tremora.api.reviewing import open_review
    from tremora.pages.workbench.server import listen, review_app

    port = 0

    @contextmanager
    def running(catalog=calls, output="out.csv"):
        nonlocal port
        overrides = ["features=psd", "review.classes=[upcall,moan]"]
        review, source = open_review(catalog, None, tmp_path / output, overrides=overrides)
        app = review_app(review, source, tmp_path / output, "secret")
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning", lifespan="off"))
        with listen(port) as listener:
            host, port = listener.getsockname()
            thread = threading.Thread(target=server.run, args=[[listener]])
            thread.start()
            try:
                yield f"http://{host}:{port}/", review.labels
            finally:
                server.should_exit = server.force_exit = True
                thread.join()

    return running


@pytest.fixture
def served(serve):
    with serve() as running:
        yield running
