"""Requests that are too large or malformed, and what the page says of them."""

from collections.abc import Mapping
from typing import Any

from fastapi import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

REQUEST_BYTES = 8 * 2**20
"""Enough to name a million events in one bulk decision."""

_FIELDS = {
    "low_hz": "The filter's lower corner",
    "high_hz": "The filter's upper corner",
    "bottom_hz": "The spectrogram's lowest frequency",
    "top_hz": "The spectrogram's highest frequency",
    "window_s": "The spectrogram's window",
    "speed": "The speed",
    "note": "The note",
    "lowest": "The lowest score",
    "highest": "The highest score",
}


class BodyLimit:
    """Middleware that stops reading a request at the limit, whether or not that states its length."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = 0

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > REQUEST_BYTES:
                raise HTTPException(
                    413, f"This request is over the limit of {REQUEST_BYTES >> 20} MiB. Select fewer events."
                )
            return message

        await self.app(scope, counted, send)


def explained(error: Mapping[str, Any]) -> str:
    """Turn one of pydantic's errors into a sentence that names the field."""
    if error["type"] == "json_invalid":
        return "The request is not valid JSON."
    name = next(part for part in reversed(error["loc"]) if isinstance(part, str))
    field = _FIELDS.get(name, f'"{name}"')
    if error["type"] == "string_unicode":
        return f"{field} holds half of a character (a lone surrogate). Type it again."
    _, should, rest = error["msg"].partition("should ")
    return f"{field} {should}{rest}." if should else f"{field}: {error['msg']}."
