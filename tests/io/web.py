"""A static file server on loopback that lists nothing, and fails when it is told to."""

import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def do_GET(self):
        server, file = self.server, self.server.root / unquote(urlsplit(self.path).path[1:])
        server.requests += 1
        if server.fails(server.requests, self.headers.get("Range", "")):
            return self.send_error(503)
        if not file.is_file():
            return self.send_error(404)
        data = file.read_bytes()
        span = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        data = data[int(span[1]) : int(span[2]) + 1] if span else data
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if self.command == "GET":
            server.sent += len(data)
            self.wfile.write(data)

    do_HEAD = do_GET


@contextmanager
def serving(folder):
    """Yield a server of `folder`. Set its `fails(number, range)` to make it answer 503."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.root, server.url = folder, f"http://127.0.0.1:{server.server_port}"
    server.requests, server.sent, server.ranges, server.fails = 0, 0, True, lambda *_: False
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
