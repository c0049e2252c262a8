"""What a fitted main effect is: a line, a smooth curve, a rough one, or steps."""

from lbp_cvx.terms.pieces import KERNEL_FORMULAS, RANDOM, Dictionary

_FORMS = {
    "smooth": ("wave", "curve", "harmonic", "linear", *KERNEL_FORMULAS, "thin_plate", "sphere", "pairwise"),
    "rough": ("ramp", "distance", "chord"),
    "step": ("step",),
}


def form_of(term: Dictionary) -> str:
    """The parts of a term's pieces in words, such as "linear + step". Categorical columns have "levels"."""
    factors = [factor for piece in term.pieces for factor in piece.factors]
    if not factors:
        return "zero"
    if term.random:
        return RANDOM
    if all(term.axes[factor.variable].kind != "continuous" for factor in factors):
        return "levels"
    # A line on [0, 1] is one in the user's units too, unless the map is bent.
    formulas = {f.formula for f in factors if f.formula != "linear" or term.axes[f.variable].line is not None}
    smooth, rough, step = (not formulas.isdisjoint(own) for own in _FORMS.values())
    straight = any(f.formula in ("straight", "raw", "linear", "plane") for f in factors)
    curve = "rough" if rough else "smooth" if smooth else "linear" if straight else ""
    return " + ".join(word for word in (curve, "step" * step) if word) or "missing"
