"""A SeedLink server's packets. ObsPy negotiates and decodes; the loop that waits and reconnects is ours."""

from __future__ import annotations

import logging
import math
import re
import select
import time
from collections.abc import Collection
from typing import Any

from obspy import UTCDateTime
from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection
from obspy.clients.seedlink.seedlinkexception import SeedLinkException
from obspy.clients.seedlink.slpacket import SLPacket

from tremora.errors import TremoraError, log
from tremora.io.recordings import fdsn
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.live import Buffer, Watermark
from tremora.io.recordings.pieces import NS, from_traces
from tremora.io.recordings.sources import Site

_PACKET = SLPacket.SLHEADSIZE + SLPacket.SLRECSIZE
_SILENCE_S = 120.0
_ANSWER_S = 30.0
_AHEAD_S = 600.0  # a packet dated further ahead than this has a wrong clock
_READ_BYTES = 1 << 16
_PACKETS_AT_ONCE = 5000
_MOST_UNNAMED = 30
_FAILURES = (SeedLinkException, OSError, UnicodeError)


def seedlink_address(spec: object) -> str | None:
    """Return host:port for seedlink://HOST[:PORT] or slink://HOST[:PORT], and None for anything else."""
    if not isinstance(spec, str) or not re.match(r"s(eed)?link://", spec, re.I):
        return None
    match = re.fullmatch(r"\w+://([\w.-]+)(?::(\d{1,5}))?/?", spec)
    if not match or int(match[2] or 1) > 65535:
        raise TremoraError(f"{spec} is not a SeedLink address. Write seedlink://HOST:PORT.")
    return f"{match[1]}:{match[2] or 18000}"


class _Connection(SeedLinkConnection):
    def receive_data(self, maxbytes: int, code: str) -> bytes:
        """ObsPy takes a closed connection for a quiet one, and would wait for minutes."""
        if not (data := self.socket.recv(maxbytes)):
            raise ConnectionError("the server closed the connection")
        return bytes(data)


class SeedLinkFeed:
    """Follows a server, and reconnects for ever once it has been reached.

    Args:
        known: the stations to take if the settings name none, such as those that a model was trained on.
        start, end: the stretch to ask for. With no start, the feed begins with the next packet.
    """

    def __init__(
        self,
        address: str,
        assembler: Assembler,
        *,
        known: Collection[str] = (),
        start: float | None = None,
        end: float | None = None,
        late_s: float = 120.0,
        poll_s: float = 5.0,
    ) -> None:
        self.address, self.start, self.end, self.poll_s = address, start, end, poll_s
        self.source, self.ended = Buffer(assembler), False
        self._mark = Watermark(late_s, poll_s)
        self._sequence: dict[tuple[str, str], int] = {}
        self._connection: _Connection | None = None
        self._bytes, self._heard, self._released = b"", 0.0, -math.inf
        logging.getLogger("obspy.clients.seedlink").setLevel(logging.CRITICAL)  # we say it once, and plainly
        try:
            self._stations = self._choose(known)
            self._subscribe()
        except _FAILURES as error:
            self.close()
            raise TremoraError(
                f"The SeedLink server {address} cannot be used ({_cause(error)}). Check the address and "
                "recordings.stations."
            ) from error

    def _connect(self) -> _Connection:
        self.close()
        connection = self._connection = _Connection(timeout=_ANSWER_S)
        connection.set_sl_address(self.address)
        connection.set_net_timeout(_ANSWER_S)
        connection.connect()
        self._bytes, self._heard = b"", time.monotonic()
        return connection

    def _choose(self, known: Collection[str]) -> list[tuple[str, str]]:
        """Return (network, station) pairs. The server is asked for its list unless the settings are exact."""
        settings = self.source.assembler.settings
        named = [re.fullmatch(r"(\w{1,2})\.(\w{1,5})", str(name).upper(), re.A) for name in settings.stations]
        if named and all(named):
            return [(match[1], match[2]) for match in named if match]
        connection, text = self._connect(), b""
        connection.send_info_request("STATIONS", 1)
        while True:
            while len(self._bytes) < _PACKET:
                self._bytes += connection.receive_data(_READ_BYTES, "")
                if self._bytes.startswith(b"ERROR") or len(text) > 1 << 26:
                    raise SeedLinkException("it does not list its stations: name each as NET.STA")
            packet, self._bytes = self._bytes[:_PACKET], self._bytes[_PACKET:]
            text += SLPacket(bytearray(packet), 0).get_string_payload()
            if packet[7:8] != b"*":
                break
        tags = re.findall(r"<station\s[^>]*>", text.decode("ascii", "replace"))
        listed = [dict(re.findall(r'(name|network)="(\w+)"', tag)) for tag in tags]
        offered = sorted({(s["network"], s["name"]) for s in listed if len(s) == 2})
        wanted = [pair for pair in offered if settings.wants_station(Channel(*pair, "", ""))]
        if not settings.stations:
            familiar = [pair for pair in wanted if pair[1] in known or ".".join(pair) in known]
            wanted = familiar or wanted * (len(wanted) <= _MOST_UNNAMED)
        if not wanted:
            raise SeedLinkException(f"none of its {len(offered)} stations is chosen")
        log.info(f"Following {', '.join('.'.join(pair) for pair in wanted)}.")
        return wanted

    def _subscribe(self) -> None:
        """Ask each station for the packets after its last one, or else from the time still needed."""
        connection = self._connect()
        codes = {line[3] for line in fdsn.selection(self.source.assembler.settings, "*")}
        selectors = " ".join(sorted({code.replace("*", "?" * (4 - len(code))) for code in codes}))
        for network, station in self._stations:
            connection.add_stream(
                network, station, selectors, self._sequence.get((network, station), -1), None
            )
        if (start := max(self._released, -math.inf if self.start is None else self.start)) > -math.inf:
            connection.begin_time = UTCDateTime(math.floor(start))
            connection.end_time = None if self.end is None else UTCDateTime(math.ceil(self.end))
        connection.config_link()

    def poll(self) -> bool:
        traces: list[Any] = []
        try:
            if self._connection is None:
                time.sleep(self.poll_s)
                self._subscribe()
                log.info(f"Connected to {self.address} again.")
            self._receive(traces)
        except _FAILURES as error:
            log.warning(f"The SeedLink server {self.address} is lost ({_cause(error)}). Trying again.")
            self.close()
        pieces = []
        for piece in from_traces(traces):
            if piece.start_ns / NS > time.time() + _AHEAD_S:
                log.warning(f"{piece.channel} sends packets that are dated in the future. They are dropped.")
            elif piece.end_ns / NS > self._released:
                pieces.append(piece)
        new = self.source.add(pieces)
        if self._connection is not None:  # while nothing can arrive, nothing is late
            self._mark.update(self.source.spans(), time.monotonic())
        return new

    def _receive(self, traces: list[Any]) -> None:
        assert self._connection is not None
        until = time.monotonic() + min(self.poll_s, 1.0)
        while len(traces) < _PACKETS_AT_ONCE and (wait := until - time.monotonic()) > 0:
            if not select.select([self._connection.socket], [], [], wait)[0]:
                if time.monotonic() - self._heard > _SILENCE_S:
                    raise TimeoutError(f"silent for {_SILENCE_S:g} s")
                return
            data, at = self._bytes + self._connection.receive_data(_READ_BYTES, ""), 0
            self._heard = time.monotonic()
            while len(data) - at >= _PACKET and data.startswith(b"SL", at):
                self._decode(data[at : at + _PACKET], traces)
                at += _PACKET
            self._bytes = data[at:]
            if self._bytes.startswith(b"END") and self.end is not None:
                self.ended = True
                return
            if len(self._bytes) > 2 and not self._bytes.startswith(b"SL"):
                raise ConnectionError("it ended the transfer, or sent something that is no packet")

    def _decode(self, data: bytes, traces: list[Any]) -> None:
        if data.startswith(SLPacket.INFOSIGNATURE):
            return
        try:
            packet = SLPacket(bytearray(data), 0)
            trace, number = packet.get_trace(), packet.get_sequence_number()
        except Exception:  # ObsPy's decoder fails in many ways
            log.warning(f"{self.address} sent a packet that cannot be decoded. It counts as a gap.")
            return
        traces.append(trace)
        self._sequence[trace.stats.network, trace.stats.station] = number if number < 0xFFFFFF else -1

    def complete(self, site: Site) -> float:
        return self._mark.time

    def release(self, before: float) -> None:
        self._released = max(self._released, before)
        self.source.forget(before)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.disconnect()
        self._connection = None


def _cause(error: Exception) -> str:
    return " ".join(str(getattr(error, "value", error)).split())[:160] or type(error).__name__
