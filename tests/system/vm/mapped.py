"""Maps a file of a mount as QEMU maps a guest's memory, and compares it with the original.

Usage: mapped.py touch FILE ORIGINAL PAGE... | mix FILE ORIGINAL | share FILE ORIGINAL
"""

import mmap
import os
import random
import sys
from pathlib import Path

PAGE = 4096


def as_qemu_does(path, flags=mmap.MAP_PRIVATE):
    memory = mmap.mmap(os.open(path, os.O_RDWR), 0, flags=flags)
    memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def touch(path, original, *pages):
    memory = as_qemu_does(path)
    for at in (int(page) * PAGE for page in pages):
        assert memory[at : at + PAGE] == original[at : at + PAGE]
        memory[at] ^= 1
    return memory


def mix(path, original):
    """Ordinary reads of pages that the kernel has just been refused, and of those that a guest changed."""
    dice = random.Random(1)
    memory = touch(path, original, *dice.sample(range(len(original) // PAGE), 50))
    for mode in (os.O_RDONLY, os.O_RDWR):
        file = os.open(path, mode)
        for _ in range(50):
            at, length = dice.randrange(len(original)), dice.choice([1, PAGE, 200_000, 3 << 20])
            assert os.pread(file, length, at) == original[at : at + length]
    assert mmap.mmap(os.open(path, os.O_RDONLY), 0, access=mmap.ACCESS_READ)[:] == original
    assert as_qemu_does(path)[:] == original
    assert memory[:] != original


def share(path, _):
    as_qemu_does(path, mmap.MAP_SHARED)


action, path, original, *rest = sys.argv[1:]
{"touch": touch, "mix": mix, "share": share}[action](path, Path(original).read_bytes(), *rest)
