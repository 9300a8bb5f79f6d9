"""A server of byte ranges on loopback, which fails as its address asks: /MANNER/FILE.

It prints its port, and logs each range that it is asked for.
"""

import sys
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

FOLDER, ASKED = Path(sys.argv[1]), Counter()


class Ranges(BaseHTTPRequestHandler):
    def do_GET(self):
        _, manner, name = self.path.split("?")[0].split("/")
        if not (FOLDER / name).exists():
            return self.send_error(404)
        content = (FOLDER / name).read_bytes()
        first, last = map(
            int, self.headers.get("Range", f"={0}-{len(content)}").split("=")[1].split("-")
        )
        body = content[first : last + 1]
        ASKED[self.command, self.path, first] += 1
        is_first, is_pixels = ASKED[self.command, self.path, first] == 1, first > 0
        if (manner == "flaky" and is_first) or (manner == "down" and is_pixels):
            return self.send_error(503)
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            with (FOLDER / f"{manner}.log").open("a") as log:
                log.write(f"{len(body)}\n")
            is_cut = is_pixels and (manner == "cut" or (manner == "cut-once" and is_first))
            self.wfile.write(body[: len(body) // 3] if is_cut else body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Ranges)
print(server.server_port, flush=True)
server.serve_forever()
