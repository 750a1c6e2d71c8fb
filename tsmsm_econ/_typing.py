"""Types of arrays, and of common options.

The arrays' names tell a reader the dtype. They do not tell mypy, because NumPy's stubs get the
dtype of common results, such as a weighted bincount, wrong in ways that change between versions.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]
type Matrix = FloatArray | scipy.sparse.sparray  # Dense or sparse.

# What users give as options.
Label = Hashable  # Of a column, an entity or a period.
Column = Label | None
Seed = int | np.random.Generator | np.random.SeedSequence | None
Restrictions = str | ArrayLike | tuple[ArrayLike, ArrayLike]
