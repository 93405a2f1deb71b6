"""Makes the passwords and tokens of a testbed that uses Mosquitto."""

import base64
import hashlib
import secrets
from collections.abc import Collection
from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath_common.mqtt.topics import escape
from twinpath_common.secret_files import read_secret, write_private

CONTROLLER_USER = "twinpath.controller"
"""No node can have this user name, because a dot in a node's name is always escaped."""
MAX_FILE_NAME = 240
ROUNDS = 101
"""The hash rounds that Mosquitto uses by default. The passwords are random, so more would add nothing."""


def mosquitto_entry(user: str, password: str) -> str:
    """Return a line for Mosquitto's password file. mosquitto_passwd would show the password in the process list."""
    salt = secrets.token_bytes(12)
    hashed = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, ROUNDS)
    return f"{user}:$7${ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(hashed).decode()}\n"


def write_credentials(folder: Path, nodes: Collection[str]) -> None:
    """Write a folder for each kind of service, with only the secrets that it needs. Existing secrets are kept."""

    def keep(service: str, name: str, secret: str | None = None) -> str:
        path = folder / service / name
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        if secret or not path.exists():
            write_private(path, secret or secrets.token_urlsafe(24))
        return read_secret(path, "", "secret") or ""

    for node in nodes:
        if len(escape(node)) > MAX_FILE_NAME:
            raise InputError(
                f"the name of the node {node!r} is too long for a file name, once it is escaped; shorten it"
            )
    passwords = {CONTROLLER_USER: keep("controller", "broker-password")}
    passwords |= {escape(node): keep("nodes", escape(node)) for node in nodes}
    keep("mosquitto", "passwords", "".join(mosquitto_entry(*login) for login in passwords.items()))
    keep("traffic", "token", keep("controller", "operator-token"))
    keep("prometheus", "token", keep("controller", "reader-token"))
    plant_token = keep("controller", "plant-token", keep("plant", "operator-token"))
    keep("nodes", "plant.token", plant_token)  # This cannot clash with a node's file, whose name never has a dot.
    keep("grafana", "admin-password")
