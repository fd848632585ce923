"""M^-1/2 z for a sparse positive definite M: the one root that ignores the order of the rows.

M^-1/2 = (2 / pi) int_0^inf (M + t^2 I)^-1 dt. With eigenvalues in [a, b], put t = sqrt(a) sn(u) /
cn(u) for Jacobi's functions of parameter 1 - a / b. The midpoint rule in u with N nodes then has a
relative error of the order of exp(-2 pi^2 N / (log(b / a) + 3)).
"""

import numpy as np
from scipy import sparse
from scipy.special import ellipj, ellipk

from bayespar._logdet import factorise

_LOG_ERROR = -28.0


def inverse_root_times(matrix: sparse.csr_array, z: np.ndarray) -> np.ndarray:
    """For columns z, by one factorisation and solve at each node."""
    factor = factorise(matrix, symmetric=True)
    probe = np.random.default_rng(0).standard_normal(len(z))
    for _ in range(20):
        probe = factor.solve(probe / np.linalg.norm(probe))
    # Inverse iteration nears the least eigenvalue from above. No eigenvalue exceeds a row's sum.
    least, greatest = 0.25 / np.linalg.norm(probe), abs(matrix).sum(axis=1).max()
    count = int(np.ceil(-_LOG_ERROR * (np.log(greatest / least) + 3) / (2 * np.pi**2)))
    step = ellipk(parameter := 1 - least / greatest) / count
    sn, cn, dn, _ = ellipj(step * (np.arange(count) + 0.5), parameter)
    total, identity = np.zeros(z.shape), sparse.eye_array(len(z), format="csr")
    for shift, weight in zip(least * (sn / cn) ** 2, dn / cn**2, strict=True):
        factor = factor.refactor(matrix + shift * identity)
        total += weight * factor.solve(z)
    return 2 / np.pi * np.sqrt(least) * step * total
