"""How large a table may be, on disk and once it is unpacked."""

MAX_BYTES = 512 * 2**20
MAX_CELLS = 100_000_000
MAX_COLUMNS = 100_000

MAX_INFLATION = 100
ALWAYS_ALLOWED = 2**23
"""A compressed file may hold this many bytes of text or numbers, however small it is."""


class RefusedError(ValueError):
    """A file is refused for a known reason, as opposed to being damaged."""


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MAX_COLUMNS:
        raise RefusedError(f"the table is over the limit of {MAX_COLUMNS:,} columns; transpose it?")
    if rows * columns > MAX_CELLS:
        raise RefusedError(f"the table is over the limit of {MAX_CELLS:,} cells; split it")


def room(file_size: int) -> int:
    """Return how many bytes of text, or how many numbers, a compressed file may unpack to."""
    return min(max(ALWAYS_ALLOWED, MAX_INFLATION * file_size), MAX_BYTES)


def check_unpacked(amount: int, limit: int, unit: str) -> None:
    """Refuse a small file that would take far more memory and time than its size suggests."""
    if amount > (limit := min(limit, MAX_BYTES)):
        raise RefusedError(
            f"the file unpacks to over the limit of {limit:,} {unit} for one of its size; if it is "
            "genuine, save the table uncompressed, as CSV or .npy"
        )
