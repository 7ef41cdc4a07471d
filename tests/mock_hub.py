"""The calls of the Hugging Face hub that a download makes, served on loopback."""

import contextlib
import hashlib
import json
import re
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

PAGE = 3


def variables_for(endpoint, home):
    unset = ["HF_HUB_OFFLINE", "HF_HUB_CACHE", "HF_TOKEN", "HF_TOKEN_PATH"]
    unset += ["TRANSFORMERS_OFFLINE", "HUGGINGFACE_HUB_CACHE", "HUGGING_FACE_HUB_TOKEN"]
    own = {"HF_ENDPOINT": endpoint, "HF_HOME": str(home), "no_proxy": "127.0.0.1"}
    return dict.fromkeys(unset, "") | own


def is_large(path):
    return path.endswith((".gguf", ".safetensors"))


def describe(path, data):
    git_hash = hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()
    entry = {"type": "file", "path": path, "size": len(data), "oid": git_hash}
    if is_large(path):
        entry["lfs"] = {"oid": hashlib.sha256(data).hexdigest(), "size": len(data)}
    return entry


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        hub, url = self.server.hub, urlsplit(self.path)
        path = unquote(url.path)
        hub.requests.append((path, self.headers))
        if hub.status:
            return self.answer(hub.status)
        if hub.busy:
            hub.busy -= 1
            return self.answer(429, {"Retry-After": 1})
        if path.startswith("/storage/"):
            return self.send_file(path.removeprefix("/storage/"))
        call = re.fullmatch(
            f"(?:/api/models)?/{hub.repo}/(revision|tree|resolve)/(\\w+)/?(.*)", path
        )
        if not call:
            return self.answer(401, {"X-Error-Code": "RepoNotFound"})
        if call[1] == "revision":
            return self.answer(200, body=json.dumps({"sha": hub.commit}).encode())
        if call[1] == "tree":
            return self.send_page(int(parse_qs(url.query).get("cursor", [0])[0]))
        if hub.token and self.headers["Authorization"] != f"Bearer {hub.token}":
            return self.answer(401, {"X-Error-Code": "GatedRepo"})
        if is_large(call[3]):
            location = f"{hub.storage}/storage/{url.path.split('/', 5)[5]}"
            return self.answer(302, {"Location": location}, b"Found")
        return self.send_file(call[3])

    def answer(self, status, headers=None, body=b"", cut=None):
        self.send_response(status)
        for name, value in ((headers or {}) | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        with contextlib.suppress(OSError):  # The client may refuse the rest.
            self.wfile.write(body[:cut])

    def send_page(self, first):
        hub = self.server.hub
        entries = [{"type": "directory", "path": "docs"}]
        entries += [describe(*file) for file in hub.files.items()]
        # As a mirror's does, the link names another server.
        link = f'<{hub.storage}/elsewhere?recursive=true&cursor={first + PAGE}>; rel="next"'
        headers = {"Link": link} if first + PAGE < len(entries) else {}
        self.answer(200, headers, json.dumps(entries[first : first + PAGE]).encode())

    def send_file(self, path):
        hub = self.server.hub
        data = hub.served.get(path, hub.files[path])
        cut = hub.cuts.pop(0) if hub.cuts else None
        if hub.ranges and (asked := self.headers["Range"]):
            first = int(re.fullmatch(r"bytes=(\d+)-", asked)[1])
            span = f"bytes {first}-{len(data) - 1}/{len(data)}"
            return self.answer(206, {"Content-Range": span}, data[first:], cut)
        return self.answer(200, body=data, cut=cut)


class MockHub(contextlib.ExitStack):
    """One repository, whose large files come from a second server."""

    def __init__(self, certificate=None):
        super().__init__()
        self.repo, self.commit, self.files = "owner/tiny", "1" * 40, {}
        # What it demands, and what it answers in place of anything else.
        self.token = self.status = None
        # Bytes to send in place of a file's, and after how many the next bodies break off.
        self.served, self.cuts = {}, []
        self.ranges = True
        # How many of the next requests are told to come back in a second.
        self.busy = 0
        self.requests = []
        self.endpoint, self.storage = self._listen(certificate), self._listen(certificate)

    def _listen(self, certificate):
        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        server.hub = self
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        self.callback(server.shutdown)
        return f"http{'s' if certificate else ''}://127.0.0.1:{server.server_port}"

    def downloads(self):
        """The name and the headers of each request for a large file."""
        prefix = "/storage/"
        return [(p.removeprefix(prefix), h) for p, h in self.requests if p.startswith(prefix)]
