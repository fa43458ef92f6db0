"""As much of Google's XML API and of Azure's Blob API as obstore uses, on one loopback server."""

import hashlib
import re
import uuid
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

from tests.faults.servers import Handler, serving

TOKEN = "SECRET-TOKEN"
SIGNATURE = "SECRET-SIGNATURE"
DATE = "Wed, 01 Jan 2020 00:00:00 GMT"


@contextmanager
def cloud_server():
    """Yield the server's `url`, `bucket` and `objects`. It answers with the statuses in `faults` before it works."""
    server = SimpleNamespace(bucket=uuid.uuid4().hex, objects={}, parts={}, faults=[])
    with serving(type("Cloud", (_Cloud,), {"cloud": server})) as server.url:
        yield server


def _etag(data):
    return hashlib.md5(data).hexdigest()


class _Cloud(Handler):
    disable_nagle_algorithm = True

    def answer(self):
        address = urlsplit(self.path)
        bucket, _, key = unquote(address.path)[1:].partition("/")
        self.query = dict(parse_qsl(address.query, keep_blank_values=True))
        self.is_azure = "x-ms-version" in self.headers
        sent = self.body()
        if self.cloud.faults:
            return self.refuse(self.cloud.faults.pop(0), "Fault", "It failed.")
        if self.query.get("sig") != SIGNATURE and self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self.refuse(403, "AuthenticationFailed", "The key is wrong.")
        if bucket != self.cloud.bucket and self.is_azure:
            return self.refuse(404, "ContainerNotFound", "The specified container does not exist.")
        if bucket != self.cloud.bucket:
            return self.refuse(404, "NoSuchBucket", "The specified bucket does not exist.")
        if self.query.get("comp") == "batch":
            return self.delete_in_batch(sent.decode())
        if not key:
            return self.list()
        if self.command in ("PUT", "POST"):
            return self.write(key, sent)
        if key not in self.cloud.objects:
            return self.refuse(404, "NoSuchKey", "There is no such object.")
        if self.command == "DELETE":
            del self.cloud.objects[key]
            return self.reply(204)
        return self.read(self.cloud.objects[key])

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

    def refuse(self, status, code, message):
        """Like the real servers, it quotes the request's secrets."""
        quoted = escape(f"{self.query.get('sig')} {self.headers['Authorization']}")
        page = f"<Error><Code>{code}</Code><Message>{message}</Message><Details>{quoted}</Details></Error>"
        self.reply(status, b"" if self.command == "HEAD" else page.encode())

    def read(self, data):
        headers = {"ETag": f'"{_etag(data)}"', "Last-Modified": DATE}
        if self.command == "HEAD":
            return self.reply(200, b"", headers, len(data))
        if not self.headers["Range"]:
            return self.reply(200, data, headers)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start, stop = int(first), min(len(data), int(last or len(data)) + 1)
        if start >= len(data):
            return self.refuse(416, "InvalidRange", "The range is past the end.")
        return self.reply(
            206, data[start:stop], headers | {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"}
        )

    def write(self, key, sent):
        page = b""
        if "uploads" in self.query:
            page = b"<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>"
        elif part := self.query.get("partNumber") or self.query.get("blockid"):
            self.cloud.parts[key, part] = sent
        elif "uploadId" in self.query or self.query.get("comp") == "blocklist":
            parts = re.findall(r"<(?:PartNumber|Uncommitted)>([^<]+)", sent.decode())
            self.cloud.objects[key] = b"".join(self.cloud.parts[key, part] for part in parts)
            page = b"<CompleteMultipartUploadResult><ETag>whole</ETag></CompleteMultipartUploadResult>"
        else:
            self.cloud.objects[key] = sent
        self.reply(201 if self.is_azure else 200, page, {"ETag": f'"{_etag(sent)}"'})

    def list(self):
        prefix = self.query.get("prefix", "")
        after = self.query.get("start-after") or self.query.get("startFrom", "")
        found = {
            key: data for key, data in sorted(self.cloud.objects.copy().items()) if key.startswith(prefix)
        }
        entries = {}
        for key, data in found.items():
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if slash and "delimiter" in self.query:
                entries[name] = self.folder_entry(escape(f"{prefix}{name}/"))
            elif key > after:
                entries[key] = self.object_entry(escape(key), data)
        listed = "".join(entries.values())
        if self.is_azure:
            return self.reply(
                200, f"<EnumerationResults><Blobs>{listed}</Blobs></EnumerationResults>".encode()
            )
        return self.reply(200, f"<ListBucketResult>{listed}</ListBucketResult>".encode())

    def folder_entry(self, name):
        if self.is_azure:
            return f"<BlobPrefix><Name>{name}</Name></BlobPrefix>"
        return f"<CommonPrefixes><Prefix>{name}</Prefix></CommonPrefixes>"

    def object_entry(self, name, data):
        if self.is_azure:
            return (
                f"<Blob><Name>{name}</Name><Properties><Last-Modified>{DATE}</Last-Modified><Etag>{_etag(data)}</Etag>"
                f"<Content-Length>{len(data)}</Content-Length><Content-Type>a/b</Content-Type></Properties></Blob>"
            )
        return (
            f"<Contents><Key>{name}</Key><LastModified>2020-01-01T00:00:00Z</LastModified>"
            f'<ETag>"{_etag(data)}"</ETag><Size>{len(data)}</Size></Contents>'
        )

    def delete_in_batch(self, sent):
        key = unquote(re.search(r"DELETE /[^/]+/([^? ]+)", sent)[1])
        status = "404 Not Found" if self.cloud.objects.pop(key, None) is None else "202 Accepted"
        head = "Content-Type: application/http\r\nContent-ID: 0"
        page = f"--b\r\n{head}\r\n\r\nHTTP/1.1 {status}\r\nA: b\r\n\r\n--b--\r\n"
        self.reply(202, page.encode(), {"Content-Type": "multipart/mixed; boundary=b"})
