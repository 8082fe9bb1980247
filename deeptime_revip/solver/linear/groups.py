"""A preconditioner for TRAM's Schur complement. ``grouping.py`` says what groups and families are.

Overlapping ensembles tie the cells of a group far more stiffly than the Laplacian shows. So this is a sum of three
inverses: the exact one of the frame term's Schur complement within each group, a coarse one that shifts whole groups,
and another that shifts whole families. Woodbury's formula then adds the hardest nodes of the transition term.
"""

import numpy as np

from ...linalg.factor import cholesky, solve_cholesky
from ...numerics.arrays import Floats, Ints, Operator, sum_by
from ...numerics.sparsity import Sparse, row_indices
from .grouping import MAX_FAMILIES, ROUNDING, Grouping
from .patches import Hardness, Patches
from .preconditioners import Inverses
from .system import NewtonSystem

# The most hard nodes, for which a dense matrix is factorised in every step.
_MAX_HARD = 700
# A node is hard if it makes the y around it at least this much stiffer.
_LEAST_HARDNESS = 2.0
# Neighbours may seem to cancel all of a node's diagonal. This much is taken to be left.
_LEAST_LEFT = 1e-3
# A patch includes the neighbours with at least this squared correlation.
_TIED = 0.1


class Groups:
    safety = 1.0

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        # For each entry of the groups' matrices, the flat place in a matrix of families x families.
        row_family = grouping.families[row_indices(grouping.pattern)]
        self.family_pairs = row_family * grouping.by_family.shape[0] + grouping.families[grouping.pattern.indices]

    def prepare(self, system: NewtonSystem, complement: Operator | None) -> Inverses:
        grouping = self.grouping
        y_diagonal = system.y_diagonal()
        complements = self._group_complements(system, y_diagonal)
        between_families = self._between_families(system, complements[grouping.matrices.entries])
        grouping.matrices.invert(complements)
        within_groups = grouping.on_y(complements)
        # A y without a node in the last term is in no group's matrix, and gets its diagonal.
        jacobi = 1.0 / y_diagonal
        jacobi[grouping.owner] = 0.0
        between_groups = grouping.coarse.inverse(system.weights, system.y_excess)

        def plain(r: Floats) -> Floats:
            z: Floats = within_groups @ r + jacobi * r + between_groups(grouping.by_group @ r)[grouping.groups]
            return z

        patched: Operator = plain
        if grouping.coarse.laplacian.factorised:  # the patches need it for many vectors at once
            patched = self._with_patches(system, plain, within_groups, jacobi, between_groups)
        if between_families is None:
            return Inverses(patched)
        return Inverses(lambda r: patched(r) + between_families(r))

    def _group_complements(self, system: NewtonSystem, y_diagonal: Floats) -> Floats:
        """The last term's ``L + L inv(A) L`` in each group, with the whole diagonal of the ``y``."""
        matrices = self.grouping.matrices
        a = matrices.identity.copy()
        a[matrices.above] = a[matrices.below] = system.weights[self.grouping.edges]
        laplacian = -a
        a[matrices.diagonal] = system.x_diagonal[self.grouping.nodes]
        laplacian[matrices.diagonal] = system.degree[self.grouping.nodes]
        complements = laplacian + 2.0 * matrices.identity  # which leaves the padding's diagonal positive
        complements[matrices.diagonal] = y_diagonal[self.grouping.owner]

        stacks = zip(matrices.stacks(complements), matrices.stacks(laplacian), matrices.stacks(a), strict=True)
        for complement, coupling, block in stacks:
            complement += coupling @ np.linalg.solve(block, coupling)
        complements[matrices.diagonal] *= 1.0 + ROUNDING
        return complements

    def _between_families(self, system: NewtonSystem, entries: Floats) -> Operator | None:
        """The inverse on shifts of whole families. ``entries`` are those of the groups' complements."""
        program = system.program
        size = self.grouping.by_family.shape[0]
        if size > MAX_FAMILIES:
            return None
        # The entries hold the diagonal of every y that is in a group's matrix. The first term feels no such shift.
        rest = system.y_diagonal()
        rest[self.grouping.owner] = 0.0
        first_term = slice(program.bounds[1])
        rest[program.owner[first_term]] -= system.degree[first_term]

        matrix = sum_by(self.family_pairs, entries, size**2).reshape(size, size)
        matrix.flat[:: size + 1] += self.grouping.by_family @ (rest + ROUNDING * system.y_degree)
        lower, info = cholesky(np.asfortranarray(matrix))
        if info != 0:
            return None
        return lambda r: solve_cholesky(lower, self.grouping.by_family @ r)[self.grouping.families]

    def _hard_nodes(self, system: NewtonSystem, compliance: Floats) -> Ints:
        hardness = Hardness(system, compliance)
        score = hardness.stiffness / np.maximum(1.0 - hardness.softness, _LEAST_LEFT)
        # Their dense matrices stay in proportion to the sparse system.
        n_edges = system.weights.size
        most_by_nodes = int(2.0 * np.sqrt(n_edges))  # nodes x nodes has at most four entries for each edge
        most_by_groups = 10 * n_edges // self.grouping.by_group.shape[0]  # groups x nodes has at most ten
        most = min(most_by_nodes, most_by_groups, _MAX_HARD)
        left_out = np.sort(score)[: max(score.size - most, 0)]
        hard = score > left_out.max(initial=_LEAST_HARDNESS)
        return np.flatnonzero(hardness.widened(hard, _TIED) if hard.any() else hard)

    def _with_patches(
        self, system: NewtonSystem, plain: Operator, within_groups: Sparse, jacobi: Floats, between_groups: Operator
    ) -> Operator:
        """Adds the stiffness of the hardest nodes by Woodbury's formula."""
        nodes = self._hard_nodes(system, within_groups.diagonal() + jacobi)
        if not nodes.size:
            return plain
        patches = Patches(system, nodes)
        coupling = patches.coupling
        transposed = coupling.T.tocsr()
        on_groups = self.grouping.by_group @ transposed
        # The patches' part of A, plus coupling @ plain @ coupling.T in its sparse and its coarse part.
        capacitance = ((coupling @ within_groups + coupling * jacobi) @ transposed).toarray()
        capacitance += on_groups.T @ between_groups(on_groups.toarray())
        capacitance += patches.block()
        lower, info = cholesky(capacitance.T)
        if info != 0:
            return plain

        def patched(r: Floats) -> Floats:
            z = plain(r)
            z -= plain(transposed @ solve_cholesky(lower, coupling @ z))
            return z

        return patched
