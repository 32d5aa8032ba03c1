"""The unscented transform, as the straight line that fits a function best over the sigma points.

With L the root of P, g the spread, and a function's values at the mean and at each pair of points:

    d = (plus - minus) / 2g        e = (plus + minus) / 2 - middle        shift = sum e / g^2

the usual weighted sums come to: mean = middle + shift, cross-covariance = L D', and covariance =
D D' + sum e e' / g^2 + (beta - alpha^2) shift shift'. So the UKF is the linear filter with the slope
D / L and the last two terms as extra noise. In this form nothing large is subtracted, and the one Joseph
update and the one smoother serve it too.
"""

from kfstream.estimators.estimator import SigmaPoints
from kfstream.native.jit import apart
from kfstream.native.linalg import cholesky, wrap
from kfstream.native.structs import Ints, Matrix, Vector


@apart
def draw(sigma: SigmaPoints, x: Vector, P: Matrix) -> None:
    n, root, points = len(x), sigma.root, sigma.points
    cholesky(P, root)
    for j in range(n):
        for i in range(n):
            points[j, i] = x[i] + sigma.spread * root[i, j]
            points[n + j, i] = x[i] - sigma.spread * root[i, j]


@apart
def fit(sigma: SigmaPoints, wrapping: Ints, value: Vector, slope: Matrix, noise: Matrix) -> None:
    """From the images and `value` at the mean: make `value` the mean, set the slope, add to the noise."""
    n, m, root, images, shift = len(sigma.root), len(value), sigma.root, sigma.images, sigma.shift
    for point in range(2 * n):
        for i in range(m):
            images[point, i] -= value[i]
        for index in range(len(wrapping)):
            images[point, wrapping[index]] = wrap(images[point, wrapping[index]])
    for i in range(m):
        shift[i] = 0.0
        for j in range(n - 1, -1, -1):
            d = (images[j, i] - images[n + j, i]) / (2 * sigma.spread)
            for k in range(j + 1, n):
                d -= slope[i, k] * root[k, j]
            slope[i, j] = d / root[j, j] if root[j, j] > 0 else 0.0
            images[j, i] = (images[j, i] + images[n + j, i]) / (2 * sigma.spread)  # e / g
            shift[i] += images[j, i] / sigma.spread
        value[i] += shift[i]
    for i in range(m):
        for k in range(m):
            extra = sigma.centre_weight * (shift[i] * shift[k])
            for j in range(n):
                extra += images[j, i] * images[j, k]
            noise[i, k] += extra
