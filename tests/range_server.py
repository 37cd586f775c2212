"""Serves a folder on 127.0.0.1 with range requests, and prints its port.

/steady/NAME always answers. /busy/NAME answers 503 to every third request. /breaking/NAME hangs up in the
middle of every fourth reply that holds pixels. /counts gives the bytes sent and the faults made so far.
"""

import itertools
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

FOLDER = Path(sys.argv[1])
requests, ranges = itertools.count(), itertools.count()
counts = {"sent": 0, "faults": 0}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        manner, _, name = self.path.partition("?")[0].strip("/").partition("/")
        if manner == "counts":
            return self.reply(200, "{sent} {faults}".format(**counts).encode())
        if manner == "busy" and next(requests) % 3 == 0:
            counts["faults"] += 1
            return self.reply(503)
        if not (path := FOLDER / Path(name).name).is_file():
            return self.reply(404)
        content, headers = (
            path.read_bytes(),
            {"Accept-Ranges": "bytes", "ETag": f'"{path.stat().st_mtime_ns}"'},
        )
        if "Range" not in self.headers:
            return self.reply(200, content, headers)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        body = content[first : last + 1]
        headers["Content-Range"] = f"bytes {first}-{first + len(body) - 1}/{len(content)}"
        broken = manner == "breaking" and first > 0 and next(ranges) % 4 == 0
        counts["faults"] += broken
        return self.reply(206, body, headers, broken)

    do_HEAD = do_GET

    def reply(self, status, body=b"", headers=None, broken=False):
        self.send_response(status)
        for key, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(key, value)
        self.end_headers()
        if self.command == "GET":
            counts["sent"] += len(body)
            self.wfile.write(body[: len(body) // 2] if broken else body)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
