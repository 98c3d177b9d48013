"""Downloads, against a server on loopback. No test is given a real address while online."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pooch.core
import pytest

import spatialpanel as sp
from spatialpanel.datasets import assembly
from spatialpanel.datasets.downloads import Source, cached_table, fetch, sources

CONTENT = b"origin,movers\n" + b"AL,12\n" * 500


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        script = self.server.script
        self.server.requests += 1
        behaviour = script.pop(0) if len(script) > 1 else script[0]
        if behaviour == "absent":
            self.send_error(404)
        elif behaviour != "hang up":
            self.send_response(200)
            if behaviour != "cut off, no length":
                self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            body = {"whole": CONTENT, "altered": CONTENT.replace(b"12", b"13")}
            self.wfile.write(body.get(behaviour, CONTENT[:1500]))

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("SPATIALPANEL_OFFLINE", "1")
    monkeypatch.delenv("SPATIALPANEL_DATA", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.delenv("SPATIALPANEL_OFFLINE")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch.core.time, "sleep", lambda _: None)
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.script, http.requests = ["whole"], 0
        url = f"http://127.0.0.1:{http.server_port}/raw.csv"
        http.source = Source("flows.csv", url, hashlib.sha256(CONTENT).hexdigest(), len(CONTENT))
        monkeypatch.setattr(assembly, "sources", lambda _: [http.source])
        thread = threading.Thread(target=http.serve_forever, args=[0.01])
        thread.start()
        yield http
        http.shutdown()
        thread.join()


def read(files):
    return pd.read_csv(files["flows.csv"])


def files_in(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def test_first_use_downloads_and_later_use_needs_only_the_cache(server, cache, monkeypatch):
    monkeypatch.setitem(assembly.RECIPES, "us_migration", (1, read))
    first = sp.datasets.load_flows("us_migration")
    assert first["movers"].sum() == 6000 and "Census" in first.attrs["citation"]
    assert files_in(cache) == ["flows.csv", "us_migration.v1.csv"]
    (cache / "raw" / "flows.csv").unlink()
    pd.testing.assert_frame_equal(sp.datasets.load_flows("us_migration"), first)
    assert server.requests == 1


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ("cut off", "could not be downloaded"),
        ("cut off, no length", "checksum"),
        ("altered", "checksum"),
        ("absent", "404"),
        ("hang up", "could not be downloaded"),
    ],
)
def test_a_failed_transfer_is_explained_and_leaves_nothing(server, cache, behaviour, cause):
    server.script = [behaviour]
    with pytest.raises(sp.datasets.DownloadError, match=cause) as caught:
        cached_table("flows", 1, [server.source], read)
    assert server.source.url in str(caught.value)
    assert str(cache / "raw" / "flows.csv") in str(caught.value)
    assert files_in(cache) == [] and server.requests == 3


def test_a_transfer_is_retried(server):
    server.script = ["cut off", "altered", "whole"]
    assert fetch(server.source).read_bytes() == CONTENT


def test_a_damaged_download_is_replaced(server):
    fetch(server.source).write_bytes(CONTENT[:-1] + b"?")
    assert fetch(server.source).read_bytes() == CONTENT


def test_offline_makes_no_request(server, monkeypatch):
    monkeypatch.setenv("SPATIALPANEL_OFFLINE", "1")
    with pytest.raises(sp.DataError, match="SPATIALPANEL_OFFLINE"):
        fetch(server.source)
    assert server.requests == 0


def test_the_users_folder_is_used_and_never_written(server, tmp_path, monkeypatch):
    own = tmp_path / "own" / "flows.csv"
    own.parent.mkdir()
    monkeypatch.setenv("SPATIALPANEL_DATA", str(own.parent))
    own.write_bytes(CONTENT)
    assert fetch(server.source) == own
    own.write_bytes(b"<html>")
    with pytest.raises(sp.datasets.DownloadError, match=r"flows\.csv is damaged"):
        fetch(server.source)
    assert own.read_bytes() == b"<html>" and server.requests == 0
    own.unlink()
    assert fetch(server.source).read_bytes() == CONTENT and not own.exists()


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-6], lambda b: b.replace(b"AL,12", b"AL,99", 1), lambda b: b"\xff"]
)
def test_a_damaged_table_is_rebuilt(server, cache, damage):
    good = cached_table("flows", 1, [server.source], read)
    path = cache / "flows.v1.csv"
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    pd.testing.assert_frame_equal(cached_table("flows", 1, [server.source], read), good)
    assert path.read_bytes() == whole


def test_a_new_version_or_source_retires_the_table(server):
    cached_table("flows", 1, [server.source], read)
    assert len(cached_table("flows", 2, [server.source], lambda files: read(files)[:2])) == 2
    assert len(cached_table("flows", 1, [server.source] * 2, lambda files: read(files)[:3])) == 3


def test_a_missing_reader_names_the_extra(server, cache):
    def without_reader(files):
        raise ImportError("rdata")

    with pytest.raises(sp.datasets.DownloadError, match=r"spatialpanel\[files\]"):
        cached_table("flows", 1, [server.source], without_reader)
    assert files_in(cache) == ["flows.csv"]


def test_a_cache_that_cannot_be_written(server, cache, tmp_path, monkeypatch):
    cache.write_text("a file where the folder should be")
    with pytest.raises(sp.datasets.DownloadError, match="SPATIALPANEL_CACHE"):
        fetch(server.source)
    (tmp_path / "flows.csv").write_bytes(CONTENT)
    monkeypatch.setenv("SPATIALPANEL_DATA", str(tmp_path))
    assert len(cached_table("flows", 1, [server.source], read)) == 500


@pytest.mark.parametrize("name", assembly.RECIPES)
def test_offline_each_data_set_names_its_file_and_address(name, cache):
    load = sp.datasets.load_flows if name == "us_migration" else sp.datasets.load
    with pytest.raises(sp.datasets.DownloadError) as caught:
        load(name)
    first = sources(name)[0]
    assert first.file in str(caught.value) and first.url in str(caught.value)
    assert not cache.exists()
