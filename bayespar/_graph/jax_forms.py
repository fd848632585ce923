"""JAX forms of the Ops. Importing this module registers them; JAX supplies the derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor import get_scalar_constant_value

from bayespar._algebra.distance import HALVINGS, LOGITS, NEWTON_STEPS, distance
from bayespar._graph.ops import (
    Gauge,
    JointLogDet,
    Lancaster,
    LogDet,
    LogDetByGroup,
    Quadratic,
    ShareAt,
    Smooth,
)
from bayespar._graph.sparse_ops import SparseTimes


def _logdet(x: jax.Array, nodes: jax.Array, weights: jax.Array) -> jax.Array:
    return weights @ jnp.log(jnp.abs(1 - nodes @ x))


def _logdet_by_group(
    x: jax.Array, nodes: jax.Array, weights: jax.Array, owners: jax.Array
) -> jax.Array:
    return weights @ jnp.log(jnp.abs(1 - nodes[:, 0] * x[owners]))


def _lancaster(x: jax.Array, nodes: jax.Array, weights: jax.Array, series: jax.Array) -> jax.Array:
    phi = (x[1] + x[2] * nodes[:, 0]) / (1 - x[0] * nodes[:, 0])
    return weights @ jnp.polyval(series[::-1], phi).real


def _quadratic(x: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    count = left.shape[2] - 1
    v, phi = jnp.append(-x[:count], 1.0), jnp.append(1.0, x[count:])
    return (phi @ (left @ v)) @ (phi @ (right @ v))


def _joint_logdet(x: jax.Array, bands: jax.Array) -> jax.Array:
    n, width = bands.shape[1:]
    columns, offsets = np.nonzero(np.add.outer(np.arange(n), np.arange(width)) < n)
    entries = jnp.tensordot(x, bands, 1)[columns, offsets] / (1 + (offsets == 0))
    lower = jnp.zeros((n, n)).at[columns + offsets, columns].set(entries)
    value = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(jnp.eye(n) - lower - lower.T))).sum()
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _gauge(x: jax.Array, region: jax.Array) -> jax.Array:
    summed = jnp.tensordot(x, region, 1)
    return (summed if region.shape[2] == 1 else jnp.linalg.eigvalsh(summed)).max()


def _share_at(x: jax.Array, shifts: jax.Array, counts: jax.Array) -> jax.Array:
    def gap(logit: jax.Array) -> jax.Array:
        return x[0] ** 2 - distance(jax.nn.sigmoid(logit), shifts, counts, jnp.log1p) ** 2

    logit, step = jnp.mean(jnp.array(LOGITS)), np.ptp(LOGITS) / 4
    for _ in range(HALVINGS):
        logit, step = logit + step * jnp.sign(gap(logit)), step / 2
    for _ in range(NEWTON_STEPS):
        logit = jnp.clip(logit - gap(logit) / jax.grad(gap)(logit), *LOGITS)
    return jax.nn.sigmoid(logit)


def _register(kind: type, function: Callable[..., jax.Array]) -> None:
    @jax_funcify.register(kind)
    def _funcify(op: Smooth, **_: object) -> Callable[..., jax.Array]:
        return jax.value_and_grad(function) if op.order == 1 else jax.hessian(function)


@jax_funcify.register(SparseTimes)
def _sparse_times(op: SparseTimes, node: Apply, **_: object) -> Callable[..., jax.Array]:
    size = int(get_scalar_constant_value(node.inputs[-1]))
    return lambda x, rows, columns, values, _: jnp.zeros(size).at[rows].add(values * x[columns])


_register(LogDet, _logdet)
_register(LogDetByGroup, _logdet_by_group)
_register(Lancaster, _lancaster)
_register(Quadratic, _quadratic)
_register(JointLogDet, _joint_logdet)
_register(Gauge, _gauge)
_register(ShareAt, _share_at)
