"""Resolving a path or URL to a store. URLs that contain credentials are rejected."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from sirfarm.data.storage.interface import Storage
from sirfarm.data.storage.local_disk import Disk
from sirfarm.data.storage.object_client import SCHEMES
from sirfarm.data.storage.object_store import Bucket
from sirfarm.errors import InputError

if TYPE_CHECKING:
    from sirfarm.recipe.recipe import Recipe

Location = str | os.PathLike[str] | Storage

_URL = re.compile(r"([a-zA-Z][\w+.-]*)://([^/]*)(.*)", re.DOTALL)
# A password in any URL, a signed one, or a query or a user in a store's. A Path merges slashes.
_SECRET = re.compile(
    r"://[^\s/:@\"']*:(?!\d+/)[^\s@\"']*@|\b(?:s3a?|gc?s|az|abfss?):/(?:/?[^\s/\"']*@|[^\s\"']*\?)"
    r"|://[^\s\"']*[?&](?:sig|token|x-amz-\w+|x-goog-\w+|signature)=",
    re.IGNORECASE,
)
_ADVICE = "Take it out, and give credentials in the environment or a profile."


def storage_at(location: Location) -> Storage:
    """A path is made absolute, so that workers in other folders find the same store."""
    if isinstance(location, Storage):
        return location
    text = os.fspath(location)
    if _SECRET.search(text):
        raise InputError(f"The store's URL has a user, a password or a query in it. {_ADVICE}")
    if url := _URL.fullmatch(text):
        scheme, host, path = url[1].lower(), url[2], url[3]
        if scheme != "file" or host not in ("", "localhost"):
            return _bucket(scheme, host, path)
        text = unquote(path)
    elif merged := re.match(rf"({'|'.join(SCHEMES)}):/", text):
        raise InputError(f"{text} has lost a slash, as a URL does in a Path. Give {merged[1]}://... as text.")
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Name the store's folder, such as dataset.zarr.")
    return Disk(Path(os.path.expanduser(text)).absolute())  # noqa: PTH111 - Path.expanduser raises on "~name"


def storage_for(recipe: "Recipe", output: Location | None = None) -> Storage:
    """Where a recipe's samples go. Call it before the recipe, with its text, is sent to workers."""
    if _SECRET.search(recipe.text) or _SECRET.search(recipe.output or ""):
        raise InputError(
            f"The recipe {recipe.name!r} has a URL with a user, a password or a query, in dataset.output "
            f"or a comment, and a recipe's text is kept in the store. {_ADVICE}"
        )
    return storage_at(output if output is not None else recipe.output or f"{recipe.name}.zarr")


def _bucket(scheme: str, bucket: str, path: str) -> Storage:
    if scheme not in SCHEMES:
        raise InputError(
            f"A store cannot be at a {scheme}:// URL. Give a path, or use s3://, gs:// or az://."
        )
    parts = [part for part in path.split("/") if part]
    if (
        not re.fullmatch(r"\w[\w.-]*", bucket, re.ASCII)
        or {".", ".."} & {*parts}
        or re.search(r"[\0-\x1f#?]", path)
    ):
        raise InputError(
            f"The store's URL is not of the form {scheme}://bucket/folder/name.zarr. Write it so."
        )
    return Bucket(scheme, bucket, "".join(f"{part}/" for part in parts))
