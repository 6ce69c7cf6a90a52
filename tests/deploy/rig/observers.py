"""What the scenarios look at: the pods' logs, and the store on the volume or in the bucket."""

import hashlib
import logging
import threading
import time
from contextlib import suppress
from pathlib import Path

import boto3
from moto.server import create_backend_app
from werkzeug.serving import make_server

from tests.deploy.rig.isolation import NODE_IP
from tests.stores import digests

STORE = "dataset.zarr"
RF = "sequences/plane/rf"


class PodLogs:
    """Keeps every container's log, which the kubelet deletes with the pod."""

    def __init__(self):
        self._files = {}
        threading.Thread(target=self._open_new_logs, daemon=True).start()

    def texts(self):
        """By namespace, pod, container and restart."""
        return {
            name: Path(f"/proc/self/fd/{log.fileno()}").read_text()
            for name, log in self._files.copy().items()
        }

    def _open_new_logs(self):
        while True:
            with suppress(FileNotFoundError):
                for path in Path("/var/log/pods").glob("*/*/*.log"):
                    namespace, pod, _ = path.parts[-3].split("_")
                    if (name := f"{namespace}.{pod}.{path.parent.name}.{path.name}") not in self._files:
                        self._files[name] = path.open()
            time.sleep(0.5)


class Volume:
    def __init__(self, folder):
        self.store = folder / STORE

    def blocks(self):
        return len(list((self.store / RF).glob("c.*")))

    def digests(self):
        return digests(self.store)


class Bucket:
    """A mock of S3 on the node's address, with the bucket that the overlay names."""

    _NAME = "my-bucket"

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = make_server(NODE_IP, 0, create_backend_app("s3"))  # one thread, so that writes are atomic
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://{NODE_IP}:{server.server_port}"
        self.variables = {
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": url,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        keys = {name.lower(): value for name, value in self.variables.items() if "ACCESS" in name}
        self._client = boto3.client("s3", "us-east-1", endpoint_url=url, **keys)
        self._client.create_bucket(Bucket=self._NAME)

    def blocks(self):
        return len(self._keys(f"{STORE}/{RF}/c."))

    def digests(self):
        """With the empty lock file that only a folder has."""
        contents = {"done/.lock": b""}
        for key in self._keys(f"{STORE}/"):
            body = self._client.get_object(Bucket=self._NAME, Key=key)["Body"]
            contents[key.removeprefix(f"{STORE}/")] = body.read()
        return {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}

    def _keys(self, prefix):
        listing = self._client.list_objects_v2(Bucket=self._NAME, Prefix=prefix)
        return [entry["Key"] for entry in listing.get("Contents", ())]
