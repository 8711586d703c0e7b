import re
from pathlib import Path

import pytest

import codedcache

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
# The asyncio examples need a network, and run with the integration tests.
EXAMPLES = [block for block in BLOCKS if "asyncio" not in block]


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_each_example_holds_on_its_own(example):
    assert "assert " in example
    exec(compile(example, "docs/api.md", "exec"), {})


def test_the_examples_are_found():
    assert len(EXAMPLES) >= 4


def test_every_public_name_is_documented():
    assert [name for name in codedcache.__all__ if not re.search(f"`{name}[`(]", PAGE)] == []
