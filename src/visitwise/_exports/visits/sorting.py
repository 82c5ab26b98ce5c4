"""Sort millions of rows by whole-number keys, in time that grows as the rows do."""

import numpy as np

from visitwise._numerics.arrays import IntArray


def rank_keys(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Give the sorted distinct keys, and each key's position among them."""
    order, ordered = sort_keys(keys)
    first, position = np.r_[True, ordered[1:] != ordered[:-1]], np.empty(len(keys), dtype=np.int64)
    position[order] = np.cumsum(first) - 1
    return ordered[first], position


def sort_keys(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Give the stable order of some whole numbers from 0 up, and the numbers in that order."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return order, keys[order]
    # With each row's number in its key's last bits, the sort reads memory in order; hashing and argsort
    # jump about in it, and slow down once a table outgrows the processor's cache.
    packed = np.sort(keys.astype(np.int64) << bits | np.arange(len(keys)))
    return packed & (1 << bits) - 1, packed >> bits
