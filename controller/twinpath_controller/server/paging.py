"""Page sizes and page tokens."""

from twinpath.sdk.errors import InputError

DEFAULT_PAGE, LARGEST_PAGE = 500, 1_000


def page_size(asked: int) -> int:
    if asked < 0:
        raise InputError(f"the page size cannot be negative, and it is {asked}")
    return min(asked or DEFAULT_PAGE, LARGEST_PAGE)


def page_token(kind: str, position: int) -> str:
    return f"{kind}-{position}"


def page_start(kind: str, token: str) -> int:
    position = token.removeprefix(f"{kind}-") if token else "0"
    if position == token or not (position.isascii() and position.isdigit() and len(position) < 20):
        raise InputError(f"the page token {token[:40]!r} did not come from this list")
    return int(position)
