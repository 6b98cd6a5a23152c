"""scikit-learn estimators backed by FBTN. They scale the problem and leave the solving to it."""

from fbtn_sklearn.classifiers import CompositeClassifier, SparseLogisticRegression
from fbtn_sklearn.cross_validation import LassoCV
from fbtn_sklearn.elastic_net import ElasticNet, Lasso, MultiTaskLasso
from fbtn_sklearn.regressors import CompositeRegressor, GroupLasso

__all__ = [
    "CompositeClassifier",
    "CompositeRegressor",
    "ElasticNet",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "SparseLogisticRegression",
]
