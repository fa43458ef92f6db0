"""A bucket's folder that holds a name which obstore cannot list."""

import boto3
import pytest

from apex_composer.errors import UserError
from apex_composer.files import storage


@pytest.mark.parametrize("name", ["in/Icon\r", "in/a//b.txt", "in/../b.txt"])
def test_the_error_names_the_object_and_says_to_rename_it(s3, name):
    boto3.Session().client("s3").put_object(Bucket=s3.removeprefix("s3://"), Key=name, Body=b"x")
    with pytest.raises(UserError, match="Rename or delete that object") as caught:
        storage.list_files(f"{s3}/in")
    assert repr(name) in str(caught.value) and "credentials" not in str(caught.value)
