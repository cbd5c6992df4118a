"""A SeedLink server's packets. ObsPy negotiates, pymseed decodes, and the loop that waits is ours."""

import logging
import math
import re
import select
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from obspy import UTCDateTime
from obspy.clients.seedlink.client.seedlinkconnection import SeedLinkConnection
from obspy.clients.seedlink.seedlinkexception import SeedLinkException
from obspy.clients.seedlink.slpacket import SLPacket

from tremora.errors import TremoraError, log, suggest
from tremora.io.recordings import fdsn, miniseed
from tremora.io.recordings.absurd import wrong_date
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.live import Buffer, Watermark
from tremora.io.recordings.pieces import NS, from_traces
from tremora.io.recordings.sources import Site

_HEAD = SLPacket.SLHEADSIZE
_PACKET = _HEAD + SLPacket.SLRECSIZE  # of INFO replies, and of data as most servers send them
_SIGNATURE = re.compile(rb"SL(?:[0-9A-Fa-f]{6}|INFO)")
_LONGEST_RECORD = 1 << 20
_SILENCE_S = 120.0
_ANSWER_S = 30.0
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
        shown = re.sub(r"//.*@", "//…@", spec)  # never a password
        raise TremoraError(f"{shown} is not a SeedLink address. Write seedlink://HOST:PORT.")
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
        """Return (network, station) pairs, and name those of the settings that the server lacks.

        It takes the server's list to find them: ringserver answers OK to any station.
        """
        settings = self.source.assembler.settings
        patterns = list(map(str, settings.stations))
        named = [re.fullmatch(r"(\w{1,8})\.(\w{1,8})", pattern.upper(), re.A) for pattern in patterns]
        exact = [(match[1], match[2]) for match in named if match] if all(named) else []
        offered: list[tuple[str, str]] = []
        with suppress(*(_FAILURES if exact else ())):  # a server may keep its list to itself
            offered = self._offered()
        names = [".".join(pair) for pair in offered]
        lacking = [
            f"no station {pattern}."
            + (f" {hint}" if (hint := suggest(pattern.upper(), names))[0] == "D" else "")
            for pattern in (patterns if offered else ())
            if not any(Channel(*pair, "", "").at(pattern) for pair in offered)
        ]
        if lacking and len(lacking) == len(patterns):
            raise SeedLinkException(f"it has {' It has '.join(lacking[:3]).rstrip('.')}")
        for text in lacking:
            log.warning(f"The SeedLink server {self.address} has {text}")
        wanted = exact or [pair for pair in offered if settings.wants_station(Channel(*pair, "", ""))]
        if not patterns:
            familiar = [pair for pair in wanted if pair[1] in known or ".".join(pair) in known]
            wanted = familiar or wanted * (len(wanted) <= _MOST_UNNAMED)
        if not wanted:
            raise SeedLinkException(f"none of its {len(offered)} stations is chosen")
        log.info(f"Following {', '.join('.'.join(pair) for pair in wanted)}.")
        return wanted

    def _offered(self) -> list[tuple[str, str]]:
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
        return sorted({(s["network"], s["name"]) for s in listed if len(s) == 2})

    def _subscribe(self) -> None:
        """Ask each station for the packets after its last one, or else from the time still needed."""
        connection = self._connect()
        codes = fdsn.channel_codes(self.source.assembler.settings) or ["*"]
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
            if why := wrong_date(piece):
                self.source.name_absurd(piece, why)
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
            while _SIGNATURE.match(data, at) and (length := self._decode(memoryview(data)[at:], traces)):
                at += length
            self._bytes = data[at:]
            if self._bytes.startswith(b"END") and self.end is not None:
                self.ended = True
                return
            if self._bytes.startswith((b"END", b"ERROR")):
                raise ConnectionError(
                    f"it ended the transfer with {self._bytes[:80].decode('ascii', 'replace')}"
                )
            if len(self._bytes) >= _HEAD and not _SIGNATURE.match(self._bytes):
                raise ConnectionError(f"it sent {self._bytes[:_HEAD]!r} where a packet should begin")

    def _decode(self, data: memoryview, traces: list[Any]) -> int:
        """Take the packet that `data` begins with, and return its length, or 0 if more of it must come.

        Only the record tells the length: a server sends each as it is, of any size and either version.
        """
        if data[:6] == SLPacket.INFOSIGNATURE:
            return _PACKET if len(data) >= _PACKET else 0
        try:
            record = miniseed.decode_record(data[_HEAD:])
            if record is None and len(data) < _LONGEST_RECORD and not _SIGNATURE.match(data, _PACKET):
                return 0
        except ValueError:
            record = None
        length, trace = (_HEAD + record[0], record[1]) if record else (_PACKET, None)
        if length > len(data):
            return 0
        if trace is None:
            log.warning(f"{self.address} sent a packet that cannot be decoded. It counts as a gap.")
        else:
            traces.append(trace)
            number = int(bytes(data[2:_HEAD]), 16)
            self._sequence[trace.stats.network, trace.stats.station] = number if number < 0xFFFFFF else -1
        return length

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
