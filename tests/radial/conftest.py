from tests.distribution.conftest import light  # noqa: F401
