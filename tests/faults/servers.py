"""Loopback servers that misbehave on demand."""

import gzip
import http.client
import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import urlsplit


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def body(self):
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def reply(self, status, data=b"", headers=(), length=None):
        self.send_response(status)
        for name, value in {
            **dict(headers),
            "Content-Length": len(data) if length is None else length,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data)


@contextmanager
def serving(handler, tls=None):
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def unreliable(upstream):
    """A proxy. `fault(method, path)` gives None, a status, or the name of a fault, for each request.

    The faults are "stall", "drop", "cut", "flip", "page" (a gateway's own page) and "swallow" (accepted and lost).
    """
    proxy = SimpleNamespace(fault=lambda method, path: None, requests=[], retry_after=None, open=True)

    class Proxy(Handler):
        def forward(self):
            sent, fault = self.body(), proxy.fault(self.command, self.path)
            proxy.requests.append(
                SimpleNamespace(method=self.command, path=self.path, headers=self.headers, fault=fault)
            )
            if isinstance(fault, int):
                error = b"" if self.command == "HEAD" else b"<Error><Code>SlowDown</Code></Error>"
                return self.reply(
                    fault, error, {"Retry-After": proxy.retry_after} if proxy.retry_after else {}
                )
            if fault == "page":
                return self.reply(200, b"<html><body>Maintenance</body></html>")
            if fault == "swallow":
                return self.reply(200, headers={"ETag": '"swallowed"'})
            if fault in ("stall", "drop"):
                self.close_connection, until = True, time.monotonic() + 45 * (fault == "stall")
                while proxy.open and time.monotonic() < until:
                    time.sleep(0.05)
                return None
            connection = http.client.HTTPConnection(urlsplit(upstream).netloc)
            connection.request(
                self.command, self.path, sent, {k: v for k, v in self.headers.items() if k != "Expect"}
            )
            answer = connection.getresponse()
            data, headers = answer.read(), {k: v for k, v in answer.getheaders() if k.lower() in KEPT_HEADERS}
            length = int(answer.getheader("Content-Length") or len(data))
            if fault == "cut":
                data, self.close_connection = data[: len(data) // 2], True
            if fault == "flip":
                data = data[:-1] + bytes([data[-1] ^ 1])
            return self.reply(answer.status, data, headers, length)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

    with serving(Proxy) as proxy.url:
        try:
            yield proxy
        finally:
            proxy.open = False


KEPT_HEADERS = ("etag", "content-type", "content-range")


@contextmanager
def wandb_server():
    """As much of W&B as an online run needs. Like the real one, it hands a resumed run its old config."""
    server = SimpleNamespace(configs={}, history=[])
    project = {"id": "p", "name": "p", "entity": {"id": "e", "name": "e"}}

    def answer(query, variables):
        name = variables.get("name") or variables.get("id")
        if "upsertBucket" in query:
            server.configs[name] = variables.get("config") or server.configs.get(name, "{}")
            run = {"id": name, "name": name, "config": server.configs[name], "project": project}
            return {"upsertBucket": {"bucket": run, "inserted": True}}
        if "RunResumeStatus" in query:
            counts = dict.fromkeys(("logLineCount", "historyLineCount", "eventsLineCount"), 0)
            tails = {
                "historyTail": "[]",
                "eventsTail": "[]",
                "summaryMetrics": "{}",
                "wandbConfig": '{"t": 1}',
            }
            run = {
                "id": name,
                "name": name,
                "config": server.configs.get(name),
                "tags": [],
                **counts,
                **tails,
            }
            return {"model": {**project, "bucket": run if name in server.configs else None}}
        if "viewer" in query:
            viewer = {"id": "u", "entity": "e", "username": "e", "flags": "{}", "teams": {"edges": []}}
            return {"viewer": viewer, "serverInfo": {"features": []}}
        return {"createRunFiles": {"runID": "r", "files": []}} if "createRunFiles" in query else {}

    class Wandb(Handler):
        def do_POST(self):
            data = self.body()
            sent = json.loads(
                gzip.decompress(data) if self.headers.get("Content-Encoding") == "gzip" else data
            )
            lines = sent.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
            server.history += map(json.loads, lines)
            found = {"data": answer(sent["query"], sent.get("variables") or {})} if "query" in sent else {}
            self.reply(200, json.dumps(found).encode(), {"Content-Type": "application/json"})

    with serving(Wandb) as server.url:
        yield server
