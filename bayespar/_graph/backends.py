"""Make the Ops known to PyTensor's compilers, which a fit by maximum likelihood never loads."""

from importlib import import_module
from importlib.util import find_spec


def register(jax: bool = True) -> None:
    """Register the Numba kernels and, where JAX is installed, the JAX forms."""
    import_module("bayespar._graph.numba_forms")
    if jax and find_spec("jax") is not None:
        import_module("bayespar._graph.jax_forms")
