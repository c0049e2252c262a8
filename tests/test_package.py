"""The package's layers, its imports, its manual and its examples."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
from scripts import printed_by

import lbp_cvx as lc

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "checks",
    "seeds",
    "progress",
    "types",
    "memory",
    "parallel",
    "frames",
    "plugin",
    "families",
    "data",
    "terms",
    "problems",
    "slices",
    "tuning",
    "inference",
    "methods",
    "saving",
    "estimators",
    "datasets",
    "plot",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "solvers").rglob("*.py"):
        assert not {name.split(".")[0] for name in imports(path)} & {"cvxpy", "sklearn", "lbp_cvx"}, path
    for path in set((ROOT / "lbp_cvx").rglob("*.py")) - {ROOT / "lbp_cvx" / "__init__.py"}:
        own = LAYERS.index(path.relative_to(ROOT / "lbp_cvx").parts[0].removesuffix(".py"))
        assert all(LAYERS.index(name.split(".")[1]) <= own for name in imports(path) if name.startswith("lbp_cvx.")), (
            path
        )
        assert path.parent.name == "internals" or not any(name.startswith("cvxpy.") for name in imports(path)), path


def test_no_module_reads_the_private_attributes_of_another():
    for path in [*(ROOT / "lbp_cvx").rglob("*.py"), *(ROOT / "solvers").rglob("*.py")]:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_asdict"}
        reads = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        foreign = [node.attr for node in reads if ast.unparse(node.value) != "self" and node.attr not in own]
        assert path.parent.name == "internals" or foreign == [], path


def test_no_module_but_its_own_names_a_family():
    for path in (ROOT / "lbp_cvx").rglob("*.py"):
        named = [name for name in imports(path) if re.match(r"lbp_cvx\.families\.(?!base|rowwise)\w+\.", name)]
        assert path.parent.name == "families" or named == [], path


def test_importing_loads_nothing_heavy():
    code = "import sys, cvxpy; before = set(sys.modules); import lbp_cvx; print(sorted(set(sys.modules) - before))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "['lbp_cvx', 'lbp_cvx.errors']"


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*lc.__all__, *lc.plot.__all__, *lc.penalties.__all__, *lc.kernels.__all__, *lc.datasets.__all__]
    assert all(getattr(lc, name) for name in lc.__all__)
    assert [name for name in names if not re.search(rf"`(lc\.)?(\w+\.)?{name}\b", manual)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert [link for link in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (page.parent / link).exists()] == []
    if code := "\n".join(re.findall(r"```python\n(.*?)```", text, re.S)):
        (tmp_path / "snippets.py").write_text(code, encoding="utf-8")
        printed = printed_by(tmp_path / "snippets.py", folder=tmp_path)
        for shown in re.findall(r"```text\n(.*?)```", text, re.S):  # the words of an output; its digits may vary
            assert set(re.findall(r"[A-Za-z]{3,}", shown)) <= set(re.findall(r"[A-Za-z]{3,}", printed))


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("demo.py", "p_value"),
        ("new_penalty.py", "lbp (native)"),
        ("monotone_effect.py", "steepest fall 0.0000"),
        ("outcomes.py", "the association health:insurance"),
        ("new_kernel.py", "scale 2"),
        ("feature_weights.py", "on the true features"),
        ("compare_solvers.py", "SCS"),
        ("reproduce_lbp.py --runs 1 --jobs 1", "Figure 1"),
        ("reproduce_cosso.py --runs 1 --jobs 1", "Example 4"),
        ("reproduce_lps.py --runs 1 --jobs 1", "SNP study"),
        ("defaults.py --runs 1 --jobs 1 --only clusters visits beyond", "beyond the data"),
        ("risks.py --runs 1 --jobs 1 --only incidence", "cause 2"),
        ("cohort_calibration.py --runs 1 --jobs 1", "Mean slope"),
        ("patterns.py --runs 1 --jobs 1", "A weak pair"),
        ("calibration.py --runs 1 --jobs 1", "pure noise"),
    ],
)
def test_examples_run(script, expected, tmp_path):
    name, *options = script.split()
    assert expected in printed_by(ROOT / "examples" / name, *options, folder=tmp_path)


def test_the_wesdr_example(real, tmp_path):
    real("wesdr.csv").to_csv(tmp_path / "table.csv", index=False)
    assert "tuned and tested" in printed_by(ROOT / "examples" / "wesdr.py", "table.csv", folder=tmp_path)


def test_the_version_is_the_same_everywhere():
    for name, form in (
        ("pyproject.toml", 'version = "{}"'),
        ("CITATION.cff", "version: {}"),
        ("CHANGELOG.md", "## {}"),
    ):
        assert form.format(lc.__version__) in (ROOT / name).read_text(encoding="utf-8").splitlines(), name


def test_no_source_file_is_long():
    paths = [*(ROOT / "lbp_cvx").rglob("*.py"), *(ROOT / "solvers").rglob("*.py")]
    assert [path for path in paths if len(path.read_text(encoding="utf-8").splitlines()) > 400] == []


def test_no_module_names_a_kind_of_term():
    for path in (ROOT / "lbp_cvx").rglob("*.py"):
        named = [name for name in imports(path) if name.startswith("lbp_cvx.terms.kinds.")]
        assert path.parent.name == "kinds" or path.name == "layout.py" or named == [], path
