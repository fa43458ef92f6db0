"""From what the user typed to documents: folders, patterns, lists, HTTP, S3 and hub data sets."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3
import pytest
from streaming import MDSWriter

from apex_composer.data.read.documents import Document, ReadOptions, read_documents
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.read.selection import HIDDEN, NOT_DATA, UNKNOWN
from apex_composer.errors import Outage, UserError
from apex_composer.files import storage
from tests.data.bench import documents, files_in, jsonl, parquet, save, shards_of, upload
from tests.data.messy import zipped

TEXTS = documents(30)


def read(*arguments, **options):
    sources = find_inputs(arguments, **options).sources
    found = (each for source in sources for each in read_documents(source, ReadOptions()))
    return [each.text if isinstance(each, Document) else each for each in found]


@pytest.fixture
def corpus(tmp_path):
    folder = tmp_path / "my corpus"
    save(folder / "b" / "é.TXT", "two")
    save(folder / "a.jsonl", jsonl(["one"]))
    save(folder / "c.parquet", parquet(["three"]))
    for litter in (".DS_Store", "._a.jsonl", "Thumbs.db", "__MACOSX/a.txt", ".git/HEAD.txt", "a.jsonl~"):
        save(folder / litter, b"\0\0\0\1")
    save(folder / "README.md", "About this corpus")
    save(folder / "cover.png", b"\x89PNG\0")
    return folder


def test_a_folder_gives_its_data_in_order_and_reports_the_rest(corpus):
    (corpus / "b" / "loop").symlink_to(corpus)
    assert read(corpus) == ["one", "two", "three"]
    hidden = [".DS_Store", "._a.jsonl", ".git", "Thumbs.db", "__MACOSX", "a.jsonl~"]
    reasons = {"README.md": NOT_DATA, "cover.png": UNKNOWN, **dict.fromkeys(hidden, HIDDEN)}
    assert dict(find_inputs([corpus]).left_out) == {str(corpus / name): reasons[name] for name in reasons}


def test_a_bucket_reads_like_the_same_folder_on_disk(corpus, bucket):
    for name, data in files_in(corpus).items():
        storage.write_bytes(f"{bucket}/raw/{name}", data)
    storage.write_bytes(f"{bucket}/raw-old/a[1].txt", b"four")
    assert read(f"{bucket}/raw") == ["one", "two", "three"]
    assert read(f"{bucket}/raw/*.parquet", f"{bucket}/raw/a.jsonl") == ["three", "one"]
    assert read(f"{bucket}/raw-old/a[1].txt") == read(f"{bucket}/raw-*") == ["four"]
    with pytest.raises(UserError, match="no such object"):
        read(f"{bucket}/ra")
    with pytest.raises(UserError, match=r"specified (bucket|container) does not exist"):
        read(f"{bucket}-absent/raw")


def test_an_object_has_its_etag_for_a_stamp_and_a_folders_marker_is_no_file(tmp_path, s3):
    save(tmp_path / "set.jsonl" / "a.jsonl", jsonl(["one"]))
    save(tmp_path / "empty.txt", "")
    upload(tmp_path, f"{s3}/raw")
    client = boto3.Session().client("s3")
    for marker in ("raw/", "raw/set.jsonl/", "raw/vacant.jsonl/"):
        client.put_object(Bucket=s3[5:], Key=marker)
    keys = ("raw/empty.txt", "raw/set.jsonl/a.jsonl")
    expected = [(f"{s3}/{key}", client.head_object(Bucket=s3[5:], Key=key)["ETag"]) for key in keys]
    for arguments in ([f"{s3}/raw"], [f"{s3}/{key}" for key in keys]):
        assert [(each.file.location, each.file.stamp) for each in find_inputs(arguments).sources] == expected


def test_a_file_named_twice_is_read_once(corpus):
    assert read(f"{corpus}/**/*.TXT", corpus / "b") == ["two"]


def test_a_list_names_files_relative_to_itself(corpus):
    listing = save(corpus / "list", "\ufeff# the two\r\nc.parquet\r\n\r\nb/é.TXT\r\n")
    assert read(f"@{listing}") == ["three", "two"]


def test_a_prefix_names_the_domain_unless_it_is_part_of_the_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "lang=de" / "a[1].txt", "x")
    assert [each.domain for each in find_inputs(["lang=de/a[1].txt", "web=lang=de"]).sources] == [
        "text",
        "web",
    ]


def test_other_extensions_are_read_when_a_format_is_given(tmp_path):
    save(tmp_path / "a.rexx", "pass")
    with pytest.raises(UserError, match="--format text"):
        read(tmp_path)
    assert read(tmp_path, format="text") == ["pass"]


def test_shards_kept_beside_their_text_are_not_input(tmp_path, model_dir):
    shards_of(tmp_path / "shards", model_dir, text=TEXTS)
    assert read(tmp_path) == TEXTS


@pytest.mark.parametrize("name", ["absent.txt", "absent/*.txt", "@absent.txt", "~absent/a.txt"])
def test_a_missing_input_is_named(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=r"absent.*no such file"):
        read(name)


def test_mds_shards_of_raw_text_are_an_input(tmp_path):
    with MDSWriter(out=str(tmp_path), columns={"text": "str"}, compression="zstd", size_limit=2048) as writer:
        for text in TEXTS:
            writer.write({"text": text})
    assert read(tmp_path) == TEXTS


def test_hub_data_sets_are_streamed_by_split(tmp_path, monkeypatch):
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    save(tmp_path / "set" / "train.jsonl", jsonl(TEXTS))
    save(tmp_path / "set" / "test.jsonl", jsonl(["unseen"]))
    assert read(f"hf:{tmp_path}/set") == TEXTS
    assert read(f"hf:{tmp_path}/set::test") == ["unseen"]
    assert "hf:NAME[:CONFIG[:SPLIT]]" in read(f"hf:{tmp_path}/set::dev")[0].message


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            data = served.files.get(self.path.partition("?")[0])
            if data is None:
                return self.send_error(404)
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if served.ranges else 0
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(data) - start))
            self.end_headers()
            self.wfile.write(data[start:][: served.cuts.pop() if served.cuts else None])

        def log_message(self, *_):
            pass

    served = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    served.files = {"/a%20b.jsonl.gz": gzip.compress(jsonl(TEXTS).encode()), "/c.parquet": parquet(["last"])}
    served.ranges, served.cuts, served.url = True, [], f"http://127.0.0.1:{served.server_port}"
    threading.Thread(target=served.serve_forever, args=[0.01], daemon=True).start()
    yield served
    served.shutdown()
    served.server_close()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_list_of_urls_is_read_through_dropped_connections(tmp_path, server, ranges):
    server.ranges, server.cuts = ranges, [500, 100]
    listing = save(tmp_path / "urls.txt", f"{server.url}/a b.jsonl.gz?key=1\n{server.url}/c.parquet\n")
    assert read(f"@{listing}") == [*TEXTS, "last"]


def test_a_download_that_keeps_failing_is_an_outage_and_not_a_short_file(server, monkeypatch):
    monkeypatch.setenv("APEX_PATIENCE", "0.2")
    server.files["/a.txt"], server.cuts = b"0123456789", [0] * 20 + [5]
    with pytest.raises(Outage, match="stopped at byte 5 of 10"):
        read(f"{server.url}/a.txt")
    assert "no such file" in read(f"{server.url}/absent.txt")[0].message


def test_a_query_tells_addresses_apart_unless_it_is_a_signature(server):
    def stamps(*queries):
        return {find_inputs([f"{server.url}/get?{each}"]).sources[0].file.stamp for each in queries}

    assert len(stamps("id=1", "id=2", "file=design", "file=signals", "id=3&token=a", "id=4&token=a")) == 6
    assert len(stamps("sv=1&se=2&sp=r&sig=a", "sv=1&se=3&sp=r&sig=b")) == 1
    assert len(stamps("X-Amz-Date=1&X-Amz-Signature=a", "X-Amz-Date=2&X-Amz-Signature=b")) == 1


def test_an_archive_is_read_from_the_web_and_from_a_bucket(tmp_path, server, s3):
    server.files["/a.zip"] = zipped({"a.txt": "One.", "b.html": "<p>Two."})
    server.ranges = False
    save(tmp_path / "a.zip", server.files["/a.zip"])
    assert read(f"{server.url}/a.zip?key=1") == read(upload(tmp_path, f"{s3}/set")) == ["One.", "Two."]
