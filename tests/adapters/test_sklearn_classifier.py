import numpy as np
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torch_muygps.sklearn import MuyGPClassifier


def test_check_estimator():
    results = check_estimator(
        MuyGPClassifier(nn_count=10, anisotropy="none", params=["nugget"]), on_skip=None
    )
    assert sum(result["status"] == "passed" for result in results) > 50


def test_in_a_pipeline_under_a_grid_search():
    X, codes = load_wine(return_X_y=True, as_frame=True)
    labels = np.array(["barolo", "grignolino", "barbera"])[codes]
    pipeline = make_pipeline(StandardScaler(), MuyGPClassifier(nn_count=15, random_state=0))
    search = GridSearchCV(pipeline, {"muygpclassifier__pca": [1, 6]}, cv=2, scoring="neg_log_loss")
    search.fit(X[::2], labels[::2])
    assert search.best_params_ == {"muygpclassifier__pca": 6}
    assert np.mean(search.predict(X[1::2]) == labels[1::2]) > 0.9
