"""The sizes that Twinpath is built for. Input beyond a limit is refused with an error that names the limit."""

MAX_NODES = 5_000
MAX_LINKS = 20_000
MAX_WAVELENGTHS = 1_024
MAX_FILE_BYTES = 64 * 2**20
MAX_BATCH = 4_096
MAX_NAME_LENGTH = 200
MAX_MESSAGE_BYTES = 16 * 2**20
