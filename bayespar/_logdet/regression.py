"""The log-determinant as a linear regression of its values on the weights of fixed nodes."""

import numpy as np


def features(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """log|1 - point . node|, of shape (m, J)."""
    return np.log(np.abs(1 - points @ nodes.T))


def ridge(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The x that minimises |design x - target|^2 + |x|^2, for each row of targets."""
    count = design.shape[1]
    stacked = np.block([[design, targets.T], [np.eye(count), np.zeros((count, len(targets)))]])
    triangle = np.linalg.qr(stacked, mode="r")
    return np.linalg.solve(triangle[:count, :count], triangle[:count, count:]).T
