"""The S3 client is reused, but not for so long that its credentials go stale."""

import time

from apex_composer.files import s3 as s3_client


def test_a_rewritten_credentials_file_is_read_within_a_minute(tmp_path, s3, monkeypatch):
    def key_in_use():
        return s3_client._client().generate_presigned_url("list_buckets")

    credentials, now = tmp_path / "credentials", [0.0]
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(credentials))
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    credentials.write_text("[default]\naws_access_key_id = FIRST\naws_secret_access_key = test\n")
    assert "FIRST" in key_in_use()
    credentials.write_text(credentials.read_text().replace("FIRST", "SECOND"))
    assert "FIRST" in key_in_use()
    now[0] = 60
    assert "SECOND" in key_in_use()
