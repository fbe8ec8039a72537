"""The stated limits on input. Each is well above real use; past one comes a quick refusal."""

from bayesatten.errors import InputError

MAX_TABLE_BYTES = 200_000_000
MAX_WAVEFORM_BYTES = 2_000_000_000
MAX_PRIORS_BYTES = 100_000
MAX_LINE_LENGTH = 100_000
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000
MAX_COLUMNS = 1_000
MAX_FILES = 100_000
MAX_LAYERS = 1_000
MAX_PERIODS = 10_000
MAX_MODES = 100
MAX_PARAMETERS = 5_000
MAX_TRIALS = 100_000
MAX_ORDER = 30
MAX_WORKERS = 256


def check_limit(count: int, limit: int, what: str, source: str = "") -> None:
    """Raise `InputError` if `source` holds more than `limit` of `what`."""
    if count > limit:
        place = f"{source}: " if source else ""
        raise InputError(f"{place}{count:,} {what} are more than the limit of {limit:,}")
