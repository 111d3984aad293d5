import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import torch
from hypothesis import Phase, settings

os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.register_profile("no-shrinking", settings.get_profile("quick"), phases=[Phase.generate])
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test sees the user's caches, writes in the checkout or reaches a real host."""
    monkeypatch.chdir(tmp_path)
    for name in ["D4RL_DATASET_DIR", "ATARI_DATASET_DIR", "MINARI_DATASETS_PATH"]:
        monkeypatch.setenv(name, str(tmp_path / "cache"))
    for name in ["D4RL_DATASET_URL", "ATARI_DATASET_URL"]:
        monkeypatch.setenv(name, "no-scheme")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    torch.manual_seed(0)


@pytest.fixture
def reference():
    if not os.environ.get("CQL_REFERENCE_DATA"):
        pytest.skip("needs other people's data: set CQL_REFERENCE_DATA")
    return Path(os.environ["CQL_REFERENCE_DATA"])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        asked_from = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.requests.append((self.path, asked_from))
        fault = server.faults.pop(0) if server.faults else None
        if isinstance(fault, int):
            return self.send_error(fault)
        if self.path not in server.files:
            return self.send_error(404)
        start = asked_from if server.ranges else 0
        body = server.files[self.path][start:]
        if start and not body:
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault else body)
        if fault == "stall":
            self.rfile.read()  # until the client hangs up

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    """A file server on loopback that both scripts download from.

    Each request suffers the next of `faults`, which is a status, or a "cut" or "stall" halfway.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {}
        server.requests = []
        server.faults = []
        server.ranges = True  # it heeds Range
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        monkeypatch.setenv("D4RL_DATASET_URL", server.url)
        monkeypatch.setenv("ATARI_DATASET_URL", server.url)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
