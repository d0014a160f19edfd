"""Sparse test matrices: graphs, meshes and stiffness matrices."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.spatial

Sparse = scipy.sparse.csr_array


def _normalized(adjacency: Sparse) -> Sparse:
    scale = scipy.sparse.diags_array(adjacency.sum(1) ** -0.5)
    return Sparse(scale @ adjacency @ scale)


def clustered_graph(m: int, clusters: int, seed: int) -> Sparse:
    """The normalised adjacency of a random graph of degree 10, with 5% of edges across clusters."""
    rng, size = np.random.default_rng(seed), m // clusters
    source = np.repeat(np.arange(m), 5)
    inside = np.minimum(source // size, clusters - 1) * size + rng.integers(size, size=5 * m)
    target = np.where(rng.random(5 * m) < 0.05, rng.integers(m, size=5 * m), inside)
    edges = scipy.sparse.coo_array((np.ones(5 * m), (source, target)), shape=(m, m))
    return _normalized(Sparse(edges + edges.T))


def neighbour_graph(m: int, dimension: int, seed: int) -> Sparse:
    """The normalised adjacency of each point's 10 nearest neighbours, in a cube."""
    points = np.random.default_rng(seed).random((m, dimension))
    nearest = scipy.spatial.KDTree(points).query(points, 11, workers=-1)[1][:, 1:]
    edges = Sparse((np.ones(10 * m), nearest.ravel(), 10 * np.arange(m + 1)), shape=(m, m))
    return _normalized(edges.maximum(edges.T))


def graph_with_hubs(m: int, hubs: int, seed: int) -> Sparse:
    """The adjacency of a random graph of degree 10, in which each hub reaches 5 to 80% of all."""
    rng = np.random.default_rng(seed)
    spokes = [np.flatnonzero(rng.random(m) < share) for share in rng.uniform(0.05, 0.8, hubs)]
    stars = [[np.full_like(ends, hub), ends] for hub, ends in enumerate(spokes)]
    return _simple_graph(np.hstack([rng.integers(m, size=(2, 5 * m)), *stars]), m)


def scale_free_graph(m: int, seed: int) -> Sparse:
    """Chung and Lu's model, with the degrees of preferential attachment."""
    weights = np.arange(1, m + 1) ** -0.5
    ends = np.random.default_rng(seed).choice(m, (2, 5 * m), p=weights / weights.sum())
    return _simple_graph(ends, m)


def laplacian_of(adjacency: Sparse) -> Sparse:
    return Sparse(scipy.sparse.diags_array(adjacency.sum(1)) - adjacency)


def _simple_graph(ends: np.ndarray, m: int) -> Sparse:
    ends = ends[:, ends[0] != ends[1]]
    edges = Sparse((np.ones(ends.shape[1]), ends), shape=(m, m))
    return Sparse(1.0 * (edges + edges.T > 0))


def _assemble(cells: np.ndarray, local: np.ndarray) -> Sparse:
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    return Sparse(scipy.sparse.coo_array((local.ravel(), (rows.ravel(), columns.ravel()))))


def surface_mesh(m: int, seed: int) -> tuple[Sparse, Sparse]:
    """The cotangent Laplacian and the consistent mass of a bumpy closed surface."""
    rng, index = np.random.default_rng(seed), np.arange(m) + 0.5
    height, angle = 1 - 2 * index / m, np.pi * (1 + 5**0.5) * index
    points = (
        np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1) * (1 - height**2)[:, None] ** 0.5
    )
    points = points + np.outer(height, [0, 0, 1]) + rng.normal(size=(m, 3)) * 0.5 / m**0.5
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cells = scipy.spatial.ConvexHull(points).simplices
    points *= 1 + 0.2 * np.sin(points @ rng.normal(size=(3, 3)) * 2).prod(1, keepdims=True)
    sides = np.roll(points[cells], 1, 1) - np.roll(points[cells], -1, 1)
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)[:, None, None] / 2
    stiffness = sides @ sides.transpose(0, 2, 1) / (4 * areas)
    return _assemble(cells, stiffness), _assemble(cells, areas * (1 + np.eye(3)) / 12)


def elastic_block(cells: tuple[int, ...], seed: int) -> tuple[Sparse, Sparse]:
    """Stiffness and mass of a clamped cantilever of multilinear elements, of uneven material."""
    dimension, nodes = len(cells), tuple(n + 1 for n in cells)
    corners = np.array(list(np.ndindex(*[2] * dimension)))
    of_shear, of_volume, of_mass = 0.0, 0.0, 0.0
    for point in 0.5 + (corners - 0.5) / 3**0.5:
        factors = np.where(corners, point, 1 - point)
        shape = factors.prod(1)
        slopes = shape[:, None] / factors * (2 * corners - 1)
        strain = np.einsum("ai,jk->ajik", slopes, np.eye(dimension)).reshape(
            slopes.size, -1, dimension
        )
        strain = (strain + strain.transpose(0, 2, 1)).reshape(slopes.size, -1)
        of_shear = of_shear + strain @ strain.T / 2
        of_volume = of_volume + np.outer(slopes, slopes)
        of_mass = of_mass + np.kron(np.outer(shape, shape), np.eye(dimension))
    origins = np.array(list(np.ndindex(*cells)))
    joints = np.ravel_multi_index(tuple((origins[:, None] + corners).transpose(2, 0, 1)), nodes)
    unknowns = (dimension * joints[..., None] + np.arange(dimension)).reshape(len(origins), -1)
    material = np.exp(np.random.default_rng(seed).normal(size=(2, len(origins), 1, 1)) / 2)
    free = slice(dimension * int(np.prod(nodes[1:])), None)
    pair = material[0] * (of_shear + 1.5 * of_volume), material[1] * of_mass
    stiffness, mass = (_assemble(unknowns, local / len(corners))[free, free] for local in pair)
    mass.eliminate_zeros()
    return stiffness, mass


def magnetic_lattice(side: int, flux: float, seed: int) -> scipy.sparse.csr_array:
    """Hopping on a square with disorder, in a magnetic field of `flux` radians a cell."""
    site = np.arange(side * side).reshape(side, side)
    rows = np.concatenate([site[:-1].ravel(), site[:, :-1].ravel()])
    columns = np.concatenate([site[1:].ravel(), site[:, 1:].ravel()])
    phases = np.concatenate([np.zeros(side * side - side), flux * (site[:, :-1] // side).ravel()])
    hops = scipy.sparse.coo_array((-np.exp(1j * phases), (rows, columns)), (side**2, side**2))
    potential = scipy.sparse.diags_array(np.random.default_rng(seed).random(side**2))
    return (hops + hops.conj().T + potential).tocsr()
