import pytest

from apex_composer.cli.reporting import reported
from apex_composer.errors import Outage, RunFailed, UserError, redacted


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (
            "https://h/a.gz?X-Amz-Signature=S&e=1, line 3: x",
            "https://h/a.gz?X-Amz-Signature=***&e=***, line 3: x",
        ),
        ("http://h/a b.txt?d=x; y=z&sig=S%3D: gone.", "http://h/a b.txt?d=***; y=z&sig=***: gone."),
        ("HTTPS://h/get?file=design.jsonl&S", "HTTPS://h/get?file=design.jsonl&***"),
        ('{"uri": "https://h/?token=S"}', '{"uri": "https://h/?token=***"}'),
        ("https://me:S@S@h:80/a and https://S@h/b", "https://***@h:80/a and https://***@h/b"),
        ("s3://KEY:S/S+S@bucket/a", "s3://***@bucket/a"),
        ("postgresql://me:S@db/runs", "postgresql://***@db/runs"),
    ],
)
def test_the_secrets_of_an_address_are_hidden(text, shown):
    assert redacted(text) == redacted(shown) == shown
    assert {str(kind(text)) for kind in (UserError, RunFailed, Outage)} == {shown}


@pytest.mark.parametrize(
    "text", ["s3://b/part-?.jsonl", "http://h:80/me@x/a.txt", "Is https://h/a there?", "a?b=c"]
)
def test_text_without_secrets_is_kept(text):
    assert redacted(text) == text


def test_a_full_disk_gets_one_message_whoever_meets_it(capsys):
    with pytest.raises(SystemExit, match="1"), reported(), open("/dev/full", "w") as file:  # noqa: PTH123
        file.write("text")
    assert capsys.readouterr().err == (
        "error: Cannot write a file: No space left on device. Make room, and run the same command.\n"
    )
    with pytest.raises(KeyError), reported():
        raise KeyError("a bug")
