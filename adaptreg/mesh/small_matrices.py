"""Kernels for stacks of matrices of at most 3 × 3, for which NumPy and LAPACK are slow."""

from itertools import combinations

import numpy as np

from adaptreg.common.jit import kernel, kernel_array, map_rows, subkernel
from adaptreg.common.simd import cursor


@kernel
def affine_maps(x: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Jacobians, inverses and determinants of the simplices with corners `x[nodes]`."""
    count, dim = nodes.shape[0], nodes.shape[1] - 1
    jacobians, inverses = np.empty((count, dim, dim)), np.empty((count, dim, dim))
    determinants = np.empty(count)
    a, adjugate = np.eye(3), np.empty((3, 3))
    for c in range(count):
        for i in range(dim):
            for j in range(dim):
                jacobians[c, i, j] = a[i, j] = x[nodes[c, j + 1], i] - x[nodes[c, 0], i]
        determinant = adjugate_of(a, adjugate)
        determinants[c], reciprocal = determinant, 1 / determinant
        for i in range(dim):
            for j in range(dim):
                inverses[c, i, j] = adjugate[i, j] * reciprocal
    return jacobians, inverses, determinants


@kernel
def transformed(vectors: np.ndarray, matrices: np.ndarray, transposed: bool) -> np.ndarray:
    """`vectors` (n, m, dim) times `matrices` (n, dim, dim) or their transposes."""
    (count, modes, dim), products = vectors.shape, np.empty_like(vectors)
    across, down = (dim, 1) if transposed else (1, dim)
    for c in range(count):
        matrix = cursor(matrices, c * dim * dim)
        for m in range(c * modes, (c + 1) * modes):
            vector, product = cursor(vectors, m * dim), cursor(products, m * dim)
            for i in range(dim):
                total = vector[0] * matrix[i * across]
                if dim > 1:
                    total += vector[1] * matrix[i * across + down]
                if dim > 2:
                    total += vector[2] * matrix[i * across + 2 * down]
                product[i] = total
    return products


@subkernel
def adjugate_of(a: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with the adjugate of a 3 × 3 matrix, and return the determinant."""
    for i in range(3):
        for j in range(3):
            k, m, p, q = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            out[j, i] = a[k, p] * a[m, q] - a[k, q] * a[m, p]
    return a[0, 0] * out[0, 0] + a[0, 1] * out[1, 0] + a[0, 2] * out[2, 0]


@kernel
def congruent(matrices: np.ndarray, tensors: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """C K Cᵀ/w, for `matrices` C (n, q, dim, dim), `tensors` K (n, q or 1, dim, dim) and w."""
    (count, points, dim, _), found, row = matrices.shape, np.empty_like(matrices), np.empty(3)
    for c in range(count):
        for q in range(points):
            at, factor = min(q, tensors.shape[1] - 1), 1 / divisors[c, q]
            for i in range(dim):
                for k in range(dim):
                    row[k] = 0.0
                    for j in range(dim):
                        row[k] += matrices[c, q, i, j] * tensors[c, at, j, k]
                for j in range(dim):
                    total = 0.0
                    for k in range(dim):
                        total += row[k] * matrices[c, q, j, k]
                    found[c, q, i, j] = factor * total
    return found


def inverted(tensors: np.ndarray) -> np.ndarray:
    """The inverses of positive definite `tensors` (n, ..., dim, dim)."""
    if len(tensors) > 1 and tensors.strides[0] == 0:
        return np.broadcast_to(inverted(tensors[:1]), tensors.shape)
    flat = kernel_array(tensors).reshape(-1, *tensors.shape[-2:])
    return map_rows(_inverses, flat).reshape(tensors.shape)


@kernel
def _inverses(tensors: np.ndarray) -> np.ndarray:
    """By the adjugate, which is ten times faster than LAPACK for matrices this small."""
    dim, found = tensors.shape[1], np.empty_like(tensors)
    a, adjugate = np.eye(3), np.empty((3, 3))
    for c in range(len(tensors)):
        # Scaled, so that the determinant of a huge or tiny tensor stays in range.
        scale = 1 / tensors[c, 0, 0]
        for i in range(dim):
            for j in range(dim):
                a[i, j] = scale * tensors[c, i, j]
        scale /= adjugate_of(a, adjugate)
        for i in range(dim):
            for j in range(dim):
                found[c, i, j] = scale * adjugate[i, j]
    return found


def eigenvalue_means(values: np.ndarray) -> list[np.ndarray]:
    """For k = 2 to dim, the k-th root (n, q) of the mean product of k eigenvalues.

    They show changes of a small eigenvalue that the entries of `values` (n, q, ...) hide. Unlike
    the sorted eigenvalues, they have no kink where two cross. Scalars have none.
    """
    dim, means = values.shape[2] if values.ndim > 2 else 1, []
    for k in range(2, dim + 1):
        minors = [np.linalg.det(values[..., i, :][..., i]) for i in combinations(range(dim), k)]
        means.append(np.abs(np.mean(minors, axis=0)) ** (1 / k))
    return means


def relative_to_mean(tensors: np.ndarray) -> np.ndarray:
    """The `tensors` (n, q, dim, dim) in the basis that makes each row's mean the identity.

    There a slight turn of a very anisotropic tensor is a large change. The basis is orthogonal, and
    an eigenvalue counts as at least 1e-11 of the largest, which keeps round-off small.
    """
    eigenvalues, axes = np.linalg.eigh(tensors.mean(axis=1))
    least = 1e-11 * np.abs(eigenvalues).max(axis=1, keepdims=True) + 1e-300
    basis = (axes / np.sqrt(np.maximum(eigenvalues, least))[:, None])[:, None]
    return basis.swapaxes(2, 3) @ tensors @ basis


def least_eigenvalues(values: np.ndarray) -> np.ndarray:
    """(n, q), of scalars or symmetric matrices `values` (n, q, ...). It is 0 if not finite."""
    values = np.where(np.isfinite(values), values, 0.0)
    return values if values.ndim == 2 else np.linalg.eigvalsh(values)[..., 0]
