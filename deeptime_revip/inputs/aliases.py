"""Names for the forms that the user's input may take, as public signatures show them."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from numpy.typing import ArrayLike
from scipy import sparse

#: One array for each trajectory, or a single trajectory's array. pandas and xarray objects serve too.
PerTrajectory: TypeAlias = ArrayLike | Iterable[ArrayLike]
#: Any of SciPy's sparse arrays and matrices. The oldest SciPy that we support has no common base class for them.
SparseMatrix: TypeAlias = sparse.spmatrix | sparse.csr_array | sparse.csc_array | sparse.coo_array
#: A dense or a sparse matrix.
MatrixLike: TypeAlias = ArrayLike | SparseMatrix
#: One state's label, several labels, or a boolean mask over all labels.
States: TypeAlias = int | Iterable[int]
#: A progress bar class such as ``tqdm``.
Progress: TypeAlias = Callable[..., object] | None
