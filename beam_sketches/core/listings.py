"""Listing an object store with a delimiter, which Beam's file systems leave to their clients.

Each function gives the names of the objects that start with ``prefix`` and have no ``delimiter``
after it, and the distinct beginnings of the other names, up to and with the delimiter.
"""

from typing import Any, TypeAlias

Client: TypeAlias = Any
"""Of boto3 or google-cloud-storage, which may not be installed."""


def on_s3(client: Client, bucket: str, prefix: str, delimiter: str) -> tuple[list[str], list[str]]:
    pages = client.get_paginator("list_objects_v2")
    files, groups = [], []
    for page in pages.paginate(Bucket=bucket, Prefix=prefix, Delimiter=delimiter):
        files += [entry["Key"] for entry in page.get("Contents", ())]
        groups += [entry["Prefix"] for entry in page.get("CommonPrefixes", ())]
    return files, groups


def on_gcs(client: Client, bucket: str, prefix: str, delimiter: str) -> tuple[list[str], list[str]]:
    blobs = client.list_blobs(bucket, prefix=prefix, delimiter=delimiter)
    files = [blob.name for blob in blobs]
    return files, list(blobs.prefixes)  # which are known once every page has been read
