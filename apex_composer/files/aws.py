"""An S3 bucket's server, region and credentials, found as the AWS tools find them.

obstore alone reads no profiles, SSO logins or certificate bundles, and does not follow a bucket to its region.
"""

import os
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

from botocore import UNSIGNED, exceptions
from botocore.config import Config
from botocore.session import Session
from obstore.auth.boto3 import Boto3CredentialProvider
from obstore.store import S3Store

from apex_composer.files.retries import READ_SECONDS, RequestFailed

_AMAZON = ".amazonaws.com"
# obstore asks again five minutes before this ends, and botocore's credentials last ten more at least.
_CREDENTIALS_LAST = timedelta(minutes=6)

_signed_with: set[str] = set()  # the settings under which credentials were ever found


def open_bucket(bucket: str, settings: str, client_options: Any, retry_config: Any) -> S3Store:
    """Make a bucket's client. `settings` is a text that changes when the environment's settings do."""
    session = Session()
    try:
        options = _server(bucket, settings) | _credentials(session, settings)
        if bundle := session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE"):
            client_options = client_options | {"root_certificate": Path(bundle).read_bytes()}
    except (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.CredentialRetrievalError,
    ) as error:
        raise RequestFailed(str(error), connected=False) from None
    except exceptions.ClientError as error:
        raise RequestFailed(str(error), error.response["ResponseMetadata"]["HTTPStatusCode"]) from None
    except exceptions.BotoCoreError as error:
        raise RequestFailed(str(error), 400) from None
    # Several other providers lack the request that deletes many objects.
    options["disable_bulk_delete"] = True
    return S3Store(bucket, client_options=client_options, retry_config=retry_config, **options)


def advice(settings: str) -> str:
    if settings not in _signed_with:
        return "The request was anonymous. For a private bucket, give AWS credentials and unset AWS_NO_SIGN_REQUEST."
    return (
        "Check the bucket's name and your AWS credentials. A requester-pays bucket needs "
        "AWS_REQUEST_PAYER=requester, and a public one may need AWS_NO_SIGN_REQUEST=yes."
    )


def _credentials(session: Session, settings: str) -> dict[str, Any]:
    anonymous = os.environ.get("AWS_NO_SIGN_REQUEST", "").lower() in ("yes", "true", "1")
    if not anonymous and session.get_credentials():
        _signed_with.add(settings)
        provider = Boto3CredentialProvider(session, ttl=_CREDENTIALS_LAST)
        keys = provider()  # Inside obstore, an expired login could not be told from an outage.
        if not f"{keys['access_key_id']}{keys['token']}".isprintable():  # obstore would panic.
            raise RequestFailed("the AWS key or token has a line break in it", 400)
        return {"credential_provider": provider}
    if settings in _signed_with:  # A machine's credentials come from a server too, so they are waited for.
        raise RequestFailed("the AWS credentials are gone", connected=False)
    return {"skip_signature": True}


@cache
def _server(bucket: str, settings: str) -> dict[str, Any]:
    client = _anonymous_client(None)
    if _AMAZON in client.meta.endpoint_url:
        try:
            reply = client.head_bucket(Bucket=bucket)["ResponseMetadata"]
        except exceptions.ClientError as refusal:  # Amazon tells where a bucket is even when it refuses.
            reply = refusal.response["ResponseMetadata"]
            if reply["HTTPStatusCode"] >= 500:
                raise
        client = _anonymous_client(reply["HTTPHeaders"].get("x-amz-bucket-region", client.meta.region_name))
    endpoint = client.meta.endpoint_url
    is_virtual = (client.meta.config.s3 or {}).get("addressing_style") == "virtual"
    if is_virtual:
        endpoint = endpoint.replace("://", f"://{bucket}.", 1)
    region = client.meta.region_name.replace("aws-global", "us-east-1")
    return {"aws_endpoint_url_s3": endpoint, "virtual_hosted_style_request": is_virtual, "region": region}


def _anonymous_client(region: str | None) -> Any:
    once = {"total_max_attempts": 1}
    config = Config(signature_version=UNSIGNED, connect_timeout=10, read_timeout=READ_SECONDS, retries=once)
    # `S3_ENDPOINT_URL` is how Composer and streaming are pointed at another server.
    endpoint = os.environ.get("S3_ENDPOINT_URL") or None
    return Session().create_client("s3", region, endpoint_url=endpoint, config=config)
