"""Huge pages for large results. NumPy asks for them by itself; PyTorch does not."""

import ctypes
import mmap

LARGE = 4 << 20


def prefer_huge(address: int, nbytes: int) -> None:
    """Faulting in a fresh result page by page can take longer than computing it."""
    advice = getattr(mmap, "MADV_HUGEPAGE", None)
    if advice is not None:
        skipped = -address % mmap.PAGESIZE
        length = (nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        start = ctypes.c_void_p(address + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(length), advice)
