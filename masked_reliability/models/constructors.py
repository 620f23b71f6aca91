"""The functions that build models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral

from masked_reliability.families.family import Family
from masked_reliability.families.registry import get_family
from masked_reliability.models import terms
from masked_reliability.models.model import Model
from masked_reliability.models.system.coherent import MAX_COMPONENTS, Coherent
from masked_reliability.models.system.copulas import Copula
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.system.structures import (
    KOutOfN,
    Mixture,
    Parallel,
    Series,
    Structure,
    members_of,
)
from masked_reliability.models.system.system import System
from masked_reliability.wording import unknown

Laws = str | Family | Sequence[str | Family]
Words = str | Sequence[str]
Terms = str | Mapping[str, Sequence[str]] | Sequence[str | Mapping[str, Sequence[str]]]


def single(family: str | Family, *, covariates: Terms = (), effect: str = "aft") -> Model:
    """Model a whole unit by one lifetime law. Candidate sets in the data play no part.

    ``covariates`` and ``effect`` are as in `series`.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.single("weibull", covariates=["load"]).param_names
    ('shape', 'scale', 'beta_load')
    """
    return _build(Series, [get_family(family)], 1, (), None, covariates, effect, None)


def series(
    components: Laws,
    m: int | None = None,
    *,
    shared: Words = (),
    names: Sequence[str] | None = None,
    covariates: Terms = (),
    effect: str = "aft",
    masking: MaskingLaw | None = None,
    copula: Copula | None = None,
) -> Model:
    """Model a system that fails with its first component. If they are independent, S = ∏ S_j.

    Parameters
    ----------
    components : family, or list of families
        Each is a name such as ``"weibull"``, or the result of `family`.
    m : int, optional
        The number of components, if one family is given and ``names`` is not.
    shared : str or sequence of str
        Parameters that the components have in common. They come first in theta.
    names : sequence of str, optional
        Names for the components. Named causes in the data are matched to them.
    covariates : sequence of str
        Columns of the data. Each component gets a coefficient ``beta_<column>`` for each.
        ``"log(volts)"`` and ``"arrhenius(temp)"``, in °C, are functions of a column. Text or
        categories get one for each level after the first, such as ``beta_maker[B]``. The data
        show the levels, unless they are listed as in ``{"maker": ["A", "B"]}``.
    effect : {"aft", "ph"}
        Whether exp(x·β) multiplies a component's life or its hazard.
    masking : masking law, optional
        One from ``mr.masking``, whose parameters follow the families' in theta. By default, a
        candidate set is taken to be equally likely whichever of its members was the cause.
    copula : copula, optional
        One from ``mr.copula``, which makes the components' lives dependent. Its parameter
        ``kendall`` comes last in theta. By default they are independent.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.series("weibull", m=2, shared="shape").param_names
    ('shape', 'scale_1', 'scale_2')
    """
    return _build(Series, components, m, shared, names, covariates, effect, masking, copula)


def parallel(
    components: Laws,
    m: int | None = None,
    *,
    shared: Words = (),
    names: Sequence[str] | None = None,
    covariates: Terms = (),
    effect: str = "aft",
    masking: MaskingLaw | None = None,
    copula: Copula | None = None,
) -> Model:
    """Model a system that fails with its last component. If they are independent, F = ∏ F_j.

    The arguments are those of `series`.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> print(mr.parallel("exponential", m=2).mean([1.0, 1.0]).round(6))
    1.5
    """
    return _build(Parallel, components, m, shared, names, covariates, effect, masking, copula)


def k_out_of_n(
    components: Laws,
    m: int | None = None,
    *,
    fails_after: int | None = None,
    needs: int | None = None,
    shared: Words = (),
    names: Sequence[str] | None = None,
    covariates: Terms = (),
    effect: str = "aft",
    masking: MaskingLaw | None = None,
    copula: Copula | None = None,
) -> Model:
    """Model a system that fails at failure number ``fails_after``, or ``needs`` so many working.

    Give exactly one of the two, since the field writes k for both. The other arguments are those
    of `series`.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.k_out_of_n("weibull", m=4, needs=3)
    k_out_of_n('weibull', m=4, fails_after=2)
    """

    def structure(m: int) -> Structure:
        k = needs if fails_after is None else fails_after
        if k is None or None not in (needs, fails_after):
            raise ValueError(
                "Give exactly one of fails_after (the failures that end the system) and needs "
                "(the working components that it needs)."
            )
        if not isinstance(k, Integral) or not 1 <= k <= m:
            name = "needs" if fails_after is None else "fails_after"
            raise ValueError(f"{name} must be a whole number from 1 to {m}, not {k!r}.")
        failures = int(k) if needs is None else m - int(k) + 1
        return {m: Parallel(m), 1: Series(m)}.get(failures, KOutOfN(m, failures))

    return _build(structure, components, m, shared, names, covariates, effect, masking, copula)


def coherent(
    components: Laws,
    m: int | None = None,
    *,
    paths: Iterable[Iterable[int | str]],
    shared: Words = (),
    names: Sequence[str] | None = None,
    covariates: Terms = (),
    effect: str = "aft",
    masking: MaskingLaw | None = None,
    copula: Copula | None = None,
) -> Model:
    """Model a system of up to 12 components that works while all those of some path work.

    ``paths`` lists the minimal path sets, by 0-based index or by name. The other arguments are
    those of `series`.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> bridge = mr.coherent("exponential", m=5, paths=[(0, 3), (1, 4), (0, 2, 4), (1, 2, 3)])
    >>> round(float(bridge.mean([1.0] * 5)), 6)
    0.816667
    """

    def structure(m: int) -> Structure:
        if m > MAX_COMPONENTS:
            raise ValueError(
                f"coherent takes at most {MAX_COMPONENTS} components, not {m}, as its cost doubles "
                "with each. series, parallel and k_out_of_n have no such limit."
            )
        listed = list(paths)
        if any(isinstance(path, str) or not isinstance(path, Iterable) for path in listed):
            raise ValueError("paths is a list of lists of components, such as [[0, 1], [0, 2]].")
        sets = {members_of("path", path, m, _words(names, "names")) for path in listed}
        if not sets or frozenset() in sets:
            raise ValueError("paths needs at least one path, and each at least one component.")
        minimal = [path for path in sets if not any(other < path for other in sets)]
        if idle := sorted(set(range(m)).difference(*minimal)):
            raise ValueError(
                f"The components at indices {idle} are in no minimal path, so they never matter. "
                "Remove them, or correct paths (indices start at 0)."
            )
        return Coherent(m, tuple(sorted(tuple(sorted(path)) for path in minimal)))

    return _build(structure, components, m, shared, names, covariates, effect, masking, copula)


def mixture(
    components: Laws,
    m: int | None = None,
    *,
    shared: Words = (),
    names: Sequence[str] | None = None,
    covariates: Terms = (),
    effect: str = "aft",
    masking: MaskingLaw | None = None,
) -> Model:
    """Model a population of several kinds of unit: S(t) = Σ weight_j S_j(t).

    The weights, all but the last, follow the families' parameters in theta. A failure's candidate
    set holds its kind. The arguments are those of `series`, but a unit has only one life, so there
    is no ``copula``.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.mixture("exponential", m=2).param_names
    ('rate_1', 'rate_2', 'weight_1')
    """
    return _build(Mixture, components, m, shared, names, covariates, effect, masking)


def _words(words: Words | None, what: str) -> tuple[str, ...]:
    listed = (words,) if isinstance(words, str) else tuple(() if words is None else words)
    if not all(isinstance(word, str) and word for word in listed) or len(set(listed)) < len(listed):
        raise ValueError(f"{what} must be distinct, non-empty strings, not {words!r}.")
    return tuple(map(str, listed))


def _masking_law(masking: object, m: int, names: Sequence[str] | None) -> MaskingLaw | None:
    if masking is None:
        return None
    if not isinstance(masking, MaskingLaw):
        raise TypeError(
            "A model's masking= takes a law, such as mr.masking.bernoulli(matrix) or "
            f"mr.masking.by_set([[0, 1]]), not {masking!r}. Plain chances are for mr.simulate."
        )
    if m == 1:
        raise ValueError("One component cannot be masked. Leave out masking=.")
    return masking.for_components(m, names)


def _check_copula(copula: object, m: int) -> None:
    if not isinstance(copula, Copula | None):
        raise TypeError(f"copula= takes mr.copula.clayton() or mr.copula.gumbel(), not {copula!r}.")
    if copula and m == 1:
        raise ValueError("A copula joins two or more components, but there is one. Leave it out.")


def _build(
    structure: Callable[[int], Structure],
    components: Laws,
    m: int | None,
    shared: Words,
    names: Sequence[str] | None,
    covariates: Terms,
    effect: str,
    masking: MaskingLaw | None,
    copula: Copula | None = None,
) -> Model:
    labels = _words(names, "names") or None
    if m is not None and (not isinstance(m, Integral) or m < 1):
        raise ValueError(f"m is the number of components, a whole number from 1 up, not {m!r}.")
    if isinstance(components, str) or not isinstance(components, Iterable):
        if m is None and labels is None:
            raise ValueError("Say how many components there are: pass m=, or a list of families.")
        components = [components] * (m or len(labels or ()))
    families = tuple(map(get_family, components))
    if not families:
        raise ValueError("The list of families is empty. Give one for each component.")
    for what, count in (("m", m), ("names", labels and len(labels))):
        if count not in (None, len(families)):
            raise ValueError(f"There are {len(families)} components, but {what} gives {count}.")
    if effect not in ("aft", "ph"):
        raise ValueError(unknown("effect", effect, ("aft", "ph")))

    columns, levels = terms.parse(covariates)
    columns = _words(columns, "covariates")
    common = terms.each_level(_words(shared, "shared"), levels)
    own = [name for family in families for name in family.params]
    own += [f"beta_{column}" for column in columns] * len(families)
    for name in common:
        if name not in own:
            raise ValueError(unknown("parameter to share", name, dict.fromkeys(own)))
        if own.count(name) < min(2, len(families)):
            raise ValueError(f"Only one component has a parameter {name!r}, so none can share it.")
    logic = structure(len(families))
    if len(families) == 1:
        logic, common = Series(1), ()
    common = tuple(name for name in dict.fromkeys(own) if name in common)
    law = _masking_law(masking, len(families), labels)
    _check_copula(copula, len(families))
    effect = effect if columns else "aft"
    system = System(families, logic, common, columns, effect, law, levels, copula)
    model = Model(system, labels)
    _words(model.param_names, "The model's parameter names")
    return model
