"""Gaussian random numbers, 32 at a time: xoshiro128++ in every lane, then Box–Muller.

All bit tricks and polynomials of the package are here. The polynomials are minimax fits:

- `direction` is within 3·10⁻⁶ of (cos, sin) at every angle;
- `squared_radius` is within a relative 2·10⁻⁶ of −2 ln u, with u rounded to float32.

The smallest u is 2⁻³¹, so the tails end at 6.56σ, where 5·10⁻¹¹ of a Gaussian is left.

`nearly_normal` makes three numbers from one word, with the first five moments of a Gaussian. That
is all that the averages of a scheme of second order depend on.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.models.compiling import cached_njit
from hpccg.models.simd import (
    WIDTH,
    Vector,
    floats,
    fma,
    from_bits,
    helper,
    load,
    signed_value,
    sqrt,
    store,
    to_bits,
)

#: Numbers made per pass of the generator. Every request is rounded up to a multiple.
BATCH = 2 * WIDTH

#: Angles are 32-bit words, so that they wrap by overflow. This is one radian.
RADIAN = 2**32 / math.tau

_SQRT_HALF_BITS = 0x3F3504F3
# u (a + b u²) has variance 1 and kurtosis 3 over the 1024 midpoints u of equal parts of (−1, 1).
_LINEAR, _CUBIC = 0.607828593, 1.76860123


def generator(seed: np.random.SeedSequence) -> NDArray[np.uint32]:
    """Return the state of WIDTH independent generators, each of period 2¹²⁸ − 1."""
    return np.asarray(seed.generate_state(4 * WIDTH), np.uint32)


@helper
def _rotated(word: Vector, bits: int) -> Vector:
    return (word << bits) | (word >> (32 - bits))


@helper
def xoshiro(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    """Return the next word of xoshiro128++ (Blackman and Vigna), and the next state."""
    word = _rotated(a + d, 7) + a
    c = c ^ a
    d = d ^ b
    return word, a ^ d, b ^ c, c ^ (b << 9), _rotated(d, 11)


@helper
def direction(angle: Vector) -> tuple[Vector, Vector]:
    """Return the cosine and sine of angles held as words, from those of the half angle."""
    x = signed_value(angle) * 2.0**-31
    y = x * x
    sine = x * fma(fma(fma(-0.00433309533, y, 0.0794343447), y, -0.64589285), y, 1.57079101)
    cosine = fma(fma(fma(0.000859690154, y, -0.0208139668), y, 0.253653209), y, -1.23369888)
    twice = sine + sine
    return fma(sine * -2.0, sine, 1.0), twice * fma(cosine, y, 1.0)


@helper
def squared_radius(word: Vector) -> Vector:
    """Return −2 ln u for the uniform number u = ((word >> 1) | 1) / 2³¹."""
    # Split 2³¹ u into 2^exponent (1 + x), with 1 + x between √½ and √2.
    bits = to_bits(signed_value((word >> 1) | 1)) - _SQRT_HALF_BITS
    halvings = signed_value(31 - (bits >> 23))
    x = from_bits((bits & 0x7FFFFF) + _SQRT_HALF_BITS) - 1.0
    series = floats(-0.244219041)
    for term in (0.375654318, -0.409095158, 0.497935885, -0.666320589, 1.00002797, -2.00000175):
        series = fma(series, x, term)
    return fma(halvings, 2 * math.log(2), series * x)


@cached_njit(forceinline=True, nogil=True)
def fill(random: NDArray[np.uint32], out: NDArray[np.float32], count: int) -> None:
    """Write `count` standard Gaussian numbers, rounded up to whole batches, to `out`."""
    a, b = load(random, 0), load(random, WIDTH)
    c, d = load(random, 2 * WIDTH), load(random, 3 * WIDTH)
    for i in range(0, count, BATCH):
        first, a, b, c, d = xoshiro(a, b, c, d)
        second, a, b, c, d = xoshiro(a, b, c, d)
        store(out, i, sqrt(squared_radius(first)))
        store(out, i + WIDTH, from_bits(second))
    store(random, 0, a)
    store(random, WIDTH, b)
    store(random, 2 * WIDTH, c)
    store(random, 3 * WIDTH, d)
    # A loop of its own: with the generator's state it would not fit in 16 registers.
    for i in range(0, count, BATCH):
        radius = load(out, i)
        cosine, sine = direction(to_bits(load(out, i + WIDTH)))
        store(out, i, radius * cosine)
        store(out, i + WIDTH, radius * sine)


@helper
def fill_bits(random: NDArray[np.uint32], out: NDArray[np.float32], count: int) -> None:
    """Write `count` random words, rounded up to whole vectors, to `out` as bit patterns."""
    a, b = load(random, 0), load(random, WIDTH)
    c, d = load(random, 2 * WIDTH), load(random, 3 * WIDTH)
    for i in range(0, count, WIDTH):
        word, a, b, c, d = xoshiro(a, b, c, d)
        store(out, i, from_bits(word))
    store(random, 0, a)
    store(random, WIDTH, b)
    store(random, 2 * WIDTH, c)
    store(random, 3 * WIDTH, d)


@helper
def nearly_normal(word: Vector, part: int, mean: Vector, deviation: float) -> Vector:
    """Return a number within 2.4 deviations of the mean, from part 0, 1 or 2 of a word's bits."""
    lowest = 1 << (10 * part)
    u = fma(signed_value(word & (1023 * lowest)), 1 / (512 * lowest), -1023 / 1024)
    return fma(u, fma(u * u, _CUBIC * deviation, _LINEAR * deviation), mean)


def normal(random: NDArray[np.uint32], *shape: int) -> NDArray[np.float32]:
    """Return an array of standard Gaussian numbers, and advance the generator."""
    count = math.prod(shape)
    out = np.empty(count + BATCH, np.float32)
    fill(random, out, count)
    return out[:count].reshape(shape)
