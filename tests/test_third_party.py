"""A third party's failure to import skips what needs it, and hides no fault of ours."""

import pytest

from tests.helpers import ROOT

FILES = {
    "flax/__init__": "",
    "flax/linen": "",
    "flax/nnx": "from os import removed_name",
    "funsor": "import os; os.removed_name",
    "diffrax": "from os import removed_name",
    "ours": "from os import removed_name",
    "adapter": "try: import flax.nnx\nexcept ImportError as e: raise ImportError('extra') from e",
    "test_whole_module": "import funsor",
    "test_broken_module": "import ours",
    "test_mixed": """
        def test_sound(): from flax import linen
        def test_third_party(): from flax import nnx
        def test_through_an_adapter(): import adapter
        def test_our_module(): import ours
        def test_required_package(): import diffrax
        def test_wrong_name(): from flax import misspelt
        def test_missing_package(): import misspelt
    """,
}


def test_only_what_needs_a_broken_package_is_skipped(pytester: pytest.Pytester, monkeypatch):
    pytester.makepyfile(**FILES)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    options = "-p", "tests.third_party", "-rs", "--continue-on-collection-errors"
    result = pytester.runpytest_subprocess(*options)
    result.assert_outcomes(passed=1, skipped=3, failed=4, errors=1)
    result.stdout.fnmatch_lines(["*flax.nnx fails to import: ImportError*removed_name*"])
    result.stdout.fnmatch_lines(["*funsor fails to import: AttributeError*removed_name*"])
