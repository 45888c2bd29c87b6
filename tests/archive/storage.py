"""An S3 server on loopback, and a proxy before it that fails on demand.

The server is SeaweedFS if ``weed`` is on the PATH, and otherwise moto.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

import abcdist
from abcdist.archive.reader import read
from tests.clusters import paced, until

BUCKET, KEY = "runs", "dummy"
SERVER = "SeaweedFS" if shutil.which("weed") else "moto"
_CODES = {409: "ConditionalRequestConflict", 503: "ServiceUnavailable"}


class Proxy(ThreadingHTTPServer):
    """``trouble(method, path, body)`` gives None, a status, "hang up" or "lost answer"."""

    request_queue_size = 128

    def __init__(self, server_port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.behind, self.trouble, self.headers_seen = server_port, None, set()

    @contextlib.contextmanager
    def troubled(self, trouble):
        self.trouble = trouble
        try:
            yield
        finally:
            self.trouble = None

    def environment(self):
        """This process's, with settings that lead boto3 here and nowhere else."""
        return {
            **{name: value for name, value in os.environ.items() if not name.startswith("AWS_")},
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):  # tests kill their clients
            super().handle_error(request, client_address)


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(length := int(self.headers.get("Content-Length", 0)))
        self.server.headers_seen.update(name.lower() for name in self.headers)
        decide = self.server.trouble
        trouble = decide and decide(self.command, self.path, body)
        if trouble in _CODES:
            text = f"<Error><Code>{_CODES[trouble]}</Code><Message>Not now</Message></Error>"
            return self.answer(trouble, [("Date", self.date_time_string())], text.encode())
        if trouble != "hang up" and len(body) == length:
            with contextlib.closing(HTTPConnection("127.0.0.1", self.server.behind)) as server:
                headers = {k: value for k, value in self.headers.items() if k.lower() != "expect"}
                server.request(self.command, self.path, body, headers)
                reply = server.getresponse()
                if not trouble:
                    return self.answer(reply.status, reply.getheaders(), reply.read())
        self.close_connection = True
        return None

    do_GET = do_PUT = do_DELETE = relay

    def answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def served(folder):
    """A `Proxy` to a new server, which has the bucket."""
    with contextlib.ExitStack() as probes:
        sockets = [probes.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(8)]
        ports = [each.getsockname()[1] for each in sockets]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(ports[0])]
    if SERVER == "SeaweedFS":
        command = _seaweed(folder, ports)
    with (folder / "server.log").open("wb") as log:
        server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        until(lambda: _takes_objects(server, ports[0], folder))
        with Proxy(ports[0]) as proxy:
            threading.Thread(target=proxy.serve_forever, daemon=True).start()
            try:
                yield proxy
            finally:
                proxy.shutdown()
    finally:
        server.kill()
        server.wait()


def _seaweed(folder, ports):
    credentials = [{"accessKey": KEY, "secretKey": KEY}]
    user = {"name": "tests", "credentials": credentials, "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    parts = ("s3", "master", "volume", "filer")
    names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    return [
        *("weed", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3"),
        *(f"-{name}={port}" for name, port in zip(names, ports, strict=True)),
        *("-s3.config=s3.json", "-s3.port.iceberg=0", "-s3.ip.bind=127.0.0.1"),
        *("-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock", "-master.telemetry=false"),
        *("-master.volumeSizeLimitMB=64", "-volume.max=32", "-volume.minFreeSpace=0"),
    ]


def _takes_objects(server, port, folder):
    assert server.poll() is None, (folder / "server.log").read_text()
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)):
            return False
    client = boto3.session.Session(KEY, KEY, region_name="us-east-1").client(
        "s3", endpoint_url=f"http://127.0.0.1:{port}", config=Config(proxies={})
    )
    try:
        if not client.list_buckets()["Buckets"]:
            client.create_bucket(Bucket=BUCKET)
        return client.put_object(Bucket=BUCKET, Key="ready", Body=b"ready")
    except (BotoCoreError, ClientError):
        return False


def run_through_outage(proxy, location, trouble, seconds):
    """The archive of a run whose storage leaves in its second population, and a run without one."""
    began = []

    def outage(method, path, body):
        if not began and "populations/2/" in path and "distances" in path:
            began.append(time.monotonic())
        return trouble if began and time.monotonic() < began[0] + seconds else None

    settings = {"particles": 100, "tolerances": [2, 1, 0.5, 0.3, 0.2], "seed": 1, "workers": 0}
    settings |= {"checkpoint_seconds": 1, "progress": False}
    with proxy.troubled(outage):
        abcdist.run(paced(seconds / 2500), archive=location, **settings)
    assert time.monotonic() > began[0] + seconds and read(location).status.state == "finished"
    return abcdist.load(location), abcdist.run(paced(0), **settings)
