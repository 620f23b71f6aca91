"""Probabilities of dependent components by inclusion–exclusion, in mpmath with many digits."""

import itertools

import mpmath as mp

DIGITS = 400


def joint(name, kendall, margins):
    """The copula itself, from its textbook formula."""
    kendall = mp.mpf(kendall)
    if kendall == 0 or min(margins) == 0:
        return mp.fprod(margins)
    if name == "clayton":
        a = 2 * kendall / (1 - kendall)
        return (mp.fsum(u**-a - 1 for u in margins) + 1) ** (-1 / a)
    a = 1 / (1 - kendall)
    return mp.exp(-(mp.fsum((-mp.log(u)) ** a for u in margins) ** (1 / a)))


def box(copula, kendall, ends):
    """The chance that each component's H at failure lies within its (low, high)."""

    def margin(cum):
        return mp.exp(-cum) if copula.on == "survival" else -mp.expm1(-cum)

    sides = [sorted(map(margin, map(mp.mpf, pair))) for pair in ends]
    corners = itertools.product(*([(high, 1), (low, -1)][: 1 + (low > 0)] for low, high in sides))
    return mp.fsum(
        mp.fprod(s for _, s in corner) * joint(copula.name, kendall, [u for u, _ in corner])
        for corner in corners
    )


def tails(copula, kendall, works, log_cum, digits=DIGITS):
    """The logs of S, F and each P(j is critical | it fails now), given the components' log H."""
    with mp.workdps(digits):
        cum, m = [mp.exp(mp.mpf(float(a))) for a in log_cum], len(log_cum)
        step = mp.mpf(10) ** -25

        def chance(states, failing=None):
            ends = [(h, mp.inf) if up else (0, h) for h, up in zip(cum, states, strict=True)]
            if failing is not None:
                ends[failing] = cum[failing], cum[failing] * (1 + step)
            return box(copula, kendall, ends)

        states = list(itertools.product((0, 1), repeat=m))
        values = [mp.fsum(chance(s) for s in states if works(s) == up) for up in (True, False)]
        for j in range(m):
            own = [s for s in states if s[j] and works(s) and not works((*s[:j], 0, *s[j + 1 :]))]
            density = mp.exp(-cum[j]) * cum[j] * step
            values.append(mp.fsum(chance(s, j) for s in own) / density)
        return [float(mp.log(v)) if v > 0 else float("nan") for v in values]
