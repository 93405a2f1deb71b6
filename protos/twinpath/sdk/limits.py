"""The sizes that Twinpath is built for. Input beyond a limit is refused with an error that names the limit."""

from collections.abc import Mapping

from twinpath.sdk.errors import InputError

MAX_NODES = 5_000
MAX_LINKS = 20_000
MAX_WAVELENGTHS = 1_024
MAX_FILE_BYTES = 64 * 2**20
MAX_BATCH = 4_096
MAX_NAME_LENGTH = 200
MAX_MESSAGE_BYTES = 16 * 2**20
MAX_LABELS, MAX_LABEL_KEY = 32, 63


def check_labels(labels: Mapping[str, str]) -> None:
    """Raise `InputError` if a connection cannot have these labels."""
    if len(labels) > MAX_LABELS:
        raise InputError(f"a connection has at most {MAX_LABELS} labels, not {len(labels):,}")
    for key, value in labels.items():
        if not (0 < len(key) <= MAX_LABEL_KEY and key.isprintable()) or "=" in key:
            raise InputError(f"a label's key is 1 to {MAX_LABEL_KEY} printable characters without =, not {key[:80]!r}")
        if len(value) > MAX_NAME_LENGTH or not value.isprintable():
            raise InputError(f"the value of the label {key!r} must be at most {MAX_NAME_LENGTH} printable characters")
