import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="package")
def one_blas_thread():
    """The dense answers are small, and threads only fight when tests run side by side."""
    with threadpool_limits(1, "blas"):
        yield
