import functools
import hashlib
import http.server
import threading

import pooch
import pytest

from bayesatten import InputError, datasets

CONTENT = b"a record"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The one file of the example "tucson", on a server at the loopback address."""
    (tmp_path / "record.sac").write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/record.sac"
        monkeypatch.setattr(datasets, "_FILES", {"tucson/a.sac": (hashlib.sha256(CONTENT).hexdigest(), url)})
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.delenv("BAYESATTEN_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "record.sac"
        server.shutdown()


def test_an_example_is_downloaded_once(served):
    assert (datasets.fetch("tucson") / "a.sac").read_bytes() == CONTENT
    served.unlink()
    assert datasets.fetch("tucson") == served.parent / "cache" / "tucson"


def test_the_users_folder_comes_first(served, monkeypatch):
    own = served.parent / "own" / "tucson"
    own.mkdir(parents=True)
    served.rename(own / "a.sac")
    monkeypatch.setenv("BAYESATTEN_DATA", str(own.parent))
    assert datasets.fetch("tucson") == own


def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(served):
    served.write_bytes(b"another record")
    with pytest.raises(InputError, match="not the expected file"):
        datasets.fetch("tucson")
    served.unlink()
    with pytest.raises(InputError, match=r"http://127.*record.sac\s+as .*cache/tucson/a.sac"):
        datasets.fetch("tucson")
    assert not list(served.parent.glob("cache/tucson/*"))


def test_the_hashes_are_those_of_the_field_data(field):
    assert {file.split("/")[0] for file in datasets._FILES} == set(datasets.credits())
    for file, (sha256, _) in datasets._FILES.items():
        assert pooch.file_hash(field / file) == sha256


def test_the_papers_tables_ship_with_the_package():
    assert all(len(datasets.table(name)) > 2 for name in datasets.table_names())
    assert datasets.table("alaska")["thickness_km"][0] == 0.8
    assert datasets.table("jin-events")["path"][0] == "0509"
    with pytest.raises(InputError, match="there are alaska"):
        datasets.table("../README")
