"""scikit-learn estimators backed by FBTN. They scale the problem and leave the solving to it."""

from fbtn_sklearn.classifiers import CompositeClassifier, SparseLogisticRegression
from fbtn_sklearn.composite_cv import CompositeClassifierCV, CompositeRegressorCV, GroupLassoCV
from fbtn_sklearn.covariance import GraphicalLasso, GraphicalLassoCV
from fbtn_sklearn.cross_validation import (
    ElasticNetCV,
    LassoCV,
    MultiTaskElasticNetCV,
    MultiTaskLassoCV,
)
from fbtn_sklearn.elastic_net import ElasticNet, Lasso, MultiTaskElasticNet, MultiTaskLasso
from fbtn_sklearn.logistic import LogisticRegression, LogisticRegressionCV
from fbtn_sklearn.path_functions import enet_path, lasso_path
from fbtn_sklearn.regressors import CompositeRegressor, GroupLasso
from fbtn_sklearn.robust import HuberRegressor, QuantileRegressor
from fbtn_sklearn.survival import CoxRegression

__all__ = [
    "CompositeClassifier",
    "CompositeClassifierCV",
    "CompositeRegressor",
    "CompositeRegressorCV",
    "CoxRegression",
    "ElasticNet",
    "ElasticNetCV",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GroupLasso",
    "GroupLassoCV",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "QuantileRegressor",
    "SparseLogisticRegression",
    "enet_path",
    "lasso_path",
]
