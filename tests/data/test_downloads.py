"""A download is known by what its server says of it, and its address's secrets stay with the user."""

import base64
import zlib
from types import SimpleNamespace

import pytest

from apex_composer.data.convert import packing
from apex_composer.data.read.spread import spread_over
from apex_composer.errors import UserError
from apex_composer.files import storage
from tests.data.bench import documents, files_in, jsonl, save
from tests.faults.servers import Handler, serving


@pytest.fixture
def site():
    site = SimpleNamespace(files={}, header="ETag", logins=set())

    class Files(Handler):
        def do_GET(self):
            site.logins.add(self.headers["Authorization"])
            data = site.files.get(self.path.partition("?")[0])
            if data is None:
                return self.reply(403)
            return self.reply(200, data.encode(), {site.header: zlib.crc32(data.encode())})

    with serving(Files) as site.url:
        yield site


@pytest.fixture
def convert(cli, model_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "SHARD_TOKENS", 128)
    options = (
        "--tokenizer",
        model_dir,
        "--seq-len",
        32,
        "--val-tokens",
        0,
        "--workers",
        1,
        "--out",
        tmp_path / "out",
    )
    return lambda *arguments: cli("convert", *arguments, *options)


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("header", ["ETag", "Last-Modified", "X-Nothing-Useful"])
def test_a_changed_download_is_noticed_and_a_new_signature_is_not(site, convert, header, finished):
    first = jsonl(documents(6))
    site.header = header
    site.files = {"/a.jsonl": first, "/b.jsonl": jsonl(["fine", None])}

    def run(signature, *flags):
        return convert(*(f"{site.url}{name}?Expires=1&Signature={signature}" for name in site.files), *flags)

    assert run("a", *["--skip-bad"] * finished).code == 2 * (not finished)
    for changed in (first.replace("0 3 ", "0 9 "), first + jsonl(["more"])):
        site.files["/a.jsonl"] = changed
        result = run("a", "--skip-bad")
        assert result.code == 2 and "a.jsonl" in result.err and "Choose another --out" in result.err
    site.files["/a.jsonl"] = first
    assert run("b", "--skip-bad").code == 0


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("header", ["ETag", "Last-Modified", "X-Only-The-Size-Tells"])
def test_a_file_that_changes_while_its_download_is_cut_is_refused(header, ranges):
    versions = [b"old" * 100, b"new" * (100 + header.startswith("X"))]

    class Changing(Handler):
        def do_GET(self):
            if not self.headers["Range"]:
                self.close_connection = True
                return self.reply(200, versions[0][:150], {header: "1"}, length=300)
            if not ranges:
                return self.reply(200, versions[1], {header: "2"})
            span = f"bytes 150-{len(versions[1]) - 1}/{len(versions[1])}"
            return self.reply(206, versions[1][150:], {header: "2", "Content-Range": span})

    with serving(Changing) as url, pytest.raises(UserError, match="changed while it was being read"):
        storage.read_bytes(f"{url}/a.txt")


def test_an_object_that_is_replaced_by_one_of_its_size_is_not_mixed_with_it(bucket):
    address = f"{bucket}/a.jsonl"
    storage.write_bytes(address, jsonl(["old"] * 100).encode())
    pieces = spread_over(address, 0)
    with storage.open_bytes(address) as file:
        file.seek(500)
        storage.write_bytes(address, jsonl(["new"] * 100).encode())
        with pytest.raises(UserError, match="changed while it was being read"):
            file.read()
    with pytest.raises(UserError, match="changed while it was being read"):
        next(pieces.records())


def test_a_reply_of_unknown_length_is_read_to_its_end():
    class Chunked(Handler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
            self.wfile.write(b"2\r\nab\r\n1\r\nc\r\n0\r\n\r\n")

    with serving(Chunked) as url:
        assert storage.read_bytes(f"{url}/a.txt") == b"abc"


def test_no_secret_of_an_address_is_printed_or_stored(site, convert, tmp_path):
    site.files["/a%20b.jsonl"] = jsonl([*documents(6), None, *documents(6), None]) + "x"
    address = site.url.replace("//", "//me:SECRET/1@") + "/a b.jsonl?code=SECRET2"
    listing = save(tmp_path / "urls", address)
    shown = [convert(address.replace("a b", "absent")), convert(f"@{listing}")]
    stored = list(files_in(tmp_path / "out").values())
    shown += [convert(f"@{listing}", "--skip-bad"), convert(address + "3")]
    stored += files_in(tmp_path / "out").values()
    assert [each.code for each in shown] == [2, 2, 0, 2]
    assert "a b.jsonl?code=***, line 7" in shown[1].err
    assert not any("SECRET" in each.out + each.err for each in shown)
    assert not any(b"SECRET" in each for each in stored)
    assert site.logins == {"Basic " + base64.b64encode(b"me:SECRET/1").decode()}
