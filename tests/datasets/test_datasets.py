import contextlib
import functools
import gzip
import http.server
import io
import os
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import spdesampler as spde
from spdesampler import datasets
from spdesampler.datasets import download, spe10_data
from spdesampler.mesh.readers.cornerpoint import read_cornerpoint

# Four cells a layer keep these files small; the real file has its own test.
VALUES = np.arange(1, 3 * 85 * 4 + 1) * 1e-8
TEXT = "".join("".join(f"{v:13.6g}\t" for v in row) + "\r\n" for row in VALUES.reshape(-1, 6))


def zipped(text, name="model/spe_perm.dat"):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("spe_phi.dat", "0.2")
        archive.writestr(name, text)
    return data.getvalue()


FILES = {
    "spe_perm.dat": TEXT.encode(),
    "spe_perm.dat.gz": gzip.compress(TEXT.encode()),
    "por_perm_case2a.zip": zipped(TEXT),
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(spe10_data, "LAYER_CELLS", 4)
    monkeypatch.setattr(spe10_data, "_COUNT", len(VALUES))
    monkeypatch.setenv("SPDESAMPLER_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def source(tmp_path, cache):
    (tmp_path / "spe_perm.dat").write_bytes(TEXT.encode())
    return tmp_path / "spe_perm.dat"


@pytest.fixture
def server(monkeypatch):
    pages = {
        "/good": FILES["por_perm_case2a.zip"],
        "/cut": FILES["por_perm_case2a.zip"],
        "/page": b"<html>Please log in</html>",
        "/other": zipped(TEXT, "other.dat"),
    }

    visits, over = [], threading.Event()
    monkeypatch.setattr(download, "_PAUSE", 0)

    class Handler(http.server.BaseHTTPRequestHandler):
        def misbehave(self, fault):
            if fault == "busy":
                self.send_error(503)
            elif fault == "silent":
                over.wait(30)
            elif fault != "reset":
                self.send_response(200)
                self.end_headers()
                self.wfile.write(pages["/good"][:500])
                with contextlib.suppress(OSError):
                    while fault == "drip" and not over.wait(0.02):
                        self.wfile.write(b" ")

        def do_GET(self):
            # "/busy/2" fails twice in that way, and then works.
            fault, _, times = self.path[1:].partition("/")
            visits.append(self.path)
            if times:
                if visits.count(self.path) <= int(times):
                    return self.misbehave(fault)
                self.path = "/good"
            if self.path not in pages:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(pages[self.path])))
            self.end_headers()
            self.wfile.write(pages[self.path][: 500 if self.path == "/cut" else None])

    monkeypatch.setenv("no_proxy", "*")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        over.set()
        httpd.shutdown()


@pytest.mark.parametrize("name", FILES)
def test_every_container_gives_the_same_layers(tmp_path, cache, monkeypatch, name):
    (tmp_path / name).write_bytes(FILES[name])
    np.testing.assert_allclose(datasets.spe10(2, tmp_path / name), VALUES[4:8])
    monkeypatch.setenv("SPDESAMPLER_SPE10", str(tmp_path))
    np.testing.assert_allclose(datasets.spe10(None), VALUES.reshape(3, -1).T)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("end", [0, 400, -7])
def test_truncated_file_is_an_error(tmp_path, cache, name, end):
    (tmp_path / name).write_bytes(FILES[name][:end])
    with pytest.raises(spde.InputError, match="truncated"):
        datasets.spe10(1, tmp_path / name)


def test_only_absent_data_counts_as_missing(tmp_path, cache):
    with pytest.raises(datasets.MissingDataError, match="spdesampler fetch spe10"):
        datasets.spe10()
    with pytest.raises(spde.InputError, match="no such file") as caught:
        datasets.spe10(path=tmp_path / "typo.dat")
    assert not isinstance(caught.value, datasets.MissingDataError)


@pytest.mark.parametrize("layer", [0, 86, 1.5])
@pytest.mark.parametrize("function", [datasets.spe10, datasets.spe10_stand_in])
def test_unknown_layer_is_refused(function, layer):
    with pytest.raises(spde.InputError, match="layer"):
        function(layer)


def test_many_readers_at_once_parse_once(source, monkeypatch):
    calls, parse = [], spe10_data._parse
    monkeypatch.setattr(spe10_data, "_parse", lambda path: calls.append(path) or parse(path))
    with ThreadPoolExecutor(32) as pool:
        layers = list(pool.map(functools.partial(datasets.spe10, path=source), range(1, 86)))
    np.testing.assert_allclose(np.ravel(layers), VALUES[:340])
    assert len(calls) == 1


def test_cache_is_never_stale_damaged_or_required(source, cache, monkeypatch):
    datasets.spe10(1, source)
    (stored,) = cache.glob("*.npy")
    stored.write_bytes(stored.read_bytes()[:200])
    assert datasets.spe10(1, source)[0] == 1e-8
    source.write_text(TEXT.replace("1e-08", "5", 1))
    assert datasets.spe10(1, source)[0] == 5
    monkeypatch.setenv("SPDESAMPLER_CACHE", str(source / "cannot be made"))
    assert datasets.spe10(1, source)[0] == 5


def test_fetched_data_is_found_and_survives_failed_downloads(cache, server):
    path = datasets.fetch("spe10", server + "/good")
    assert datasets.fetch("spe10", server + "/gone") == path
    for page, cause in {
        "/gone": "Not Found",
        "/cut": "closed after 500",
        "/page": "/page, line 1",
        "/other": "does not hold",
    }.items():
        with pytest.raises(spde.InputError, match=cause):
            datasets.fetch("spe10", server + page, overwrite=True)
    np.testing.assert_allclose(datasets.spe10(85), VALUES[336:340])
    assert not list(cache.glob("*.part"))


@pytest.mark.parametrize(
    "fault, cause",
    [
        ("busy", "503"),
        ("reset", "closed"),
        ("short", "closed after 500"),
        ("silent", "timed out"),
        ("drip", "timed out"),
    ],
)
def test_a_passing_fault_is_tried_again_and_leaves_nothing(cache, server, fault, cause):
    timeout = 0.1 if cause == "timed out" else 30
    with pytest.raises(spde.InputError, match=f"in 2 attempts: .*{cause}"):
        datasets.fetch("spe10", f"{server}/{fault}/3", timeout=timeout, retries=1)
    assert os.listdir(cache) == []
    datasets.fetch("spe10", f"{server}/{fault}/3", timeout=timeout, retries=20)
    np.testing.assert_allclose(datasets.spe10(85), VALUES[336:340])


def test_a_lasting_fault_is_not_tried_again_and_old_drafts_go(cache, server):
    cache.mkdir()
    (cache / ".spe10.download.0.part").touch()
    os.utime(cache / ".spe10.download.0.part", (0, 0))
    with pytest.raises(spde.InputError, match="/gone: 404"):
        datasets.fetch("spe10", server + "/gone")
    assert os.listdir(cache) == []


def test_real_data_matches_a_plain_reading(shared):
    path = shared / "spe10/spe_perm.dat.gz"
    expected = np.loadtxt(path).reshape(3, -1)
    np.testing.assert_array_equal(datasets.spe10(None, path), expected.T)
    np.testing.assert_array_equal(datasets.spe10(36, path), expected[0].reshape(85, -1)[35])


@pytest.mark.parametrize("layer", [1, 85])
def test_stand_in_repeats_and_has_a_high_contrast(layer):
    k = datasets.spe10_stand_in(layer)
    np.testing.assert_array_equal(k, datasets.spe10_stand_in(layer))
    assert k.shape == (13200,)
    assert k.max() > 1e4 * k.min() > 0
    image = np.log(k).reshape(220, 60)
    assert np.corrcoef(image[1:].ravel(), image[:-1].ravel())[0, 1] > 0.8


def test_folded_reservoir_has_the_size_of_saigup(tmp_path):
    grid = read_cornerpoint(datasets.folded_reservoir(tmp_path / "folded.grdecl"))
    assert (len(grid.cells), len(grid.seams.cells)) == (78_720, 0)
    np.testing.assert_allclose(np.ptp(grid.vertices, axis=0), [3000, 9000, 930], rtol=0.02)
    with pytest.raises(spde.InputError, match="exists already"):
        datasets.folded_reservoir(tmp_path / "folded.grdecl", (2, 2, 2))
