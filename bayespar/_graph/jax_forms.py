"""JAX forms of the Ops. Importing this module registers them; JAX supplies the derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from bayespar._graph.ops import Gauge, JointLogDet, LogDet, Quadratic, Smooth


def _logdet(x: Any, nodes: Any, weights: Any) -> Any:
    return weights @ jnp.log(jnp.abs(1 - nodes @ x))


def _quadratic(x: Any, left: Any, right: Any) -> Any:
    count = left.shape[2] - 1
    v, phi = jnp.append(-x[:count], 1.0), jnp.append(1.0, x[count:])
    return (phi @ (left @ v)) @ (phi @ (right @ v))


def _joint_logdet(x: Any, bands: Any) -> Any:
    n, width = bands.shape[1:]
    columns, offsets = np.nonzero(np.add.outer(np.arange(n), np.arange(width)) < n)
    entries = jnp.tensordot(x, bands, 1)[columns, offsets] / (1 + (offsets == 0))
    lower = jnp.zeros((n, n)).at[columns + offsets, columns].set(entries)
    value = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(jnp.eye(n) - lower - lower.T))).sum()
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _gauge(x: Any, region: Any) -> Any:
    return jnp.linalg.eigvalsh(jnp.tensordot(x, region, 1))[-1]


def _register(kind: type, function: Callable[..., Any]) -> None:
    @jax_funcify.register(kind)
    def _funcify(op: Smooth, **_: Any) -> Callable[..., Any]:
        return jax.value_and_grad(function) if op.order == 1 else jax.hessian(function)


_register(LogDet, _logdet)
_register(Quadratic, _quadratic)
_register(JointLogDet, _joint_logdet)
_register(Gauge, _gauge)
