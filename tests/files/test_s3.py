"""S3's server, region and credentials are those that the AWS tools would use."""

import json
import re
import ssl
import sys
from types import SimpleNamespace

import pytest
from werkzeug.serving import make_ssl_devcert

from apex_composer.errors import Outage, UserError
from apex_composer.files import aws, buckets, storage
from tests.faults.servers import Handler, serving

ASSUMED_ROLE = b"""<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>ROLE</AccessKeyId>
<SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration>
</Credentials></AssumeRoleResult></AssumeRoleResponse>"""


class Echo(Handler):
    """Every object holds the key and the region that its request was signed with. The bucket is in eu-west-3."""

    def do_GET(self):
        key, region = re.search(r"Credential=(\w+)/\d+/([\w-]+)", self.headers["Authorization"]).groups()
        self.reply(200, f"{key} {region}".encode(), {"ETag": '"1"'})

    def do_HEAD(self):
        self.reply(403, headers={"x-amz-bucket-region": "eu-west-3"})

    def do_POST(self):
        self.body()
        self.reply(200, ASSUMED_ROLE)


@pytest.fixture
def home(s3, tmp_path, monkeypatch):
    """No keys in the environment, and the AWS tools' two files, which do not exist yet."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_DEFAULT_REGION", "S3_ENDPOINT_URL"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    with serving(Echo) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        yield SimpleNamespace(credentials=tmp_path / "credentials", config=tmp_path / "config", url=url)


def keys(profile, key):
    return f"[{profile}]\naws_access_key_id = {key}\naws_secret_access_key = test\n"


def signer():
    return storage.read_bytes("s3://bucket/a").decode()


def test_a_rewritten_credentials_file_is_read_within_a_minute_and_a_lost_one_is_waited_for(home, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(buckets, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setenv("APEX_PATIENCE", "0")
    home.credentials.write_text(keys("default", "FIRST"))
    assert signer() == "FIRST us-east-1"
    home.credentials.write_text(keys("default", "SECOND"))
    assert signer() == "FIRST us-east-1"
    now[0] = 60
    assert signer() == "SECOND us-east-1"
    home.credentials.unlink()
    now[0] = 120
    with pytest.raises(Outage, match="credentials are gone"):
        signer()


def test_a_profile_gives_the_keys_the_role_the_program_the_region_and_the_server(home, monkeypatch, tmp_path):
    printed = json.dumps({"Version": 1, "AccessKeyId": "PROGRAM", "SecretAccessKey": "s"})
    (tmp_path / "login.py").write_text(f"print({printed!r})")
    home.credentials.write_text(keys("default", "OTHER") + keys("plain", "PLAIN"))
    profiles = {
        "plain": "",
        "role": "role_arn = arn:aws:iam::123456789012:role/trainer\nsource_profile = plain",
        "program": f"credential_process = {sys.executable} -S {tmp_path / 'login.py'}",
    }
    shared = f"region = ap-south-1\nendpoint_url = {home.url}"
    home.config.write_text("".join(f"[profile {name}]\n{shared}\n{own}\n" for name, own in profiles.items()))
    for name in profiles:
        monkeypatch.setenv("AWS_PROFILE", name)
        assert signer() == f"{name.upper()} ap-south-1"
    monkeypatch.setenv("AWS_PROFILE", "absent")
    with pytest.raises(UserError, match=r"profile \(absent\) could not be found"):
        signer()


def test_the_config_file_names_the_server_and_its_style_of_address(home, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    home.config.write_text(
        "[default]\nendpoint_url = http://localhost:9\ns3 =\n  addressing_style = virtual\n"
    )
    config = aws.open_bucket("bucket", str(home.config), {}, None).config
    assert "http://bucket.localhost:9" in config.values()


def test_a_bucket_at_amazon_is_followed_to_its_region(home, monkeypatch):
    monkeypatch.setattr(aws, "_AMAZON", "127.0.0.1")
    home.credentials.write_text(keys("default", "KEY"))
    assert signer() == "KEY eu-west-3"


def test_a_key_with_a_line_break_is_refused(s3, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "KEY\n")
    with pytest.raises(UserError, match="line break"):
        storage.read_bytes(f"{s3}/a")


def test_a_private_certificate_is_trusted_only_through_the_bundle(home, monkeypatch, tmp_path):
    certificate, key = make_ssl_devcert(str(tmp_path / "tls"), host="localhost")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    home.credentials.write_text(keys("default", "KEY"))
    with serving(Echo, context) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url.replace("http://127.0.0.1", "https://localhost"))
        with pytest.raises(UserError, match="UnknownIssuer"):
            storage.read_bytes("s3://private/a")
        monkeypatch.setenv("AWS_CA_BUNDLE", certificate)
        assert storage.read_bytes("s3://private/a") == b"KEY us-east-1"
