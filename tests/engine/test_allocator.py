"""The command line's setting of the allocator."""

import platform
import subprocess
import sys

import pytest

COUNT_NEW_PAGES = """
import resource
from neuron_monai.engine.allocator import reuse_freed_memory
{}
b"x" * 2**26
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for size in [2**26] * 3:
    b"x" * size
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_a_freed_block_is_used_again_with_no_new_pages():
    plain, reusing = (
        int(subprocess.check_output([sys.executable, "-c", COUNT_NEW_PAGES.format(call)], env={}))
        for call in ("", "assert reuse_freed_memory()")
    )
    assert reusing < plain / 2
