"""How this process gets its memory from the system."""

import ctypes
import platform

# The numbers of two of glibc's `mallopt` parameters.
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4


def reuse_freed_memory() -> bool:
    """Have glibc keep large freed blocks for the next array. False with any other C library.

    Otherwise each pass of a network gets new pages, and clearing them takes a sixth of a trace.
    It holds for the whole process, so the command line calls it and the library does not.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    mallopt = ctypes.CDLL(None).mallopt
    return bool(mallopt(_MMAP_MAX, 0) and mallopt(_TRIM_THRESHOLD, 2**30))
