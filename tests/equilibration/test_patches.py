"""The compiled patch kernels against the definition of the flux."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptreg as ar
from adaptreg.common.compatibility import geometry_dofmap

import dense
import galerkin
import meshes
import oracles

SPACES = [(1, 1), (1, 3), (1, 5), (2, 1), (2, 2), (2, 3), (2, 4), (2, 5), (3, 1), (3, 2), (3, 3)]


class Setting:
    """A Galerkin solution with seeded cellwise tensors, and data that depend on x alone."""

    def __init__(self, domain, degree, dirichlet, seed=0, contrast=10.0):
        self.domain, self.mesh, self.degree, self.dirichlet = domain, domain.mesh, degree, dirichlet
        dim, random = self.mesh.topology.dim, np.random.default_rng(seed)
        waves, self.tilt = random.uniform(5, 50, (dim * dim + 1, dim)), random.normal(size=dim)

        def tensors(x):
            noise = np.sin(waves @ x[:dim])
            root = np.eye(dim)[:, :, None] + 0.3 * noise[1:].reshape(dim, dim, -1)
            return contrast ** (noise[0] / 2) * np.einsum("ikc,jkc->ijc", root, root).reshape(
                dim**2, -1
            )

        self.tensors = tensors
        self.weight = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (dim, dim))))
        self.weight.interpolate(tensors)
        self.shift = fem.Constant(self.mesh, 0.0)
        ramp = 1 + ufl.dot(fem.Constant(self.mesh, self.tilt), ufl.SpatialCoordinate(self.mesh))
        self.source, self.inflow = ramp**degree + self.shift, ramp
        if dirichlet == []:
            net = oracles.assembled(self.source * ufl.dx + self.inflow * domain.ds())
            self.shift.value = -net
        self.u = galerkin.solve(
            domain, degree, self.source, dirichlet=dirichlet, inflow=self.inflow, weight=self.weight
        )
        self.flux = -self.weight * ufl.grad(self.u)

    def equilibrated(self):
        equilibrator = ar.Equilibrator(self.domain, self.degree, dirichlet=self.dirichlet)
        return equilibrator(self.flux, self.source, neumann=self.inflow, weight=self.weight)

    def check_against_dense(self, is_open):
        mesh, dim = self.mesh, self.mesh.topology.dim
        points, vertices = mesh.geometry.x[:, :dim], np.array(geometry_dofmap(mesh.geometry))
        reference = oracles.fine_rule(dim, 1, 2 * self.degree + 2)[0]
        flux, ours = (galerkin.values(f, mesh, reference) for f in (self.flux, self.equilibrated()))
        theirs = dense.equilibrate(
            points,
            vertices,
            self.degree,
            lambda c, x: flux[c],
            lambda c, x: (1 + x @ self.tilt) ** self.degree + self.shift.value,
            lambda x: 1 + x @ self.tilt,
            is_open,
            self.tensors(points[vertices].mean(axis=1).T).T.reshape(-1, dim, dim),
        )
        for c, corners in enumerate(points[vertices]):
            expected = theirs(c, corners[0] + reference @ (corners[1:] - corners[0]))
            assert np.abs(ours[c] - expected).max() < 1e-10 * np.abs(ours).max()


@pytest.mark.parametrize(("dim", "degree"), SPACES)
def test_the_kernels_match_a_dense_patch_solver(dim, degree):
    domain = meshes.box(dim, (5, 3, 1)[dim - 1] + ((dim, degree) == (3, 1)), seed=degree)
    Setting(domain, degree, ["x0"]).check_against_dense(lambda x: np.isclose(x[0], 0))


@pytest.mark.parametrize("dirichlet", [[], ["x0", "x1", "y0", "y1"]])
def test_they_match_it_for_pure_neumann_and_pure_dirichlet_boundaries(dirichlet):
    Setting(meshes.box(2, 3, seed=7), 2, dirichlet).check_against_dense(lambda x: bool(dirichlet))


@pytest.mark.parametrize(
    "arrays",
    [meshes.fan(41), ([[0, 0], [0, 1], [1, 0]], [[0, 1, 2]])],
    ids=["a vertex with 41 cells", "one clockwise cell"],
)
def test_they_match_it_on_awkward_patches(arrays):
    domain = ar.Domain(meshes.build(*arrays), boundaries={"dirichlet": lambda x: x[1] < 0.01})
    Setting(domain, 2, ["dirichlet"]).check_against_dense(lambda x: x[1] < 0.01)


@pytest.mark.ranks
@settings(max_examples=12)
@given(st.sampled_from([(1, 3), (2, 1), (2, 2), (2, 5), (3, 1), (3, 2)]), st.integers(0, 2**31))
def test_the_flux_is_conservative_continuous_and_independent_of_the_partition(space, seed):
    (dim, degree), random = (
        MPI.COMM_WORLD.bcast(space),
        np.random.default_rng(MPI.COMM_WORLD.bcast(seed)),
    )
    n, seed, contrast = (
        random.integers(2, (9, 6, 3)[dim - 1]),
        random.integers(2**31),
        10.0 ** random.integers(7),
    )
    dirichlet = [name for name in meshes.faces(dim) if random.random() < 0.4]
    distances = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        setting = Setting(
            meshes.box(dim, n, seed, comm, ghosted=True), degree, dirichlet, seed, contrast
        )
        sigma, domain = setting.equilibrated(), setting.domain
        normal, size = ufl.FacetNormal(domain.mesh), oracles.norm(sigma)
        assert oracles.norm(ufl.div(sigma) - setting.source) < 1e-8 * size
        assert oracles.norm(ufl.jump(sigma, normal), ufl.dS) < 1e-11 * size
        missed = (ufl.dot(sigma, normal) + setting.inflow) ** 2
        # One form for each dimension and degree, whichever faces have Dirichlet values.
        switches = fem.Constant(
            domain.mesh, [float(name not in dirichlet) for name in meshes.faces(dim)]
        )
        form = sum(
            on * missed * domain.ds(name)
            for on, name in zip(switches, meshes.faces(dim), strict=True)
        )
        assert oracles.assembled(form) ** 0.5 < 1e-11 * size
        distances.append(oracles.norm(sigma - setting.flux) / size)
    assert distances[0] == pytest.approx(distances[1], abs=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize("owners", ["scattered", "one rank"])
def test_patches_may_be_spread_over_the_ranks_in_any_way(owners):
    points, cells = meshes.box_arrays(2, 4, seed=1)
    ranks = np.arange(len(cells)) if owners == "scattered" else np.ones(len(cells))
    distances = []
    for mesh in (
        meshes.build(points, cells, owners=ranks),
        meshes.build(points, cells, MPI.COMM_SELF),
    ):
        setting = Setting(meshes.with_faces(mesh), 2, ["x0"])
        distances.append(oracles.norm(setting.equilibrated() - setting.flux))
    assert distances[0] == pytest.approx(distances[1], rel=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "shift"), [(2, [1, 1]), (3, [1, 1, 0])], ids=["vertex", "edge"])
def test_a_mesh_that_touches_itself_gets_the_right_divergence(dim, shift, warns):
    mesh = meshes.build(*meshes.two_boxes(dim, 2, shift))
    domain = ar.Domain(mesh, boundaries={"ends": lambda x: np.isclose(abs(x[0] - 1), 1)})
    setting = Setting(domain, 1, ["ends"])
    with warns("global correction"):
        sigma = setting.equilibrated()
    assert oracles.norm(ufl.div(sigma) - setting.source) < 1e-11
