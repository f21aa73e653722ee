"""Let NumPy's spellings work on CasADi's symbols."""

from typing import Any

import casadi as ca
import numpy as np


def install() -> None:
    # CasADi's default mode works on symbols too, but warns about each NumPy function.
    if ca.GlobalOptions.getNumpyMode() == 0:
        ca.GlobalOptions.setNumpyMode(-1)
    usual = ca.MX.__array_ufunc__

    def with_row_vectors(self: ca.MX, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        """CasADi reads `b` in `b @ r` as a column, and fails. Products that it accepts are left alone."""
        left = inputs[0]
        if ufunc is np.matmul and isinstance(left, np.ndarray) and left.shape == (self.size1(),) != (1,):
            return ca.mtimes(self.T, left)
        return usual(self, ufunc, method, *inputs, **keywords)

    ca.MX.__array_ufunc__ = with_row_vectors
