"""Refusing what cannot fit before trying to allocate it."""

_ALWAYS_FITS = 2**28


class TooLarge(ValueError, MemoryError):
    """A problem that is past a size limit."""


def check_memory(what: str, needed: int) -> None:
    """Raise if `needed` bytes are more than the machine has free."""
    if needed <= _ALWAYS_FITS:
        return
    import psutil

    free = psutil.virtual_memory().available
    if needed > free:
        raise TooLarge(
            f"{what}, which need about {needed / 10**9:,.1f} GB of memory; "
            f"{free / 10**9:,.1f} GB is free"
        )
