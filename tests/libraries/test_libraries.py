"""One story for every training library. Run by `make test-libraries`."""

import pytest

from tests.clients.manual import LIBRARY_EXAMPLES
from tests.libraries.table import LIBRARIES


def each_library(**traits):
    names = [name for name, each in LIBRARIES.items() if traits.items() <= vars(each).items()]
    return pytest.mark.parametrize("name", names)


@pytest.fixture
def warm(dataset, world, tap):
    """The first generation, at the origin and in the cache."""
    dataset.write(1)
    assert dataset.generation_at(world.url) == 1
    tap.requests.clear()
    return dataset


def test_the_manual_has_no_example_that_is_not_run():
    codes = [library.code for library in LIBRARIES.values()]
    assert set(LIBRARY_EXAMPLES.values()) <= set(codes)
    assert len(set(codes)) == len(codes)


@each_library()
def test_a_library_reads_the_same_direct_cold_and_warm(dataset, world, seaweed, tap):
    dataset.write(1)
    assert dataset.generation_at(seaweed.url) == 1

    tap.requests.clear()
    assert dataset.generation_at(world.url) == 1
    downloads = dataset.count(tap.requests, "GET")
    assert len(downloads) >= 2
    assert set(downloads.values()) == {1}

    tap.requests.clear()
    assert dataset.generation_at(world.url) == 1
    assert not dataset.count(tap.requests, "GET")
    assert not dataset.count(tap.requests, "HEAD")
    assert len(tap.requests) <= 4  # the library's own listings, and its probes for absent keys


@each_library(lists=True)
def test_a_library_that_lists_reads_a_rewritten_dataset(warm, world, tap):
    warm.write(2)
    assert warm.generation_at(world.url) == 2
    assert set(warm.count(tap.requests, "GET").values()) == {1}

    tap.requests.clear()
    assert warm.generation_at(world.url) == 2
    assert not warm.count(tap.requests, "GET")
    assert not warm.count(tap.requests, "HEAD")


@each_library(lists=False)
def test_a_library_that_reads_by_name_is_served_the_cached_dataset(warm, world, tap):
    warm.write(2)
    assert warm.generation_at(world.url) == 1
    assert not warm.count(tap.requests, "GET")


@each_library()
def test_a_library_reads_a_rewritten_dataset_from_a_validating_bucket(warm, world, tap, validate):
    validate()
    assert warm.generation_at(world.url) == 1
    assert len(warm.count(tap.requests, "HEAD")) >= 2
    assert not warm.count(tap.requests, "GET")

    warm.write(2)
    assert warm.generation_at(world.url) == 2


@each_library(takes_endpoint_path=True)
def test_a_library_reads_a_rewritten_dataset_at_the_latest_endpoint(warm, world, tap):
    latest = f"{world.url}/_/latest"
    assert warm.generation_at(latest) == 1
    assert len(warm.count(tap.requests, "HEAD")) >= 2
    assert not warm.count(tap.requests, "GET")

    warm.write(2)
    assert warm.generation_at(latest) == 2
