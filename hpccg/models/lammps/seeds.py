"""Where LAMMPS commands take a seed, so that a literal one can be refused."""

import re
from collections.abc import Iterator

import numpy as np

from hpccg.models.lammps.syntax import Command, closing, variables_in

#: Stays in a command until that is sent, and is then another number each time. Two thermostats
#: with one seed would give their atoms the same noise.
SEED = "${seed}"

# LAMMPS takes seeds up to 9e8, and a script may add to ours.
_LARGEST = 8 * 10**8
#: A whole number from here on that follows from the seed is a seed too, and no choice made by it.
SMALLEST = 1000

# How many words after a fix's style its seeds come.
_FIXES = {
    (1,): "ttm ttm/grid ttm/mod",
    (2,): "brownian brownian/sphere brownian/asphere wall/reflect/stochastic hmc",
    (3,): "langevin/spin atom/swap neighbor/swap tfmc pour",
    (4,): "langevin langevin/eff gjf gld gle ffl temp/csvr temp/csld nve/dotc/langevin bond/swap "
    "deposit evaporate wall/flow widom",
    (5,): "gcmc mol/swap",
    (3, 6): "langevin/drude",
}
# The same after a keyword of a fix, for the styles that match.
_KEYWORDS = (
    ("rigid.*", "langevin", 4),
    ("press/langevin", "temp", 3),
    ("bond/.*", "prob", 2),
    (".*", "seed", 1),
)
# The same after a pair style, which may be part of a hybrid one.
_PAIRS = {
    2: "edpd dsmc dpd/fdt/energy",
    3: "dpd dpd/ext dpd/fdt dpd/coul/slater/long mdpd tdpd sdpd/taitwater/isothermal",
    4: "dpd/tstat dpd/ext/tstat",
    7: "brownian brownian/poly",
}
_DRAW = re.compile(r"\b(?:random|normal)\(")


def fresh(random: np.random.Generator) -> str:
    """Return a seed for LAMMPS."""
    return str(random.integers(SMALLEST, _LARGEST))


def plain_style(word: str) -> str:
    """Return a style without the suffix of an accelerator."""
    return re.sub(r"/(omp|opt|gpu|intel|kk(/\w+)?)$", "", word)


def draws(text: str) -> bool:
    """Tell whether a formula draws random numbers."""
    return bool(_DRAW.search(text))


def seeds_of(command: Command) -> Iterator[str]:
    """Yield the seeds of a command's noise or velocities. Those that only place atoms are not."""
    if command.name == "velocity" and command.word(2) == "create":
        yield command.word(4)
    elif command.name == "fix":
        style = plain_style(command.word(3))
        for offsets, styles in _FIXES.items():
            yield from (command.word(3 + offset) for offset in offsets if style in styles.split())
        for pattern, keyword, offset in _KEYWORDS:
            if re.fullmatch(pattern, style) and keyword in command.words[4:]:
                yield command.after(keyword, offset)
    elif command.name == "pair_style":
        for index, word in enumerate(map(plain_style, command.words)):
            offsets = tuple(offset for offset, styles in _PAIRS.items() if word in styles.split())
            yield from (command.word(index + offset) for offset in offsets)
    elif command.name == "variable":
        formula = " ".join(command.words[3:])
        for call in _DRAW.finditer(formula):
            yield formula[call.end() : closing(formula, call.end() - 1)].rpartition(",")[2].strip()


def refuse_literal(command: Command, seeded: set[str]) -> None:
    """Refuse a seed that follows from none of the `seeded` variables."""
    for seed in seeds_of(command):
        # Anything but a number in that place is a mistake that LAMMPS words better.
        if re.match(r"\d|v_", seed) and not variables_in(seed) & seeded:
            raise command.refusal(
                f"the seed {seed} is fixed, so every task would repeat the same noise; "
                f"write {SEED} in its place"
            )
