"""Inside lbp_cvx/terms, a module imports only those before it."""

import re
from pathlib import Path

TERMS = Path(__file__).parents[2] / "lbp_cvx" / "terms"
LAYERS = [
    ["__init__", "kernels", "point_formulas"],
    ["axes"],
    ["waves", "basis_points"],
    ["pieces"],
    ["function", "base", "shape_constraints", "long_design", "genotypes"],
    ["binned", "surface", "aliasing", "choices", "interaction_design"],
    ["kinds", "interactions", "random", "columns", "risk_factors"],
    ["layout", "pattern"],
    ["lbp_columns", "cosso_columns"],
]


def test_imports_point_one_way():
    layer = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in TERMS.rglob("*.py"):
        name = path.relative_to(TERMS).parts[0].removesuffix(".py")
        imported = re.findall(r"(?:from|import) lbp_cvx\.terms(?:\.| import )(\w+)", path.read_text(encoding="utf-8"))
        assert [other for other in imported if other != name and layer[other] >= layer[name]] == [], path
