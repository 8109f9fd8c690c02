"""aioquic as a client and a server of the quic-interop-runner. See ../README.md."""

import asyncio
import logging
import os
import socket
import ssl
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, cast
from urllib.parse import SplitResult, urlsplit

from aioquic.asyncio.client import connect
from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.h3.connection import ErrorCode, H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.logger import QuicFileLogger
from aioquic.quic.packet import QuicProtocolVersion
from aioquic.tls import CipherSuite, SessionTicket

CASE = os.environ.get("TESTCASE", "")
WWW = Path(os.environ.get("WWW", "/www"))
DOWNLOADS = Path(os.environ.get("DOWNLOADS", "/downloads"))
CERTS = Path(os.environ.get("CERTS", "/certs"))

ONE_CONNECTION_EACH = {"multiconnect", "handshakeloss", "handshakecorruption"}
RESUMING = {"resumption", "zerortt"}
# All but ecn, which aioquic lacks.
SUPPORTED = {
    *ONE_CONNECTION_EACH,
    *RESUMING,
    "amplificationlimit",
    "blackhole",
    "chacha20",
    "connectionmigration",
    "handshake",
    "http3",
    "ipv6",
    "keyupdate",
    "longrtt",
    "multiplexing",
    "rebind-addr",
    "rebind-port",
    "retry",
    "transfer",
    "transfercorruption",
    "transferloss",
    "versionnegotiation",
}
# What a client downloads before it updates its keys or migrates.
MIDWAY = 100_000
# A version that no server has (RFC 9000, section 15).
RESERVED_VERSION = 0x1A2A3A4A


class Responder(QuicConnectionProtocol):
    """The server's end of a connection."""

    def __init__(self, quic: QuicConnection, **_: object) -> None:
        super().__init__(quic)
        self.quic = quic
        self.http3: H3Connection | None = None
        self.lines: dict[int, bytes] = {}

    def quic_event_received(self, event: events.QuicEvent) -> None:
        if isinstance(event, events.ProtocolNegotiated) and event.alpn_protocol == "h3":
            self.http3 = H3Connection(self.quic)
        if self.http3:
            for request in self.http3.handle_event(event):
                if isinstance(request, HeadersReceived):
                    body = read(dict(request.headers).get(b":path", b""))
                    status = b"404" if body is None else b"200"
                    self.http3.send_headers(request.stream_id, [(b":status", status)])
                    self.http3.send_data(request.stream_id, body or b"", end_stream=True)
        elif isinstance(event, events.StreamDataReceived):
            line = self.lines.pop(event.stream_id, b"") + event.data
            if not event.end_stream:
                self.lines[event.stream_id] = line
            elif (body := read(line.removeprefix(b"GET ").strip())) is None:
                self.quic.reset_stream(event.stream_id, 1)
            else:
                self.quic.send_stream_data(event.stream_id, body, end_stream=True)


class Requester(QuicConnectionProtocol):
    """The client's end of a connection."""

    def __init__(self, quic: QuicConnection, **_: object) -> None:
        super().__init__(quic)
        self.quic = quic
        self.http3 = H3Connection(quic) if CASE == "http3" else None
        self.files: dict[int, BinaryIO] = {}
        self.received = 0
        self.handshake: events.HandshakeCompleted | None = None
        self.failure: str | None = None
        self.changed = asyncio.Event()
        self.transports: list[asyncio.DatagramTransport] = []

    def request(self, url: SplitResult) -> None:
        stream = self.quic.get_next_available_stream_id()
        self.files[stream] = inside(DOWNLOADS, url.path).open("wb")
        if self.http3:
            head = [
                (b":method", b"GET"),
                (b":scheme", b"https"),
                (b":authority", url.netloc.encode()),
                (b":path", url.path.encode()),
            ]
            self.http3.send_headers(stream, head, end_stream=True)
        else:
            self.quic.send_stream_data(stream, f"GET {url.path}\r\n".encode(), end_stream=True)

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.failure:
                raise ConnectionError(self.failure)
            self.changed.clear()
            await self.changed.wait()

    async def migrate(self) -> None:
        old = self.transports[-1]
        family = old.get_extra_info("socket").family
        fresh = socket.socket(family, socket.SOCK_DGRAM)
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=fresh)
        old.close()
        await self.ping()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.transports:
            # Before anything leaves from the new address.
            self.quic.change_connection_id()
        self.transports.append(cast(asyncio.DatagramTransport, transport))

    def quic_event_received(self, event: events.QuicEvent) -> None:
        self.changed.set()
        if isinstance(event, events.HandshakeCompleted):
            self.handshake = event
        elif isinstance(event, events.ConnectionTerminated | events.StreamReset):
            self.failure = str(event)
        if self.http3:
            for part in self.http3.handle_event(event):
                if isinstance(part, DataReceived):
                    self.save(part.stream_id, part.data, part.stream_ended)
                elif isinstance(part, HeadersReceived):
                    if dict(part.headers).get(b":status", b"200") == b"200":
                        self.save(part.stream_id, b"", part.stream_ended)
                    else:
                        self.failure = f"the server answered {part.headers}"
        elif isinstance(event, events.StreamDataReceived):
            self.save(event.stream_id, event.data, event.end_stream)

    def save(self, stream: int, data: bytes, ended: bool) -> None:
        if stream in self.files and not self.failure:
            self.received += self.files[stream].write(data)
            if ended:
                self.files.pop(stream).close()


def inside(folder: Path, path: str) -> Path:
    relative = Path(path.lstrip("/"))
    if ".." in relative.parts:
        raise PermissionError(f"{path} leaves the folder")
    return folder / relative


def read(path: bytes) -> bytes | None:
    try:
        return inside(WWW, path.decode()).read_bytes()
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        return None


def configuration(is_client: bool, protocols: list[str]) -> QuicConfiguration:
    config = QuicConfiguration(is_client=is_client, alpn_protocols=protocols, idle_timeout=30)
    if CASE == "chacha20":
        config.cipher_suites = [CipherSuite.CHACHA20_POLY1305_SHA256]
    if path := os.environ.get("SSLKEYLOGFILE"):
        config.secrets_log_file = Path(path).open("a")  # noqa: SIM115 - open until the end
    if folder := os.environ.get("QLOGDIR"):
        Path(folder).mkdir(parents=True, exist_ok=True)
        config.quic_logger = QuicFileLogger(folder)
    return config


async def server() -> None:
    config = configuration(False, ["h3", "hq-interop"])
    config.load_cert_chain(CERTS / "cert.pem", CERTS / "priv.key")
    tickets: dict[bytes, SessionTicket] = {}
    both = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    both.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
    both.bind(("::", int(os.environ.get("PORT", "443"))))
    endpoint = QuicServer(
        configuration=config,
        create_protocol=Responder,
        session_ticket_fetcher=lambda label: tickets.pop(label, None),
        session_ticket_handler=lambda ticket: tickets.update({ticket.ticket: ticket}),
        retry=CASE == "retry",
    )
    await asyncio.get_running_loop().create_datagram_endpoint(lambda: endpoint, sock=both)
    print("listening", flush=True)
    await asyncio.Future()


async def client() -> None:
    urls = [urlsplit(url) for url in os.environ.get("REQUESTS", "").split()]
    if not urls:
        raise ValueError("REQUESTS is empty")
    config = configuration(True, ["h3" if CASE == "http3" else "hq-interop"])
    config.supported_versions = [QuicProtocolVersion.VERSION_1]
    if (CERTS / "ca.pem").exists():
        config.load_verify_locations(str(CERTS / "ca.pem"))
    else:
        config.verify_mode = ssl.CERT_NONE

    if CASE == "versionnegotiation":
        config.supported_versions.insert(0, RESERVED_VERSION)
        await fetch(config, urls[0], [])
    elif CASE in RESUMING:
        await fetch(config, urls[0], urls[:1])
        await fetch(config, urls[0], urls[1:])
    elif CASE in ONE_CONNECTION_EACH:
        for url in urls:
            await fetch(config, url, [url])
    else:
        await fetch(config, urls[0], urls)


async def fetch(config: QuicConfiguration, origin: SplitResult, urls: list[SplitResult]) -> None:
    """Downloads on one connection. If the case resumes, leaves its ticket in `config`."""
    resumes = config.session_ticket is not None
    early = resumes and CASE == "zerortt"
    tickets: asyncio.Queue[SessionTicket] = asyncio.Queue()
    async with connect(
        origin.hostname or "",
        origin.port or 443,
        configuration=config,
        create_protocol=Requester,
        session_ticket_handler=tickets.put_nowait,
        wait_connected=not early,
    ) as protocol:
        peer = cast(Requester, protocol)
        for url in urls:
            peer.request(url)
        peer.transmit()
        if CASE in {"keyupdate", "connectionmigration"}:
            await peer.until(lambda: peer.received >= MIDWAY)
            if CASE == "keyupdate":
                peer.request_key_update()
            else:
                await peer.migrate()
        await peer.until(lambda: peer.handshake and not peer.files)

        assert peer.handshake
        if resumes and not peer.handshake.session_resumed:
            raise ConnectionError("it did not resume")
        if early and not peer.handshake.early_data_accepted:
            raise ConnectionError("the server refused 0-RTT")
        if CASE in RESUMING and not resumes:
            config.session_ticket = await asyncio.wait_for(tickets.get(), 10)
        peer.close(ErrorCode.H3_NO_ERROR if peer.http3 else 0)


def main() -> int:
    role = os.environ.get("ROLE")
    if role not in {"client", "server"}:
        print("error: ROLE must be client or server", file=sys.stderr)
        return 1
    if CASE not in SUPPORTED:
        print("this test case is unsupported", file=sys.stderr)
        return 127
    logging.basicConfig(level=logging.INFO)
    asyncio.run(server() if role == "server" else client())
    return 0


if __name__ == "__main__":
    sys.exit(main())
