"""The few S3 requests that an archive needs, with boto3's errors turned into `OSError`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import TypeVar

from abcdist.archive.outages import Outages, Unavailable
from abcdist.errors import InputError, optional

CONNECTIONS = 8  # a population's 30 or so objects then take four round trips

_CONDITION_FAILED = ("PreconditionFailed", "NoSuchKey")
_TRY_AGAIN = (408, 409, 429, 500, 502, 503, 504)  # 409: another request on that key was in flight

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Found:
    content: bytes
    version: str  # the ETag
    age: float  # seconds since it was put, by the server's clock, which shows whole seconds


class Objects:
    """The objects under one ``s3://BUCKET/PREFIX``."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._bucket, _, prefix = location.removeprefix("s3://").partition("/")
        self._prefix = prefix.strip("/") + "/"
        if not re.fullmatch(r"[\w.-]+", self._bucket) or self._prefix == "/":
            raise InputError(
                f"{location} needs a bucket and a name in it, as in s3://my-bucket/run.zarr."
            )
        boto3 = optional("boto3", extra="s3", purpose="An archive on S3")
        from botocore import config, exceptions

        self._refusal, self._failure = exceptions.ClientError, exceptions.BotoCoreError
        self._broken = (
            *(exceptions.ConnectionError, exceptions.HTTPClientError),
            *(exceptions.IncompleteReadError, exceptions.CredentialRetrievalError),
        )
        self.outages, self._has_answered = Outages(location), False
        # Some servers refuse the checksums that boto3 adds since 1.36. Our groups have their own.
        checksums = {
            option: os.environ.get(f"AWS_{option.upper()}", "when_required")
            for option in ("request_checksum_calculation", "response_checksum_validation")
        }
        settings = config.Config(
            **checksums,
            # Below boto3's 60 s each, so that a dead endpoint is retried or reported sooner.
            connect_timeout=10,
            read_timeout=30,
            retries={"mode": "standard"},
            max_pool_connections=CONNECTIONS + 1,  # and one for the lease
        )
        try:
            self._client = boto3.session.Session().client("s3", config=settings)
        except (self._failure, ValueError) as error:
            raise InputError(f"The S3 settings for {location} are wrong: {error}.") from error

    def get(self, key: str) -> Found | None:
        def request() -> Found:
            answer = self._client.get_object(Bucket=self._bucket, Key=self._prefix + key)
            # Behind a proxy there may be two dates, joined by a comma.
            date = answer["ResponseMetadata"]["HTTPHeaders"]["date"].partition("GMT")[0] + "GMT"
            age = parsedate_to_datetime(date) - answer["LastModified"]
            return Found(answer["Body"].read(), answer["ETag"], age.total_seconds())

        return self._made(request, "NoSuchKey")

    def put(self, key: str, content: bytes, *, replacing: str | None) -> str | None:
        """The new version, or None if the key was not at version ``replacing`` (None: absent)."""
        condition = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        place = {"Bucket": self._bucket, "Key": self._prefix + key}
        return self._made(
            lambda: self._client.put_object(**place, Body=content, **condition)["ETag"],
            *_CONDITION_FAILED,
        )

    def delete(self, key: str) -> None:
        self._made(lambda: self._client.delete_object(Bucket=self._bucket, Key=self._prefix + key))

    def names(self, path: str, *, deep: bool) -> list[str]:
        """What is under ``path``, relative to it: every key, or only the first level."""
        prefix = self._prefix + (f"{path}/" if path else "")
        levels = {} if deep else {"Delimiter": "/"}

        def request() -> list[str]:
            keys, lister = [], self._client.get_paginator("list_objects_v2")
            for page in lister.paginate(Bucket=self._bucket, Prefix=prefix, **levels):
                keys += [entry["Key"] for entry in page.get("Contents", ())]
                keys += [entry["Prefix"][:-1] for entry in page.get("CommonPrefixes", ())]
            return keys

        found = self._made(request) or ()
        return [key.removeprefix(prefix) for key in found if not key.endswith("/")]

    def _made(self, request: Callable[[], Answer], *expected: str) -> Answer | None:
        """The request's answer, or None for an ``expected`` error code."""
        return self.outages.outlast(lambda: self._attempt(request, expected))

    def _attempt(self, request: Callable[[], Answer], expected: tuple[str, ...]) -> Answer | None:
        try:
            answer = request()
        except self._refusal as error:
            self._has_answered = True
            details = error.response.get("Error", {})
            if (code := details.get("Code")) in expected:
                return None
            if code == "NoSuchBucket":
                raise InputError(
                    f"{self.location} is in a bucket that does not exist. Create {self._bucket!r} "
                    "first, or check AWS_ENDPOINT_URL."
                ) from error
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            kind = Unavailable if status in _TRY_AGAIN or code == "RequestTimeout" else OSError
            message = str(details.get("Message", "")).rstrip(".")
            raise kind(f"the storage answered {code} ({message})") from error
        except self._failure as error:
            # An endpoint that has never answered is more likely misspelt than away.
            if self._has_answered and isinstance(error, self._broken):
                raise Unavailable(str(error).rstrip(".")) from error
            raise OSError(
                f"{error} (the storage is chosen by AWS_ENDPOINT_URL, and the keys by "
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE)"
            ) from error
        self._has_answered = True
        return answer
