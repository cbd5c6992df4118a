"""The review page's server: on the loopback interface only, and closed to other sites' pages."""

import errno
import os
import re
import socket
import threading
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import BaseModel, Field

from tremora.errors import TremoraError
from tremora.explore.review import Queue
from tremora.pages.render import embed_json, render
from tremora.pages.review import ReviewPage

_HOST = "127.0.0.1"
_DEFAULT_PORT = 8765
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, as an SSH tunnel changes it
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; media-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; script-src 'unsafe-inline'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Step(BaseModel):
    """What a tab did, and where it stands.

    Attributes:
        event: the event acted on, or the one to show.
        revision: as the tab last saw it. If it has changed since, a label is refused.
        like: the event that the queue "similar" follows.
    """

    action: Literal["show", "label", "skip", "class", "undo", "export"]
    tab: Annotated[str, Field(min_length=1, max_length=64)]
    queue: Queue | None = None
    like: int | None = None
    event: int | None = None
    revision: str = ""
    label: str = ""


def review_app(page: ReviewPage, source: str, output: Path) -> FastAPI:
    """`source` names the catalogue in the page's heading; `output` is where it is exported."""
    app = FastAPI(openapi_url=None)  # whose documentation pages would load from a CDN
    lock = threading.Lock()

    @app.middleware("http")
    async def own_page_only(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        response = (
            await answer(request) if _from_own_page(request) else _refusal(403, "Open this page directly.")
        )
        response.headers.update(_HEADERS)
        return response

    @app.exception_handler(TremoraError)
    def mistake(request: Request, error: TremoraError) -> Response:
        return _refusal(400, str(error))

    @app.get("/")
    def index() -> Response:
        decisions = page.review.labels.file.path.name
        return HTMLResponse(render("review.html", source=source, decisions=decisions, speed=page.speed))

    @app.get("/sound/{event}")
    def sound(event: int) -> Response:
        with lock:
            return Response(page.sound(_known(page, event)), media_type="audio/wav")

    @app.post("/step")
    def step(step: Step) -> Response:
        with lock:
            return Response(embed_json(_take(page, step, output)), media_type="application/json")

    return app


def listen(port: int | None) -> socket.socket:
    """Reserve a port. With none given, take the usual one or, if that is busy, any that is free."""
    if port is not None and not 0 <= port < 1 << 16:
        raise TremoraError(f"--port must be from 0 to 65535, not {port}.")
    # With the protocol named, asyncio turns off Nagle's delay, which would add 40 ms to each step.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    if os.name == "posix":  # a restart need not wait for the old connections to time out
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((_HOST, _DEFAULT_PORT if port is None else port))
        listener.listen()
    except OSError as error:
        listener.close()
        if port is None and error.errno == errno.EADDRINUSE:
            return listen(0)
        raise TremoraError(
            f"Port {port} cannot be used ({error.strerror}). Choose another --port."
        ) from error
    return listener


def serve(app: FastAPI, listener: socket.socket) -> None:
    """Answer until interrupted."""
    config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
    uvicorn.Server(config).run([listener])


def _take(page: ReviewPage, step: Step, output: Path) -> dict[str, Any]:
    review, labels = page.review, page.review.labels
    labels.refresh()
    shown = None if step.event is None else _known(page, step.event)
    notice: dict[str, str] = {}
    if step.action in ("label", "skip"):
        position = int(review.positions[_known(page, step.event)])
        if step.action == "skip":
            labels.skip(position, step.tab)
            shown = None
        elif step.revision == labels.revision(position):
            labels.assign(position, step.label, step.tab)
            shown = None
        else:
            now = labels.current[position] or "unlabelled"
            notice = {
                "warning": f"Not saved: another tab made this event {now}. Choose again to replace that."
            }
    elif step.action == "class":
        labels.add_class(step.label, step.tab)
    elif step.action == "undo" and (undone := labels.undo(step.tab)) is not None:
        shown = review.index.get(undone, shown)
    elif step.action == "export":
        labels.export(output)
        notice = {"message": f"Wrote {output}"}
    review.refresh()
    queue = step.queue or review.first_queue()
    if shown is None:
        shown = review.next_event(queue, step.tab, None if step.like is None else _known(page, step.like))
    if shown is not None:
        review.hold(step.tab, shown)
    return page.state(queue, shown, step.tab) | notice


def _known(page: ReviewPage, event: int | None) -> int:
    if event is None or not 0 <= event < len(page.events):
        raise TremoraError(f"There is no event number {event}. Reload the page.")
    return event


def _from_own_page(request: Request) -> bool:
    """Refuse a name that was rebound to this machine, and any request that another site's page made."""
    headers = request.headers
    host = headers.get("host", "")
    if not _OWN_HOST.fullmatch(host) or headers.get("origin", f"http://{host}") != f"http://{host}":
        return False
    if request.method == "GET" and request.url.path == "/" and headers.get("sec-fetch-dest") == "document":
        return True  # a link to the page shows it to the user, not to the site that linked
    # No other site can send JSON without first asking leave, which is never given.
    json = request.method == "GET" or headers.get("content-type", "").startswith("application/json")
    return json and headers.get("sec-fetch-site", "none") in ("same-origin", "none")


def _refusal(status: int, message: str) -> Response:
    return JSONResponse({"error": message}, status)
