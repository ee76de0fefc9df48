"""`jaxcone demo`: an efficient frontier, solved as one batch."""

from argparse import Namespace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcone as jc
from jaxcone.cli.report import duration, to_json
from jaxcone.cli.terminal import StatusLine
from jaxcone.cli.timing import Stopwatch

_ASSETS, _ROWS, _BAR = 20, 9, 36


def market() -> tuple[np.ndarray, np.ndarray]:
    """Made-up expected returns, and a factor F of their covariance FᵀF."""
    random = np.random.default_rng(0)
    volatility = np.linspace(0.08, 0.4, _ASSETS)
    loadings = np.vstack([random.normal(0.3, 0.3, (3, _ASSETS)), np.eye(_ASSETS)])
    factor = np.linalg.qr(loadings * (volatility / np.linalg.norm(loadings, axis=0))).R
    return 0.01 + 0.3 * volatility + random.normal(0, 0.01, _ASSETS), factor


def portfolio(returns: Array, factor: Array, limit: Array) -> jc.Solution:
    """The long-only portfolio with the best expected return among those whose risk is at most `limit`."""
    n = returns.size
    program = jc.Program(
        c=returns,
        cone={"budget": jc.Zero(), "long": jc.Nonnegative(), "risk": jc.SecondOrder()},
        A={"budget": jnp.ones((1, n)), "long": -jnp.eye(n), "risk": jnp.vstack([jnp.zeros(n), -factor])},
        b={"budget": jnp.ones(1), "long": jnp.zeros(n), "risk": jnp.zeros(len(factor) + 1).at[0].set(limit)},
        maximize=True,
    )
    return jc.solve(program)


def demo(options: Namespace) -> bool:
    """Print the frontier and the rate, and return whether every portfolio was solved."""
    count = options.portfolios
    limits = np.linspace(0.07, 0.31, count)
    with StatusLine("demo", wanted=not options.no_progress) as line:
        watch = Stopwatch(line)
        result = watch.run(jax.jit(jax.vmap(portfolio, (None, None, 0))), *market(), limits, repeats=3)
    solved, seconds, compile_seconds = int(result.ok.sum()), watch.seconds, watch.compile_seconds
    if options.json:
        costs = {"seconds": seconds, "compile_seconds": compile_seconds, "per_second": count / seconds}
        print(to_json({"portfolios": count, "solved": solved, **costs, "risk": limits, "return": result.value}))
        return solved == count

    print(f"The best return on {_ASSETS} made-up assets at each of {count} limits on risk, by jax.vmap of jc.solve.\n")
    print("   risk  return  assets")
    for k in np.unique(np.linspace(0, count - 1, _ROWS).round().astype(int)):
        if result.ok[k]:
            bar = "#" * round(_BAR * result.value[k] / result.value[result.ok].max())
            print(f"{limits[k]:7.1%}{result.value[k]:8.2%}{np.sum(result.x[k] > 1e-4):8}  {bar}")
        else:
            print(f"{limits[k]:7.1%}  {jc.Status(int(result.status[k])).name}")
    print(f"\n{solved} of {count} second-order programs solved in {duration(seconds)}: {count / seconds:,.0f} a second")
    print(f"on {jax.default_backend()} in float64, after {duration(compile_seconds)} to compile.")
    return solved == count
