import pytest


@pytest.fixture
def merge(cli, tmp_path):
    """Run `merge`, which must succeed, and return its folder."""

    def call(*arguments, out="out"):
        result = cli("merge", *arguments, "--out", tmp_path / out)
        assert result.code == 0, result.err
        return tmp_path / out

    return call


@pytest.fixture
def refusal(cli, tmp_path):
    """Run `merge`, which must refuse and leave nothing behind, and return its message."""

    def call(*arguments):
        before = set(tmp_path.iterdir())
        result = cli("merge", *arguments, "--out", tmp_path / "refused")
        assert result.code == 2 and set(tmp_path.iterdir()) == before
        return result.err

    return call
