"""S3-compatible stores through boto3, which supports every AWS profile and role, and works after a fork."""

import base64
import hashlib
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, BinaryIO

import boto3
from boto3.s3.transfer import TransferConfig
from botocore import exceptions
from botocore.config import Config
from urllib3.exceptions import HTTPError

from sirfarm.data.storage.interface import scatter
from sirfarm.data.storage.object_client import PART_BYTES, PARTS_AT_ONCE, Changed, Failure, Page, Rejected

_MAX_COPY_BYTES = 2**30  # in one request
_TRANSIENT_STATUS = (408, 409, 429)
_TRANSIENT_CODES = (
    "RequestTimeout",
    "BadDigest",
    "IncompleteBody",
    "NoSuchUpload",
    "InternalError",
    "SlowDown",
)
_TRANSIENT_ERRORS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.CredentialRetrievalError,
    HTTPError,
    OSError,
)


class S3:
    def __init__(self, bucket: str) -> None:
        session = boto3.Session()
        self._bucket = bucket
        self._client = session.client("s3", config=_config(attempts=1))
        self._parts = session.client("s3", config=_config(attempts=5))  # so that one part fails alone
        self._client.meta.events.register("before-sign.s3.DeleteObjects", _md5_only)

    def head(self, key: str) -> tuple[int, str | None]:
        found = self._client.head_object(Bucket=self._bucket, Key=key)
        return found["ContentLength"], found.get("ETag")

    def get(self, key: str, span: range | None = None, version: str | None = None) -> bytes:
        options = {} if span is None else {"Range": f"bytes={span.start}-{span.stop - 1}"}
        options |= {"IfMatch": version} if version else {}
        return self._client.get_object(Bucket=self._bucket, Key=key, **options)["Body"].read()

    def get_into(self, key: str, start: int, buffers: Sequence[memoryview], version: str | None) -> int:
        span = f"{start}-{start + sum(map(len, buffers)) - 1}"
        if (found := self._get_range(key, span, {"IfMatch": version} if version else {})) is None:
            return 0
        with closing(found["Body"]) as body:
            return scatter(body.read, buffers)

    def end(self, key: str, size: int) -> tuple[bytes, int, str | None]:
        if (found := self._get_range(key, f"-{size}", {})) is None:
            return b"", *self.head(key)
        content = found["Body"].read()
        total = int(found.get("ContentRange", "").rpartition("/")[2] or len(content))
        return content[-size:], total, found.get("ETag")

    def _get_range(self, key: str, span: str, options: dict[str, str]) -> Any:
        """None if the range lies outside the object."""
        try:
            return self._client.get_object(Bucket=self._bucket, Key=key, Range=f"bytes={span}", **options)
        except exceptions.ClientError as error:
            if error.response.get("Error", {}).get("Code") != "InvalidRange":
                raise
        return None

    def put(self, key: str, content: bytes, *, new: bool = False) -> None:
        options = {"IfNoneMatch": "*"} if new else {}
        self._client.put_object(
            Bucket=self._bucket, Key=key, Body=content, ContentMD5=_md5(content), **options
        )

    def upload(self, key: str, file: BinaryIO) -> None:
        config = TransferConfig(PART_BYTES, PARTS_AT_ONCE, PART_BYTES, preferred_transfer_client="classic")
        config.max_in_memory_upload_chunks = PARTS_AT_ONCE
        file.seek(0)
        self._parts.upload_fileobj(file, self._bucket, key, Config=config)

    def copy(self, source: str, target: str, size: int) -> None:
        origin = {"Bucket": self._bucket, "Key": source}
        if size <= _MAX_COPY_BYTES:
            self._client.copy_object(Bucket=self._bucket, Key=target, CopySource=origin)
        else:
            config = TransferConfig(_MAX_COPY_BYTES, PARTS_AT_ONCE, _MAX_COPY_BYTES)
            self._parts.copy(origin, self._bucket, target, Config=config)

    def delete(self, keys: Sequence[str]) -> None:
        if len(keys) == 1:
            self._client.delete_object(Bucket=self._bucket, Key=keys[0])
            return
        objects = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        if errors := self._client.delete_objects(Bucket=self._bucket, Delete=objects).get("Errors"):
            raise exceptions.ClientError({"Error": errors[0]}, "DeleteObjects")

    def page(self, prefix: str, after: str | None) -> Page:
        options = {"ContinuationToken": after} if after else {}
        found = self._client.list_objects_v2(Bucket=self._bucket, Prefix=prefix, **options)
        files = [(entry["Key"], entry["Size"]) for entry in found.get("Contents", ())]
        return Page(files, found.get("NextContinuationToken"))

    def abort_uploads(self, prefix: str, ours: Callable[[str], bool]) -> None:
        pages = self._client.get_paginator("list_multipart_uploads").paginate(
            Bucket=self._bucket, Prefix=prefix
        )
        for upload in [upload for page in pages for upload in page.get("Uploads", ()) if ours(upload["Key"])]:
            self._client.abort_multipart_upload(
                Bucket=self._bucket, Key=upload["Key"], UploadId=upload["UploadId"]
            )

    def classify(self, error: Exception) -> Failure | FileNotFoundError:
        """Only names and codes, since a server's or a library's own messages may quote credentials."""
        if not isinstance(error, exceptions.ClientError):
            return (Failure if isinstance(error, _TRANSIENT_ERRORS) else Rejected)(type(error).__name__)
        code = error.response.get("Error", {}).get("Code")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if code in ("NoSuchKey", "404"):
            return FileNotFoundError()
        transient = status >= 500 or status in _TRANSIENT_STATUS or code in _TRANSIENT_CODES
        kind = Changed if status == 412 else Failure if transient and status != 501 else Rejected
        return kind(f"{code} in answer to {error.operation_name}")


def connect(scheme: str, bucket: str) -> S3:
    return S3(bucket)


def _md5(content: bytes) -> str:
    return base64.b64encode(hashlib.md5(content, usedforsecurity=False).digest()).decode()


def _md5_only(request: Any, **_: Any) -> None:
    """A batch delete needs a checksum. boto3 sends a CRC, and some Ceph and MinIO servers know only MD5."""
    for name in ("x-amz-checksum-crc32", "x-amz-sdk-checksum-algorithm", "Content-MD5"):
        del request.headers[name]
    request.headers["Content-MD5"] = _md5(request.body)


def _config(attempts: int) -> Any:
    return Config(
        retries={"mode": "standard", "total_max_attempts": attempts},
        connect_timeout=10,
        max_pool_connections=64,
        # Every chunk has its own checksum, and some Ceph and MinIO servers reject boto3's.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
