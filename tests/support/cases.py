"""Sizes the tests whose strength is their number of random cases, so that `--quick` can run them on fewer."""

QUICK_DIVISOR = 10
_is_quick = False


def pytest_configure(config):
    global _is_quick
    _is_quick = config.getoption("quick")


def cases(full, quick=None):
    """Return `full`. Under `--quick`, return `quick`, which defaults to a tenth of `full`, rounded down.

    Use it for a number of cases or samples, and for a bound on how many of them must show something.
    """
    if not _is_quick:
        return full
    return full // QUICK_DIVISOR if quick is None else quick
