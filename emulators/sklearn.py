"""`fit` as a scikit-learn regressor. Only this module needs scikit-learn."""

from typing import Any, Self

import numpy as np

from emulators._core.law import Law
from emulators._fit import fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("emulators.sklearn needs `pip install 'scikit-learn>=1.6'`.") from error

__all__ = ["EmulatorRegressor"]


class EmulatorRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """An emulator that works with `clone`, pipelines and `cross_val_score`.

    Each row is one run, and equal rows are replicates. To judge it at new inputs, keep a point's
    replicates in one fold, as `GroupKFold` does.

    Parameters
    ----------
    method : str, default "auto"
        A method of `emulators.fit`.
    bounds : tuple, optional
        Known limits ``(low, high)`` of the output. Either may be None.
    options : dict, optional
        Further arguments of `emulators.fit`.

    Attributes
    ----------
    emulator_ : emulators.Emulator
        The fitted emulator.

    Examples
    --------
    >>> from emulators.sklearn import EmulatorRegressor
    >>> x = np.linspace(0, 1, 11).repeat(50)[:, None]
    >>> y = np.random.default_rng(0).normal(10 * x[:, 0], 1)
    >>> EmulatorRegressor("kernel").fit(x, y).predict([[0.5]]).round()
    array([5.])
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        bounds: tuple[float | None, float | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.method, self.bounds, self.options = method, bounds, options

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the distribution of `y` given `X`.

        Parameters
        ----------
        X : array_like of shape (runs, inputs)
            The inputs, as numbers.
        y : array_like of shape (runs,)
            Each run's output.

        Returns
        -------
        EmulatorRegressor
            This regressor.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        options = self.options or {}
        self.emulator_ = fit(self._named(X), y, self.method, bounds=self.bounds, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the mean.

        Parameters
        ----------
        X : array_like of shape (points, inputs)
            Where to predict.
        return_std : bool, default False
            Also give the standard deviation of a new run, the emulator's own error included.

        Returns
        -------
        ndarray, or a pair of them
            The means, and the standard deviations if asked for.
        """
        mean = self.predict_law(X).mean()
        return (mean, self.predict_law(X, widen=True).std()) if return_std else mean

    def predict_law(self, X: Any, *, widen: bool = False) -> Law:
        """Predict the whole distribution.

        Parameters
        ----------
        X : array_like of shape (points, inputs)
            Where to predict.
        widen : bool, default False
            Include the emulator's own error.

        Returns
        -------
        emulators.Law
            The distribution at each point.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self.emulator_.predict(self._named(X), widen=widen)

    def _named(self, X: Any) -> Any:
        names = getattr(self, "feature_names_in_", None)
        return X if names is None else dict(zip(names, X.T, strict=True))
