"""Serve the live page of a run on loopback. It reads the archive when asked, and never writes."""

from __future__ import annotations

import json
import logging
import os
import re
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from socketserver import TCPServer
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from abcdist.analysis.live.markup import tag
from abcdist.analysis.live.view import SECTIONS, View
from abcdist.analysis.report.provenance import title
from abcdist.analysis.text import printable
from abcdist.archive.following import Follower
from abcdist.archive.layout import is_vacant
from abcdist.archive.locations import store_at
from abcdist.archive.store import Location, Store, explained
from abcdist.errors import AbcdistError, InputError
from abcdist.problem import checks

if TYPE_CHECKING:
    from abcdist.runtime.jobs.handle import Job

log = logging.getLogger("abcdist")

_FRESH_SECONDS = 0.5  # however many pages are open, the archive is read no more often
_START_SECONDS = 10.0  # for a run that was started a moment ago to make its archive
_OUR_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Watch:
    """A page that is being served at ``address``, until `close` or the end of a ``with`` block."""

    def __init__(self, store: Store, port: int) -> None:
        self._location, self._follower, self._view = store.location, Follower(store), View()
        self._lock = threading.Lock()
        self._news, self._read_at = self._read(), time.monotonic()
        try:
            self._server = _Server(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(
                f"is {port}, which cannot be used: {error.strerror}. Leave it out for a free one.",
                "port",
            ) from error
        self._server.watch = self
        self.address = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Watch:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Watch of {self._location} at {self.address}>"

    def _latest(self) -> dict[str, Any]:
        with self._lock:
            if time.monotonic() - self._read_at > _FRESH_SECONDS:
                try:
                    self._news = self._read()
                except AbcdistError as error:
                    self._news = {**self._news, "trouble": f"This page is out of date. {error}"}
                self._read_at = time.monotonic()
            return self._news

    def _read(self) -> dict[str, Any]:
        record = self._follower.read()
        return {
            "title": printable(f"{title(record)}: {record.status.state}"),
            "sections": self._view.sections(record, self._location, self._follower.damage),
            "trouble": "",
        }


def watch(source: Location | Job, *, port: int = 0) -> Watch:
    """Serve a live page of an archive or a job, from a background thread, and return at once.

    The page is at the result's ``address``, on loopback. ``port`` 0 is any free one.
    """
    port = checks.whole(port, "port", least=0, most=65535)
    store = store_at(source) if isinstance(source, str | os.PathLike) else source._archive()
    deadline = time.monotonic() + _START_SECONDS
    with explained("read", store):
        if is_vacant(store):
            log.info("Waiting a moment for a run to start in %s.", store.location)
        while is_vacant(store) and time.monotonic() < deadline:
            time.sleep(0.25)
    return Watch(store, port)


class _Server(ThreadingHTTPServer):
    watch: Watch

    def server_bind(self) -> None:
        """Without the look-up of our own name, which can take long on a cluster's node."""
        TCPServer.server_bind(self)
        self.server_port = self.socket.getsockname()[1]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a tab was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 60

    def do_GET(self) -> None:
        # A foreign site that points its own name at 127.0.0.1 sends that name. The port may be a
        # tunnel's, so it proves nothing.
        if not _OUR_HOST.fullmatch(self.headers.get("Host", "")):
            return self.send_error(HTTPStatus.FORBIDDEN, "Use the address that was printed")
        match urlsplit(self.path).path:
            case "/":
                self._send("text/html", _page(self.server.watch._latest()))
            case "/sections.json":
                self._send("application/json", json.dumps(self.server.watch._latest()))
            case "/live.js":
                self._send("text/javascript", _file("live/live.js"))
            case "/live.css":
                self._send("text/css", _file("report/page.css") + _file("live/live.css"))
            case _:
                self.send_error(HTTPStatus.NOT_FOUND)
        return None

    def _send(self, kind: str, text: str) -> None:
        content = text.encode()
        self.send_response(HTTPStatus.OK)
        sizes = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
        for name, value in (_HEADERS | sizes).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_: Any) -> None:
        pass


def _page(news: dict[str, Any]) -> str:
    sections = "\n".join(tag("section", news["sections"][name], id=name) for name in SECTIONS)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
{tag("title", news["title"])}
<link rel="icon" href="data:,">
<link rel="stylesheet" href="live.css">
<script src="live.js" defer></script>
</head>
<body>
<div id="trouble" class="verdict doubtful" role="alert" hidden></div>
{sections}
</body>
</html>
"""


def _file(name: str) -> str:
    return resources.files("abcdist.analysis").joinpath(name).read_text(encoding="utf-8")
