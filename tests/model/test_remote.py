"""Models at a URL or on the Hugging Face hub, from a server on this machine."""

import hashlib
import io
import os
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest

import tremora
from tremora.cli import main
from tremora.model import remote
from tremora.model.storage import model_digest

FIXTURES = Path(__file__).parents[1] / "fixtures/models"
FILES = {path.name: path.read_bytes() for path in (FIXTURES / "format-1/psd_tree").iterdir()}
COMMIT = "a" * 40


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.asked.append(self.path)
        body = self.server.files.get(self.path.partition("?")[0], 404)
        status, body = (body, b"") if isinstance(body, int) else (200, body)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", f'"{hashlib.sha256(body).hexdigest()}"')
        self.send_header("X-Repo-Commit", COMMIT)
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD()[: self.server.most])

    def log_message(self, *_):
        pass


def loopback_only(host, *arguments, resolve=socket.getaddrinfo, **options):
    if host != "127.0.0.1":
        pytest.fail(f"A request was about to go to {host}")
    return resolve(host, *arguments, **options)


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.most = {}, [], None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("HF_ENDPOINT", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr("time.sleep", lambda _: None)
        monkeypatch.chdir(tmp_path)
        yield server
        server.shutdown()


def zipped(files=FILES, inside="volcano/", **more):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in ({inside + name: content for name, content in files.items()} | more).items():
            archive.writestr(name, content)
    return buffer.getvalue()


def publish(server, files=FILES):
    for revision in ("main", "v1", COMMIT):
        server.files |= {f"/mvo/volcano/resolve/{revision}/{name}": body for name, body in files.items()}


@pytest.fixture(scope="module")
def expected():
    return model_digest(tremora.load(FIXTURES / "format-1/psd_tree"))


@pytest.mark.parametrize("inside", ["", "a/volcano/"])
def test_a_zipped_model_is_downloaded_once_and_again_if_its_copy_is_damaged(
    inside, server, expected, tmp_path
):
    body = server.files["/m.zip"] = zipped(inside=inside)
    url = f"{server.url}/m.zip#sha256={hashlib.sha256(body).hexdigest()}"
    assert [model_digest(tremora.load(url)) for _ in range(2)] == [expected] * 2
    assert len(server.asked) == 1
    os.truncate(*(tmp_path / "cache").rglob("weights.safetensors"), 100)
    assert model_digest(tremora.load(url)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hf://mvo/volcano", "hf://mvo/volcano@v1", "mvo/volcano"])
def test_a_repository_is_downloaded_once_and_again_if_its_copy_is_damaged(name, server, expected, tmp_path):
    publish(server)
    assert model_digest(tremora.load(name)) == expected
    server.asked.clear()
    assert model_digest(tremora.load(name)) == expected and not server.asked
    os.truncate(*(tmp_path / "hub").rglob("snapshots/*/weights.safetensors"), 100)
    assert model_digest(tremora.load(name)) == expected


def test_a_command_takes_an_address_as_its_model(server, tmp_path):
    server.files["/m.zip"] = zipped()
    assert (
        main(["predict", f"{server.url}/m.zip?download=1", str(FIXTURES / "catalog.csv"), "-o", "p.csv"]) == 0
    )
    known = pd.read_csv(FIXTURES / "format-1/psd_tree/expected.csv")
    assert pd.read_csv("p.csv")["predicted"].tolist() == known["predicted"].tolist()


def test_a_mistyped_local_path_asks_no_server(server, tmp_path):
    (tmp_path / "models").mkdir()
    with pytest.raises(tremora.TremoraError, match="does not exist"):
        tremora.load("models/volcano")
    assert not server.asked


TAMPERED = FILES | {"weights.safetensors": FILES["weights.safetensors"][:-1] + b"x"}


@pytest.mark.parametrize(
    ("body", "suffix", "message"),
    [
        (404, "?token=secret", r"HTTP 404\). Check the address"),
        (503, "", "Try again later"),
        (b"<html>Sign in</html>", "", "not a whole, plain zip archive"),
        (zipped(), "#sha256=" + "0" * 64, "not the one that was given"),
        (zipped(), "#md5=0", "only be sha256="),
        (zipped(TAMPERED), "", r"m.zip: weights.safetensors cannot be used"),
        (zipped({"notes.txt": b""}), "", "holds 0 models"),
        (zipped(**{"../../escaped": b""}), "", "points outside its folder"),
        (zipped(**{"..\\escaped": b""}), "", "points outside its folder"),
        (zipped(**{"/escaped": b""}), "", "points outside its folder"),
        (zipped(**{"zeros": bytes(2 << 20)}), "", "too large"),
        (bytes(2 << 20), "", "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_gets_one_message_and_leaves_nothing(
    body, suffix, message, server, tmp_path, monkeypatch
):
    monkeypatch.setattr(remote, "LARGEST", 1 << 20)
    server.files["/m.zip"] = body
    with pytest.raises(tremora.TremoraError, match=message) as raised:
        tremora.load(f"{server.url}/m.zip{suffix}")
    assert "secret" not in str(raised.value)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_download_that_breaks_off_is_not_kept(server, expected):
    server.files["/m.zip"], server.most = zipped(), 1000
    with pytest.raises(tremora.TremoraError, match="broke off after 1,000"):
        tremora.load(f"{server.url}/m.zip")
    server.most = None
    assert model_digest(tremora.load(f"{server.url}/m.zip")) == expected


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (dict.fromkeys(FILES, 403), r"refused access \(HTTP 403\)"),
        (dict.fromkeys(FILES, 503), r"busy or down \(HTTP 503\)"),
        ({}, "no such repository"),
        (TAMPERED, "weights.safetensors cannot be used"),
        (FILES | {"weights.safetensors": bytes(2 << 20)}, "too large"),
    ],
)
def test_the_hubs_faults_are_told_apart(files, message, server, monkeypatch):
    monkeypatch.setattr(remote, "LARGEST", 1 << 20)
    publish(server, files)
    with pytest.raises(tremora.TremoraError, match=message):
        tremora.load("hf://mvo/volcano")


@pytest.mark.parametrize("name", ["hf://mvo/volcano", "{}/m.zip"])
def test_no_connection_is_told_from_a_refusal(name, server):
    server.shutdown()
    server.server_close()
    with pytest.raises(tremora.TremoraError, match=r"cannot be reached|refused\)"):
        tremora.load(name.format(server.url))
