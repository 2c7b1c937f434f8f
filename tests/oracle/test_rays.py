"""What a cone's rays say of it, against closed forms and against projection."""

import itertools

import numpy as np
import pytest

from exactgym.oracle.lq.geometry import cones, rays


def drawn(rng, count, width, n, wobble):
    """Whole numbers give equal, opposite and dependent rows, and many facets through one ray."""
    rows = rng.integers(-1, 2, (count, width, n)) * (rng.random((count, 1, n)) < 0.9)
    rows[..., 0] = -np.abs(rows[..., 0])
    mixed = rows @ np.linalg.qr(rng.normal(size=(n, n)))[0] if n % 2 else 1.0 * rows
    return cones.normalised(mixed * (1 + wobble * rng.normal(size=rows.shape)))


def sizes_of(batch):
    sizes = np.empty(len(batch), np.int64)
    rays.prune(batch.copy(), rays.room(*batch.shape[1:]), sizes)
    return sizes


@pytest.mark.parametrize("n", range(2, 7))
def test_the_cone_over_a_cross_polytope_keeps_its_facets_and_none_that_only_touches(n):
    signs = np.array(list(itertools.product([-1.0, 1.0], repeat=n - 1)))[:26]
    facets = np.column_stack([signs, -np.ones(len(signs))])
    touching = (facets[:-1] + facets[1:])[:3]
    batch = cones.normalised(np.vstack([touching, facets, facets[:3]]))[None]
    assert sizes_of(batch) == [len(facets)]
    found, kept = cones.solid(batch)
    assert found == [0]
    assert sorted(map(tuple, kept[0])) == sorted(map(tuple, cones.normalised(facets)))


@pytest.mark.parametrize("wobble", [0, 1e-15, 1e-13, 1e-12, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 0.3])
@pytest.mark.parametrize(("width", "n"), [(3, 1), (5, 2), (7, 3), (4, 5), (10, 5), (14, 8)])
def test_interiors_and_facets_are_those_of_projection(width, n, wobble):
    batch = drawn(np.random.default_rng([width, n]), 300, width, n, wobble)
    found, kept = cones.solid(batch.copy())
    assert np.array_equal(found, np.flatnonzero(cones.has_interior(batch)))
    counts = [each.any(axis=2).sum(axis=1) for each in (kept, cones.pruned(batch[found]))]
    assert np.array_equal(*counts)
    each = np.arange(len(found)).repeat(width)
    assert cones.depth(kept, each, batch[found].reshape(-1, n)).max() < 1e-9
    if wobble in (0, 0.3):
        assert (sizes_of(batch) == rays.UNKNOWN).mean() < 0.5, "or only projection was tested"


@pytest.mark.parametrize("wobble", [0, 1e-13, 1e-11, 1e-9, 1e-5, 0.3])
@pytest.mark.parametrize("n", [2, 3, 5, 8])
def test_no_pair_that_meets_is_taken_to_be_apart(n, wobble):
    rng = np.random.default_rng(n)
    first, second = (drawn(rng, 40, n + extra, n, wobble) for extra in (-1, 2))
    i, j = np.divmod(np.arange(1600), 40)
    meet = cones.meet(first, i, second, j)
    assert 0 < meet.sum() < len(meet)
    assert np.array_equal(cones.intersections(first, i, second, j)[:2], [i[meet], j[meet]])


def test_a_cone_with_too_many_rows_is_left_to_projection():
    angles = np.linspace(0, 2 * np.pi, 70, endpoint=False)
    batch = cones.normalised(np.column_stack([np.cos(angles), np.sin(angles), -np.ones(70)]))[None]
    assert sizes_of(batch) == [rays.UNKNOWN]
    assert np.array_equal(cones.solid(batch.copy())[1], batch)
