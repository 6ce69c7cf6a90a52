"""The distributions that a value may follow. All are bounded, so every sample can be checked in advance."""

import hashlib
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

NORMAL_CUTOFF = 4.0  # standard deviations
NAMES = ("uniform", "log_uniform", "integers", "normal", "choice")


def is_distribution(raw: Any) -> bool:
    """Whether a raw TOML value is written as a distribution, such as { uniform = [1, 5] }."""
    return isinstance(raw, dict) and ((len(raw) == 1 and next(iter(raw)) in NAMES) or "variable" in raw)


def name_words(name: str) -> list[int]:
    words: list[int] = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()
    return words


def stream(seed: int, index: int, name: str, scope: tuple[int, ...] = ()) -> np.random.SeedSequence:
    """The stream of a key in a sample. `scope` has an entry for each instance of a group around the key."""
    return np.random.SeedSequence(seed, spawn_key=(index, *name_words(name), *scope))


class Distribution(Protocol):
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each entry."""

    def typical(self) -> np.ndarray:
        """A central value."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent values, along a new first axis."""


@dataclass(frozen=True)
class Constant:
    value: np.ndarray

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.value, self.value

    def typical(self) -> np.ndarray:
        return self.value

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.broadcast_to(self.value, (count, *self.value.shape))


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.low), np.array(self.high)

    def typical(self) -> np.ndarray:
        return np.array((self.low + self.high) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.low + (self.high - self.low) * rng.random(count)


class LogUniform(Uniform):
    def typical(self) -> np.ndarray:
        """The mean, so that a drawn density predicts the mean cost."""
        spread = np.log(self.high) - np.log(self.low)
        return np.array((self.high - self.low) / spread if spread > 1e-9 else self.low)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        exponents = Uniform(np.log(self.low), np.log(self.high)).draw(rng, count)
        return np.asarray(np.clip(np.exp(exponents), self.low, self.high))


class Integers(Uniform):
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.integers(int(self.low), int(self.high), count, endpoint=True).astype(float)


@dataclass(frozen=True)
class Normal:
    """Truncated at `NORMAL_CUTOFF` standard deviations."""

    mean: float
    deviation: float

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        reach = NORMAL_CUTOFF * self.deviation
        return np.array(self.mean - reach), np.array(self.mean + reach)

    def typical(self) -> np.ndarray:
        return np.array(self.mean)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        quantiles = Uniform(ndtr(-NORMAL_CUTOFF), ndtr(NORMAL_CUTOFF)).draw(rng, count)
        return np.asarray(np.clip(self.mean + self.deviation * ndtri(quantiles), *self.limits()))


@dataclass(frozen=True)
class Choice:
    """One of `options`, along its first axis."""

    options: np.ndarray

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(np.fmin.reduce(self.options)), np.asarray(np.fmax.reduce(self.options))

    def typical(self) -> np.ndarray:
        if self.options.ndim == 1 and np.isfinite(self.options).all():
            return np.array(self.options.mean())
        return np.asarray(self.options[len(self.options) // 2])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.asarray(self.options[rng.integers(len(self.options), size=count)])


@dataclass(frozen=True)
class Stack:
    """A list whose entries are drawn independently."""

    entries: tuple[Distribution, ...]

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        lows, highs = zip(*(entry.limits() for entry in self.entries), strict=True)
        return np.stack(lows), np.stack(highs)

    def typical(self) -> np.ndarray:
        return np.stack([entry.typical() for entry in self.entries])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.stack([entry.draw(rng, count) for entry in self.entries], axis=1)


@dataclass(frozen=True)
class Span:
    """`length` evenly spaced values between two ends, which may be drawn."""

    first: Distribution
    last: Distribution
    length: int

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.linspace(self.first.limits(), self.last.limits(), self.length, axis=1)
        return low, high

    def typical(self) -> np.ndarray:
        return np.linspace(self.first.typical(), self.last.typical(), self.length)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.linspace(self.first.draw(rng, count), self.last.draw(rng, count), self.length, axis=1)


@dataclass(frozen=True)
class Shared:
    """`scale` times a variable, plus `offset`. The variable belongs to the group at `depth`, or to none."""

    name: str
    depth: int
    law: Distribution
    scale: Distribution
    offset: Distribution

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        products = [end * factor for end in self.law.limits() for factor in self.scale.limits()]
        low, high = self.offset.limits()
        return np.asarray(np.min(products, axis=0) + low), np.asarray(np.max(products, axis=0) + high)

    def typical(self) -> np.ndarray:
        return np.asarray(self.law.typical() * self.scale.typical() + self.offset.typical())

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The variable's own stream follows from that of `rng`, which names the sample and the groups."""
        seeds: Any = rng.bit_generator.seed_seq
        index, _, _, _, _, *scope = seeds.spawn_key or (0,) * 5
        own = stream(seeds.entropy, index, f"variables.{self.name}", tuple(scope[: self.depth]))
        value = self.law.draw(np.random.Generator(np.random.PCG64(own)), 1)[0]
        scales, offsets = self.scale.draw(rng, count), self.offset.draw(rng, count)
        drawn = [value * scale + offset for scale, offset in zip(scales, offsets, strict=True)]
        return np.reshape(drawn, (count, *self.typical().shape))


def is_whole(law: Distribution) -> bool:
    """True if every value is a whole number."""
    if isinstance(law, Shared):
        return all(map(is_whole, (law.law, law.scale, law.offset)))
    if isinstance(law, Stack):
        return all(map(is_whole, law.entries))
    if isinstance(law, Constant | Choice):
        values = law.value if isinstance(law, Constant) else law.options
        return bool((np.isfinite(values) & (values == values.round())).all())
    return isinstance(law, Integers)
