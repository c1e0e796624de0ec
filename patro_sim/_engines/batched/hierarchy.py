"""Finding the units of a hierarchical model: latent values that are independent given the rest.

The log density is a sum of terms, one for each element of each random variable. Two parameters
are linked if some term depends on both, which is where the Hessian is not zero. Once the shared
parameters are set aside, each connected set of the others is a unit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from patro_sim._numerics.arrays import Array

type Values = dict[str, Array]
"""Parameters in unbounded coordinates, by name."""

SHARED = -1  # in place of a unit, for a term that depends on no latent value
_MOST_LATENTS = 4  # in a unit; the nodes of its integral multiply with each
_FEWEST_UNITS = 4  # fewer are integrated as quickly with the shared parameters


@dataclass(frozen=True)
class Probe:
    """All the terms for one dataset, laid end to end, with two draws of the parameters."""

    terms: Callable[[Values], Array]
    values: Values
    others: Values

    def changed_by(self, masks: Values, before: Array) -> Array:
        """Which terms change when the masked elements take their other draw."""
        swapped = {
            name: np.where(mask, self.others[name], self.values[name])
            for name, mask in masks.items()
        }
        after = self.terms(self.values | swapped)
        return (after != before) & ~(np.isnan(after) & np.isnan(before))


@dataclass(frozen=True)
class Hierarchy:
    """Which unit each latent value and each term belongs to."""

    unit_of_latent: Values  # in each latent variable's shape
    unit_of_term: Array

    @property
    def units(self) -> int:
        return 1 + max(int(unit.max()) for unit in self.unit_of_latent.values())

    def holds_for(self, probe: Probe, rng: np.random.Generator) -> bool:
        """Whether moving a random half of the units leaves every other term as it was."""
        moved = np.append(rng.random(self.units) < 0.5, False)  # the last stands for SHARED
        masks = {name: moved[unit] for name, unit in self.unit_of_latent.items()}
        changed = probe.changed_by(masks, probe.terms(probe.values))
        return not (changed & ~moved[self.unit_of_term]).any()


def find_hierarchy(probes: list[Probe], owners: Array) -> Hierarchy | None:
    """The smallest variables are taken as shared, until what remains falls into small units.

    `owners` names, for each term, the variable whose prior it is. It is "" for the data's terms,
    and any other name marks a term that must depend on shared parameters alone.
    """
    sizes = {name: value.size for name, value in probes[0].values.items()}
    names = sorted((name for name in sizes if sizes[name] >= _FEWEST_UNITS), key=sizes.__getitem__)
    baselines = [probe.terms(probe.values) for probe in probes] if names else []
    links = {name: _links(name, probes, baselines) for name in names}
    names = [name for name in names if _width(links[name]) <= _MOST_LATENTS]
    while names:
        # A shared parameter's prior must not depend on a latent value.
        reserved = ~np.isin(owners, ["", *names])
        if parents := [name for name in names if links[name][reserved].nnz]:
            names.remove(parents[0])
        elif found := _units({name: links[name] for name in names}, probes[0].values):
            return found
        else:
            del names[0]
    return None


def one_unit_each(name: str, probes: list[Probe], owners: Array) -> Hierarchy | None:
    """Each element of a vector as a unit, if no term depends on two of them."""
    links = _links(name, probes, [probe.terms(probe.values) for probe in probes])
    if _width(links) > 1:
        return None
    # Any unit can take an outcome that depends on none.
    unit_of_term = np.where(owners == "", 0, SHARED)
    terms, elements = links.nonzero()
    unit_of_term[terms] = elements
    return Hierarchy({name: np.arange(links.shape[1])}, unit_of_term)


def _width(links: sparse.csr_array) -> int:
    """The most elements on which one term depends."""
    return int(np.diff(links.indptr).max())


def _links(name: str, probes: list[Probe], baselines: list[Array]) -> sparse.csr_array:
    """Terms by elements of one variable: nonzero wherever the term may depend on the element.

    The elements whose index along an axis has a given binary digit are moved together, so a term's
    changes spell out its index, in 2·log₂(length) evaluations. An axis along which some term
    depends on several elements is taken to be linked throughout.
    """
    shape = probes[0].values[name].shape

    def changed_by(mask: Array) -> Array:
        pairs = zip(probes, baselines, strict=True)
        return np.any([probe.changed_by({name: mask}, before) for probe, before in pairs], axis=0)

    (terms,) = np.nonzero(changed_by(np.array(True)))
    elements = np.zeros((len(terms), 1), dtype=int)
    for length, index in zip(shape, np.indices(shape), strict=True):
        along = np.zeros((len(terms), 1), dtype=int)
        for digit in range((length - 1).bit_length()):
            mask = (index >> digit) % 2 == 1
            with_one = changed_by(mask)[terms]
            with_zero = changed_by(~mask)[terms]
            if (with_one == with_zero).any() or (along[:, 0] + (with_one << digit) >= length).any():
                along = np.tile(np.arange(min(length, _MOST_LATENTS + 1)), (len(terms), 1))
                break
            along[:, 0] += with_one << digit
        elements = (length * elements[:, :, None] + along[:, None]).reshape(len(terms), -1)
    places = terms.repeat(elements.shape[1]), elements.ravel()
    size = len(baselines[0]), int(np.prod(shape))
    return sparse.csr_array((np.ones(elements.size), places), shape=size)


def _units(links: dict[str, sparse.csr_array], values: Values) -> Hierarchy | None:
    """The connected sets of these variables' elements, if they are small and many."""
    incidence = sparse.hstack(list(links.values()), format="csr")
    count, unit = connected_components(incidence.T @ incidence, directed=False)
    sizes = np.bincount(unit)
    if count < _FEWEST_UNITS or sizes.max() > _MOST_LATENTS:
        return None
    # Every unit is given room for the largest, so lone values, such as a control's unused effect,
    # are packed together.
    (lone,) = np.nonzero(sizes == 1)
    packed = np.arange(count)
    packed[lone] = lone[np.arange(len(lone)) // sizes.max() * sizes.max()]
    unit = np.unique(packed[unit], return_inverse=True)[1]

    unit_of_term = np.full(incidence.shape[0], SHARED)
    terms, elements = incidence.nonzero()
    unit_of_term[terms] = unit[elements]
    pieces = np.split(unit, np.cumsum([values[name].size for name in links])[:-1])
    by_name = zip(links, pieces, strict=True)
    return Hierarchy({name: own.reshape(values[name].shape) for name, own in by_name}, unit_of_term)
