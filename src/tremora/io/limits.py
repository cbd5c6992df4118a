"""The largest inputs that Tremora takes. Each is checked before the memory is asked for."""

from tremora.errors import TremoraError

CATALOG_BYTES = 2**31
CATALOG_ROWS = 5_000_000
CATALOG_COLUMNS = 2_000
LINE_BYTES = 2**24
EVENT_S = 86_400
CHANNELS = 10_000
SAMPLING_RATE = 2_000_000
RATE_RATIO = 20_000
SAMPLES = 2**29
"""Over all traces, in one event or one block of a scan."""
UNPACKED_BYTES = 2**31
ARCHIVE_FILES = 100_000


def check(value: float, limit: float, what: str, fix: str) -> None:
    """Refuse a value past its limit. `what` has a {} for the value."""
    if not value <= limit:
        before, _, after = what.rpartition("{}")
        raise TremoraError(f"{before}{value:,.0f}{after}, and the limit is {limit:,}. {fix}")
