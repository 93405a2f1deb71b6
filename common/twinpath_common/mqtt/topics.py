"""The MQTT topics, under a prefix that keeps networks on one broker apart."""

import re

from twinpath.sdk.errors import InputError

DEFAULT_PREFIX = "twinpath"


def escape(name: str) -> str:
    """Make a node's name one topic level: each UTF-8 byte outside letters, digits, - and _ becomes %XX."""
    return re.sub(rb"[^A-Za-z0-9_-]", lambda match: b"%%%02X" % match[0][0], name.encode()).decode()


class Topics:
    def __init__(self, prefix: str = DEFAULT_PREFIX) -> None:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)*", prefix, re.ASCII):
            raise InputError(f"a topic prefix has letters, digits, - and _, with / between levels; not {prefix!r}")
        self.prefix = prefix
        self.presence = f"{prefix}/controller"
        self.probe = f"{prefix}/probe"
        self.all_reports = f"{prefix}/nodes/+/report"

    def command(self, node: str) -> str:
        return f"{self.prefix}/nodes/{escape(node)}/command"

    def report(self, node: str) -> str:
        return f"{self.prefix}/nodes/{escape(node)}/report"

    def plant(self, node: str) -> str:
        return f"{self.prefix}/plant/{escape(node)}"
