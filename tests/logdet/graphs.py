"""Graphs for the tests, and dense answers to compare with."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

from bayespar._logdet import determinant


def scatter(size, seed=0):
    return np.random.default_rng(seed).random((size, 2))


def delaunay(points):
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    shape = len(points), len(points)
    return sp.csr_array((np.ones(neighbours.size), neighbours, starts), shape=shape)


def nearest(points, k):
    size = len(points)
    found = KDTree(points).query(points, k + 1)[1]
    own = found == np.arange(size)[:, None]
    own[~own.any(axis=1), -1] = True
    links = np.ones(size * k), found[~own], k * np.arange(size + 1)
    return sp.csr_array(links, shape=(size, size))


def grid(rows, columns):
    half = sp.kronsum(sp.eye_array(rows, k=1), sp.eye_array(columns, k=1))
    return sp.csr_array(half + half.T)


def cycle(links):
    size = len(links)
    return sp.csr_array((links, (np.arange(size), (np.arange(size) + 1) % size)))


def blocks(parts):
    return sp.csr_array(sp.block_diag(parts))


def degrees(links):
    return np.maximum(links.sum(axis=1), 1)


def by_rows(links):
    return sp.csr_array(sp.diags_array(1 / degrees(links)) @ links)


def balanced(links):
    root = sp.diags_array(degrees(links) ** -0.5)
    return sp.csr_array(root @ links @ root)


def of_rows(links, method="auto"):
    """The determinant of a symmetric graph under row scaling."""
    return determinant(by_rows(links), degrees(links), 1.0, method)


def by_direction(points, count):
    links = balanced(delaunay(points)).tocoo()
    step = points[np.maximum(links.row, links.col)] - points[np.minimum(links.row, links.col)]
    sector = np.arctan2(step[:, 1], step[:, 0]) % np.pi // (np.pi / count) % count
    return [
        sp.csr_array((links.data[at], (links.row[at], links.col[at])), shape=links.shape)
        for at in (sector == k for k in range(count))
    ]


def combine(theta, matrices):
    return sum(t * matrix for t, matrix in zip(theta, matrices, strict=True))


def dense_value(theta, matrices):
    return np.linalg.slogdet(np.eye(matrices[0].shape[0]) - combine(theta, matrices))[1]


def dense_derivatives(theta, matrices):
    inverse = np.linalg.inv(np.eye(matrices[0].shape[0]) - combine(theta, matrices))
    products = np.array([matrix @ inverse for matrix in matrices])
    return -np.einsum("kii->k", products), -np.einsum("kij,lji->kl", products, products)


def dense_gauge(v, matrices):
    return np.linalg.eigvalsh(combine(v, matrices).toarray())[-1]


def from_eigenvalues(eigenvalues, rho):
    """f, f' and f''."""
    ratios = eigenvalues / (1 - rho * eigenvalues)
    value = np.log(np.abs(1 - rho * eigenvalues)).sum()
    return value, -ratios.sum().real, -(ratios**2).sum().real


def star(centre, steps):
    """An estimate, and a step each way along each axis."""
    return np.vstack([centre, np.add(centre, steps), np.subtract(centre, steps)])
