import numpy as np
import pandas as pd
import pytest
from design_oracles import exhaustive

import sylvar as sv


def random_loop(rng, number, largest):
    size = int(rng.integers(1, largest))
    count = int(rng.integers(1, (2, 6, 15, 80)[number % 4]))
    if number // 4 % 2:
        return rng.integers(0, size, count), size
    return (rng.choice(rng.integers(0, size, 4), count) + rng.integers(0, size // 12 + 1, count)) % size, size


def test_the_search_matches_exhaustive_search_on_2000_loops():
    rng = np.random.default_rng(0)
    for number in range(2000):
        positions, size = random_loop(rng, number, (30, 120, 400)[number % 3])
        least = 1 if number % 7 else int(rng.integers(1, size + 1))
        found = sv.find_segments(positions, size, min_length=least)
        assert (found.length, found.start) == exhaustive(positions, size, least), (positions, size, least)
        assert (found.count, found.remainder) == divmod(size, found.length)


def test_strides_skip_no_viable_length():
    """Long segments make the search stride. A start can always move on to an occupied pixel's own edge."""
    rng = np.random.default_rng(1)
    for number in range(60):
        positions, size = random_loop(rng, 4 * number + 1 + number % 2, 30_000)
        positions, found = np.unique(positions), sv.find_segments(positions, size)
        line = np.concatenate([positions + turn * size for turn in (-1, 0, 1, 2)])
        for count in range(found.count, min(len(positions), 3 * found.count + 2) + 1):
            lengths = np.arange(size // (count + 1) + 1, min(size // count, found.length) + 1)[:, None, None]
            viable = np.zeros(len(lengths), bool)
            for first in range(count):
                starts = positions[:, None] + (np.arange(count) - first) * lengths
                viable |= (line[np.searchsorted(line, starts)] < starts + lengths).all(axis=2).any(axis=1)
            assert lengths.ravel()[viable].tolist() == [found.length] * (count == found.count)


def test_half_the_longest_gap_is_no_lower_bound():
    assert sv.find_segments([2, 15, 18, 21], 24) == sv.find_segments({21, 2, 18, 15}, 24.0)
    found = sv.find_segments(pd.Series([21.0, 2, 18, 15, 2]), np.int32(24))
    assert (found.length, found.start, found.count, found.remainder) == (5, 11, 4, 4)
    assert sv.find_segments([2, 15, 18, 21], 24, min_length=6).length == exhaustive([2, 15, 18, 21], 24, 6)[0]
    assert (
        "remainder" in repr(found) and "<table>" in found._repr_html_() and found.plot().get_xlim() == (0, 24)
    )


def test_a_few_shots_on_a_vast_loop():
    size = 10**12
    assert sv.find_segments([7], size).length == size // 2 + 1
    # Three segments need three pixels, and no middle one can hold just the middle of three neighbours.
    assert sv.find_segments([5, 6, 7], size).length == size // 3 + 1
    assert sv.find_segments(np.arange(0, size, 10**8), size).length == size // 10_001 + 1


def test_gaps_wrap_and_come_longest_first():
    gaps = sv.find_gaps([21, 2, 15, 18, 15], 24)
    assert gaps.to_dict("list") == {"start": [3, 22, 16, 19], "length": [12, 4, 2, 2]}
    assert sv.find_gaps([2, 5], 6).to_dict("list") == {"start": [0, 3], "length": [2, 2]}
    assert sv.find_gaps([], 6).to_dict("list") == {"start": [0], "length": [6]}
    assert sv.find_gaps(range(6), 6).empty


@pytest.mark.parametrize(
    ("positions", "size", "cause"),
    [
        ([], 5, "No pixel"),
        ([-1, 2], 5, "off the forest"),
        ([5], 5, "beyond"),
        ([1.5], 5, "fractional"),
        ([1, None], 5, "missing"),
        ([True, False], 5, "bool"),
        ([[1, 2]], 5, "flat"),
        ([1], 0, "n_pixels"),
        ([1], "9", "n_pixels"),
    ],
)
def test_bad_input_is_named(positions, size, cause):
    with pytest.raises(sv.InputError, match=cause):
        sv.find_segments(positions, size)
