"""The review page's server, on the loopback interface only."""

import errno
import os
import socket
import threading
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi import Query as FromAddress
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from tremora.errors import TremoraError
from tremora.explore.listing import Query
from tremora.pages.links import HOST, USUAL_PORT
from tremora.pages.render import GREY, embed_json, render
from tremora.pages.traces import colormap
from tremora.pages.workbench.access import cookie_name, from_own_page, from_owner, has_token
from tremora.pages.workbench.page import ReviewPage
from tremora.pages.workbench.refusals import BodyLimit, explained
from tremora.pages.workbench.steps import Step, take_step
from tremora.pages.workbench.viewer import DEPTH_DB, Viewer, ViewSettings

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; media-src blob:; connect-src 'self'; "
    "style-src 'unsafe-inline'; script-src 'unsafe-inline'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class TablePage(BaseModel):
    """A page of the table: from row `first`, or else the one that holds the event `near`."""

    query: Query = Query()
    first: int | None = None
    near: int | None = None


def review_app(page: ReviewPage, source: str, output: Path, token: str) -> FastAPI:
    """`source` names the catalogue in the page's heading; `output` is where it is exported."""
    app = FastAPI(openapi_url=None)  # whose documentation pages would load from a CDN
    lock, viewer = threading.Lock(), Viewer(page)
    app.add_middleware(BodyLimit)

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        if not from_own_page(request):
            response = _json({"error": "Open this page directly."}, 403)
        elif request.headers.get("x-numbering", page.numbering) != page.numbering:
            changed = (
                "Not done: another review, or an edited catalogue, is at this address now. Reload the page."
            )
            response = _json({"error": changed}, 409)
        elif has_token(request, token):
            response = await answer(request)
            if "token" in request.query_params:
                response.set_cookie(cookie_name(request), token, httponly=True)
        elif from_owner(request):
            response = await answer(request)
        else:
            response = _json({"error": "Open the address with a token that tremora review printed."}, 403)
        response.headers.update(_HEADERS)
        return response

    @app.exception_handler(TremoraError)
    def mistake(request: Request, error: TremoraError) -> Response:
        return _json({"error": str(error)}, 400)

    @app.exception_handler(HTTPException)
    def refused(request: Request, error: HTTPException) -> Response:
        return _json({"error": error.detail, "detail": error.detail}, error.status_code)

    @app.exception_handler(RequestValidationError)
    def malformed(request: Request, error: RequestValidationError) -> Response:
        detail = [{key: own[key] for key in ("type", "loc", "msg")} for own in error.errors()]
        return _json({"error": explained(detail[0]), "detail": detail}, 422)

    @app.get("/")
    def index() -> Response:
        fixed = {"source": source, "rate": viewer.rate, "longest_s": viewer.longest_s, "speed": page.speed}
        fixed |= {"depth_db": DEPTH_DB, "colormap": colormap(), "grey": GREY}
        fixed |= {"key": page.key, "numbering": page.numbering, "audit": page.review.sample is not None}
        return HTMLResponse(render("review.html", fixed=fixed, decisions=page.labels.file.path.name))

    @app.post("/step")
    def step(step: Step) -> Response:
        with lock:
            return _json(take_step(page, step, output))

    @app.get("/view/{event}")
    def view(event: int, settings: Annotated[ViewSettings, FromAddress()]) -> Response:
        with lock:
            return _json(viewer.view(page.position(event), settings))

    @app.get("/picture/{event}")
    def picture(event: int) -> Response:
        if not 0 <= event < len(page.events):
            raise TremoraError(f"Event number {event} has no picture.")
        with lock:
            return _json({"picture": page.thumbnail(event)})

    @app.get("/sound/{event}")
    def sound(event: int, settings: Annotated[ViewSettings, FromAddress()]) -> Response:
        with lock:
            return Response(viewer.sound(page.position(event), settings), media_type="audio/wav")

    @app.post("/table")
    def table(rows: TablePage) -> Response:
        with lock:
            page.refresh()
            near = None if rows.near is None else page.position(rows.near, deleted=True)
            return _json(page.table(rows.query, rows.first, near))

    @app.post("/matches")
    def matches(query: Query) -> Response:
        with lock:
            return JSONResponse([page.index(position) for position in page.listing.rows(query).tolist()])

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
        listener.bind((HOST, USUAL_PORT if port is None else port))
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
    # With proxy headers, a client could name another's connection as its own.
    config = uvicorn.Config(
        app, log_level="warning", lifespan="off", timeout_graceful_shutdown=2, proxy_headers=False
    )
    uvicorn.Server(config).run([listener])


def _json(content: Any, status: int = 200) -> Response:
    return Response(embed_json(content), status, media_type="application/json")
