"""An upstream that answers every request with a description of it."""

import contextlib
import hashlib
import json
import threading
from collections.abc import Callable, Iterator
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from devkit.process import LOOPBACK

#: A media type and a body.
Content = tuple[str, bytes]


class Echo(ThreadingHTTPServer):
    """Stands in for one of REANA's services, and gives `name` in its answers."""

    request_queue_size = 256

    def __init__(self, name: str = "server") -> None:
        super().__init__((LOOPBACK, 0), _Handler)
        self.name = name
        self.port = self.server_port
        #: The target of every request that got here.
        self.targets: list[str] = []
        #: Given a path and headers, what to send in place of the description.
        self.content: Callable[[str, Message], Content | None] = lambda *_: None

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: Echo
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        # The proxy resets its connections when a client gives up.
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Stay quiet; `Echo.targets` has what was asked."""

    def _answer(self) -> None:
        # `self.path` has had its leading slashes merged.
        target = self.requestline.split(" ")[1]
        self.server.targets.append(target)
        digest = hashlib.sha256()
        for piece in self._body():
            digest.update(piece)
        description = {
            "upstream": self.server.name,
            "method": self.command,
            "target": target,
            "headers": [[name.lower(), value] for name, value in self.headers.items()],
            "body_sha256": digest.hexdigest(),
        }
        reply = json.dumps(description).encode() + b"\n"
        if "Upgrade" in self.headers:
            self._switch_protocols(reply)
            return
        content = self.server.content(target.partition("?")[0], self.headers)
        media_type, reply = content or ("application/json", reply)
        self.send_response(200)
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply)

    do_DELETE = do_GET = do_HEAD = do_OPTIONS = do_PATCH = do_POST = do_PUT = _answer

    def _body(self) -> Iterator[bytes]:
        if self.headers.get("Transfer-Encoding") != "chunked":
            yield self.rfile.read(int(self.headers.get("Content-Length", 0)))
            return
        while size := int(self.rfile.readline() or b"0", 16):
            yield self.rfile.read(size)
            self.rfile.readline()
        self.rfile.readline()

    def _switch_protocols(self, description: bytes) -> None:
        """Send the description as the first line, then every line that comes."""
        self.send_response(101)
        self.send_header("Connection", "upgrade")
        self.send_header("Upgrade", self.headers["Upgrade"])
        self.end_headers()
        self.wfile.write(description)
        for line in self.rfile:
            self.wfile.write(line)
        self.close_connection = True
