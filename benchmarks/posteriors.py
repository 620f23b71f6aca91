"""The time for a posterior of three masked Weibull components and 100 units, beside plain NumPyro.

Times are processor seconds, summed over threads, so on several idle cores the wait is shorter.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import timing

import masked_reliability as mr

N, THETA, END = 100, [1.2, 1000, 1.5, 900, 2, 850], 700
RANGES = np.array([[0.5, 4], [300, 4000]] * 3)
PRIOR = {name: mr.between(*r) for name, r in zip(timing.MODEL.param_names, RANGES, strict=True)}
DRAWS = 1200  # By importance sampling, these are worth over 1000 independent draws.


def sample(seed: int, masking: float = 0.3) -> mr.Data:
    rng = np.random.default_rng(seed)
    lives = np.array(THETA[1::2]) * rng.weibull(THETA[::2], (N, 3))
    t, failed = np.minimum(lives.min(1), END), lives.min(1) < END
    sets = ((lives == t[:, None]) | (rng.random((N, 3)) < masking)) & failed[:, None]
    return mr.Data.from_arrays(t, failed, candidates=sets)


def _ours() -> tuple[float, str, list[float]]:
    data, fit, began = sample(0), mr.fit, time.process_time()
    message = fit(timing.MODEL, data, prior=PRIOR, draws=DRAWS).message
    first, each = time.process_time() - began, []
    for masking, reps in ((0.3, 4), (0.3, 64), (0.7, 32)):  # The first compiles.
        design = {"observe": mr.observe.right_censor(END), "masking": masking}
        began = time.process_time()
        mr.monte_carlo(timing.MODEL, THETA, N, reps, seed=0, prior=PRIOR, draws=DRAWS, **design)
        each.append((time.process_time() - began) / reps)
    return first, message, each[1:]


def _plain() -> tuple[float, float]:
    """Run NUTS with NumPyro's defaults, on a likelihood by hand, as one compiled function."""
    import numpyro
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    centre, sd = np.log(RANGES).mean(1), np.diff(np.log(RANGES))[:, 0] / 5.1517

    def model(t: jax.Array, sets: jax.Array) -> None:
        logs = numpyro.sample("logs", numpyro.distributions.Normal(centre, sd))
        cumulative = jnp.exp(jnp.exp(logs[::2]) * (jnp.log(t)[:, None] - logs[1::2]))
        hazard = (sets * jnp.exp(logs[::2]) * cumulative).sum(1) / t
        numpyro.factor("rows", jnp.log(jnp.where(sets.any(1), hazard, 1)).sum() - cumulative.sum())

    @jax.jit
    def draws(t: jax.Array, sets: jax.Array) -> jax.Array:
        kernel = NUTS(model, init_strategy=numpyro.infer.init_to_median)
        chain = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        chain.run(jax.random.key(0), t, sets)
        return chain.get_samples()["logs"]

    times, effective = [], []
    for data in map(sample, range(6)):
        began = time.process_time()
        logs = np.asarray(draws(data.t, data.candidates))
        times.append(time.process_time() - began)
        effective.append(effective_sample_size(logs[None]).min())
    # The warm-up is paid once, and the rest grows with the number of effective draws.
    scaled = np.array(times) * (1 + 2 * 1000 / np.array(effective)) / 3
    return times[0], float(np.median(scaled[1:]))


def ours() -> None:
    (first, message, (light, heavy)), _ = timing.fresh(_ours)
    print(f"A first fit, with compiling: {first:.1f} s. {message}")
    print(f"A replication: {1e3 * light:.0f} ms at masking 0.3, and {1e3 * heavy:.0f} ms at 0.7")


def plain() -> None:
    (first, each), _ = timing.fresh(_plain)
    print(f"Plain NumPyro: {first:.1f} s at first, then {1e3 * each:.0f} ms for 1000 effective")


if __name__ == "__main__":
    timing.run(ours, plain)
