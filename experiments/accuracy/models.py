"""NumPyro models of data that scikit-learn ships. No constant of `thin` may be tuned on them.

The data are the work of:
- breast cancer: Wolberg, Street and Mangasarian;
- diabetes: Efron, Hastie, Johnstone and Tibshirani;
- iris: Anderson and Fisher;
- Linnerud's exercise data: Linnerud, as published by Tenenhaus;
- wine: Forina and others.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.stats import zscore
from sklearn import datasets

CANCER = datasets.load_breast_cancer()
DIABETES = datasets.load_diabetes(scaled=False)
IRIS = datasets.load_iris()
LINNERUD = datasets.load_linnerud()
WINE = datasets.load_wine()


def _normal(name, *shape, scale=1.0):
    return numpyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event())


def _linear(features):
    return _normal("intercept", scale=2.5) + zscore(features) @ _normal("slopes", features.shape[1])


def gaussian_process():
    """The width of every fourth iris's petals, by their length."""
    length, width = zscore(IRIS.data[::4, 2:]).T
    amplitude = numpyro.sample("amplitude", dist.LogNormal(0.0, 1.0))
    lengthscale = numpyro.sample("lengthscale", dist.InverseGamma(3.0, 3.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    signal = amplitude**2 * jnp.exp(-(((length[:, None] - length) / lengthscale) ** 2) / 2)
    numpyro.sample("width", dist.MultivariateNormal(0.0, signal + noise**2 * jnp.eye(len(length))), obs=width)


def poisson():
    """Chin-ups, by weight, waist and pulse."""
    numpyro.sample("chins", dist.Poisson(jnp.exp(_linear(LINNERUD.target))), obs=LINNERUD.data[:, 0])


def ordinal():
    """The quartile of the progression of diabetes, by age, sex, body mass and blood pressure."""
    quartile = np.digitize(DIABETES.target, np.quantile(DIABETES.target, [0.25, 0.5, 0.75]))
    ordered = dist.TransformedDistribution(dist.Normal(0.0, 2.0).expand([3]), dist.transforms.OrderedTransform())
    cutpoints = numpyro.sample("cutpoints", ordered)
    predictor = zscore(DIABETES.data[:, :4]) @ _normal("slopes", 4)
    numpyro.sample("quartile", dist.OrderedLogistic(predictor, cutpoints), obs=quartile)


def robust():
    """A wine's magnesium, by its other measurements, with Student's errors."""
    freedom = numpyro.sample("freedom", dist.Gamma(2.0, 0.1))
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    mean = _linear(np.delete(WINE.data, 4, axis=1))
    numpyro.sample("magnesium", dist.StudentT(freedom, mean, scale), obs=zscore(WINE.data[:, 4]))


def horseshoe():
    """The progression of diabetes in a hundred patients, with a regularised horseshoe prior."""
    overall = numpyro.sample("overall", dist.HalfCauchy(0.1))
    local = numpyro.sample("local", dist.HalfCauchy(1.0).expand([10]).to_event())
    slopes = numpyro.deterministic("slopes", _normal("raw", 10) / jnp.sqrt(1 + (overall * local) ** -2))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    mean = zscore(DIABETES.data[:100]) @ slopes
    numpyro.sample("progression", dist.Normal(mean, noise), obs=zscore(DIABETES.target[:100]))


def logistic():
    """Whether a tumour is benign, by thirty measurements."""
    numpyro.sample("benign", dist.Bernoulli(logits=_linear(CANCER.data)), obs=CANCER.target)


def multinomial():
    """A wine's cultivar, by thirteen measurements."""
    logits = _normal("intercepts", 3) + zscore(WINE.data) @ _normal("slopes", 13, 3)
    numpyro.sample("cultivar", dist.Categorical(logits=logits), obs=WINE.target)


def hierarchical():
    """The progression of diabetes, by body mass, with an effect for each year of age."""
    ages, group = np.unique(DIABETES.data[:, 0], return_inverse=True)
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    mean = _linear(DIABETES.data[:, 2:3]) + spread * _normal("effects", len(ages))[group]
    numpyro.sample("progression", dist.Normal(mean, noise), obs=zscore(DIABETES.target))


def crossed():
    """The same, with an effect for each level of blood pressure too. Only variational fits are tried on it."""
    mean = _linear(DIABETES.data[:, 2:3])
    for name, column in (("age", 0), ("pressure", 3)):
        levels, group = np.unique(DIABETES.data[:, column], return_inverse=True)
        mean += numpyro.sample(f"{name}_spread", dist.HalfNormal(1.0)) * _normal(name, len(levels))[group]
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    numpyro.sample("progression", dist.Normal(mean, noise), obs=zscore(DIABETES.target))


HELD_OUT = (gaussian_process, poisson, ordinal, robust, horseshoe, logistic, multinomial, hierarchical)
