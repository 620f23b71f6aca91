"""Copulas, for the ``copula=`` of a model: how the lives of one unit's components go together.

Each adds the parameter ``kendall`` to the end of theta. It is Kendall's tau between any two
components' lives, in [0, 1), and 0 is independence. A component's own law is its margin.
"""

from masked_reliability.models.system import copulas as _copulas

__all__ = ["clayton", "gumbel"]


def clayton(*, on: str = "survival") -> _copulas.Copula:
    """Join the components by C(u) = (Σ u_j^-a - m + 1)^(-1/a), with a = 2τ / (1 - τ).

    By default C joins the survival functions, as a shared gamma frailty does, and long lives go
    together most. With ``on="cdf"`` it joins the distribution functions, and early failures do.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.parallel("exponential", m=2, copula=mr.copula.clayton()).param_names
    ('rate_1', 'rate_2', 'kendall')
    """
    return _copulas.Clayton(on)


def gumbel(*, on: str = "survival") -> _copulas.Copula:
    """Join the components by C(u) = exp(-(Σ (-log u_j)^a)^(1/a)), with a = 1 / (1 - τ).

    By default C joins the survival functions, as a shared positive stable frailty does, and early
    failures go together most. With ``on="cdf"`` it joins the distribution functions, and long
    lives do.
    """
    return _copulas.Gumbel(on)
