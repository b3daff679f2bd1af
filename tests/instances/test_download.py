import functools
import http.server
import tempfile
import threading

import numpy as np
import pytest

from gcnbench import InputError, cache
from gcnbench.instances import download
from gcnbench.instances.builtin import load_dataset
from support import cli, refusal, save_inputs

NAME = "datasets/citeseer.npz"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback with one file, which stands in for upstream's."""
    served = tmp_path / "upstream" / NAME
    served.parent.mkdir(parents=True)
    served.write_bytes(b"hello\n")
    monkeypatch.setattr(download, "BLOB_IDS", {NAME: "ce013625030ba8dba906f756967f9e9ca394464a"})  # git hash-object
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "upstream")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("GCNBENCH_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        server.shutdown()


def test_a_file_is_fetched_once(mirror, tmp_path):
    cli("fetch", "--data", tmp_path / "data")
    mirror.unlink()
    assert cli("fetch", "--data", tmp_path / "data").out == f"{tmp_path / 'data'}\n"
    assert (tmp_path / "data" / NAME).read_bytes() == b"hello\n"


def test_a_wrong_checksum_leaves_nothing_behind(mirror, tmp_path):
    mirror.write_bytes(b"hell")
    assert "checksum" in refusal("fetch", "--data", tmp_path / "data")
    assert not list((tmp_path / "data" / "datasets").iterdir())


def test_a_users_own_file_is_not_replaced(mirror, tmp_path):
    mirror.write_bytes(b"mine")
    assert "differs from the upstream file" in refusal("fetch", "--data", tmp_path / "upstream")
    assert mirror.read_bytes() == b"mine"


def test_offline_it_says_what_to_put_where(tmp_path):
    line = refusal("fetch", "pubmed", "--data", tmp_path)
    assert "datasets/pubmed.npz, pretrained_weights/pubmed_gcn.pkl" in line and str(tmp_path) in line


def test_a_file_with_the_right_checksum_is_trusted_whatever_its_counts(mirror, tmp_path, monkeypatch, tiny_model):
    save_inputs(tmp_path, tiny_model, labels=np.array([0.0, 2.0, 1.0, 0.0]))
    (tmp_path / "graph.npz").replace(mirror)
    with pytest.raises(InputError, match="but citeseer has"):
        load_dataset("citeseer", tmp_path / "upstream")
    monkeypatch.setitem(download.BLOB_IDS, NAME, download.blob_id(mirror))
    monkeypatch.setattr(cache, "user_cache_path", lambda _: tmp_path / "cache")
    assert load_dataset("citeseer", None).labels.tolist() == [0, 2, 1, 0]


def test_without_a_writable_home_a_private_temporary_folder_is_the_cache(mirror, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "user_cache_path", lambda _: mirror / "under a file")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(cache, "_stand_in", cache._stand_in.__wrapped__)
    folder = download.fetch([NAME])
    assert (folder / NAME).read_bytes() == b"hello\n" and folder.parents[1] == tmp_path
    assert cache.cache_folder("data") == folder
    folder.parent.chmod(0o777)
    assert cache.cache_folder("data") != folder
