"""Forward selection of a formula's terms."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from sylvar._errors import ModelError
from sylvar._models.estimation import Method, solve
from sylvar._models.formula import Formula
from sylvar._models.sample import Sample
from sylvar._models.syntax import Term

ENTRY_LEVEL = 0.05


def select_forward(formula: Formula, sample: Sample, method: Method) -> tuple[Formula, tuple[str, ...]]:
    """Add the term with the least p while that is below 0.05, and give the formula reached, with notes.

    The intercept and a power model's first term always stay. An interaction waits for those of its own parts
    that the formula holds. All candidates are tested on the same plots.
    """
    products = sample.terms.products
    chosen = [term for term in products if not term]
    if method.form == "power":
        chosen.append(products[1])
    steps = []
    while True:
        waiting = [term for term in products if term not in chosen]
        ready = [term for term in waiting if not any(set(other) < set(term) for other in waiting)]
        tests = [(_test(sample, chosen, term, method), term) for term in ready]
        (p, _), best = min(tests, key=lambda test: test[0], default=((1.0, 0.0), ()))
        if not p < ENTRY_LEVEL:
            break
        chosen.append(best)
        steps.append(f"{_name(best)} (p = {p:.2g})")
    if not chosen:
        raise ModelError(f"Forward selection found no term of {formula.text!r:.120} with p < {ENTRY_LEVEL}.")
    written = [":".join(factor.text for factor in term) for term in products if term and term in chosen]
    right = " + ".join(written if formula.has_intercept else ["0", *written]) or "1"
    note = f"Forward selection added {', '.join(steps) or 'no term'}"
    note += f" and left out {', '.join(map(_name, waiting))}." if waiting else "."
    caveat = "Cov(b) takes the selected terms as given, so it runs somewhat small."
    return Formula(f"{formula.require_response().text} ~ {right}"), (note, caveat)


def _name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def _test(sample: Sample, chosen: list[Term], candidate: Term, method: Method) -> tuple[float, float]:
    """p and −F of Wald's test, F = b′Cov(b)⁻¹b/q over the term's q coefficients. For OLS it is the F test."""
    terms = replace(sample.terms, products=(*chosen, candidate))
    X = terms.stack(sample.variables, len(sample.y))
    own = terms.term_of_column == len(chosen)
    try:
        fit = solve(X, sample.y, sample.weights, method, terms.names, sample.source)
    except ModelError:  # a redundant term, or one with which the model has no solution, cannot enter
        return 1.0, 0.0
    q, root = int(own.sum()), fit.root[own]
    lengths = np.linalg.norm(root, axis=1)
    if not lengths.all():
        return 0.0, -math.inf
    F = np.sum(np.linalg.lstsq(root / lengths[:, None], fit.params[own] / lengths)[0] ** 2) / q
    return float(fdtrc(q, len(X) - X.shape[1], F)), -float(F)
