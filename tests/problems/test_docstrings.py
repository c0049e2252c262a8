"""``help()`` on a public class is complete, and its example runs."""

import doctest
import inspect
import re

import pytest

import lbp_cvx as lc

CLASSES = [name for name in lc.__all__ if name.startswith(("LBP", "COSSO", "LPS"))]


@pytest.mark.parametrize("name", CLASSES)
def test_every_parameter_is_described_once(name):
    cls = getattr(lc, name)
    section = inspect.getdoc(cls).split("\nParameters\n")[1].split("\nAttributes\n")[0]
    described = [
        name for names in re.findall(r"^(\w[\w, ]*) : .*\n    \S", section, re.M) for name in names.split(", ")
    ]
    assert sorted(described) == sorted(inspect.signature(cls).parameters)
    assert not re.search(r"[Aa]s in `", cls.__doc__)


@pytest.mark.parametrize("name", CLASSES)
def test_the_example_gives_its_output(name):
    example = doctest.DocTestParser().get_doctest(getattr(lc, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
