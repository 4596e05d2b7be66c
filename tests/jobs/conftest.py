import pytest

from tests.support.job_client import JobClient


@pytest.fixture
def make_jobs(make_world):
    return lambda *arguments, **options: JobClient(make_world(*arguments, **options))


@pytest.fixture
def jobs(world):
    return JobClient(world)
