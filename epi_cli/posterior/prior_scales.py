"""Where the priors lie on the unconstrained scale, and how some of them depend on others."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.density.hierarchy import NO_HIERARCHY, Hierarchy
from epi_cli.model.distribution import Distribution
from epi_cli.model.priors.estimated import in_dependency_order, supports
from epi_cli.model.structure import EstimatedParameter
from epi_cli.posterior.transform import Transform
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import names_in

_LEVELS = np.array([0.16, 0.5, 0.84, 0.499, 0.501, 0.979, 0.981])


class _Quantiles:
    """A prior's quantiles at `_LEVELS`. They are remembered, since SciPy takes milliseconds for each."""

    def __init__(self) -> None:
        self._known: dict[tuple[object, ...], Floats] = {}

    def of(self, prior: Distribution, values: Mapping[str, float]) -> Floats:
        arguments = [float(evaluate(tree, values)) for tree in prior.arguments]
        key = prior.family.name, prior.low, prior.high, *arguments
        if key not in self._known:
            self._known[key] = prior.quantile(_LEVELS, values)
        return self._known[key]


def _typical(prior: Distribution, quantiles: Floats) -> float:
    """A value where the prior is dense.

    That is the median, unless the upper tail is denser on the log scale: the median of
    gamma(0.01, 0.01) is 1e-28.
    """
    middle, tail = quantiles[3:5], quantiles[5:]
    with np.errstate(all="ignore"):
        is_lopsided = prior.support() == (0, math.inf) and (
            not middle[0] > 0 or np.ptp(np.log(tail)) < 1.5 * np.ptp(np.log(middle))
        )
    value = float(np.mean(tail) if is_lopsided else quantiles[1])
    return value if math.isfinite(value) else 1.0


class PriorScales:
    """The `transform` for some priors; and on its scale, their typical values and their widths.

    Both `centre` and `widths` have the shape (parameters,). A width is half the span of the middle 68%.
    """

    def __init__(self, estimated: Sequence[EstimatedParameter]) -> None:
        self._estimated, self._quantiles = estimated, _Quantiles()
        self._ordered = in_dependency_order(list(estimated))
        self._typical: dict[str, float] = {}
        spans = {}
        for parameter in self._ordered:
            quantiles = self._quantiles.of(parameter.prior, self._typical)
            self._typical[parameter.name] = _typical(parameter.prior, quantiles)
            spans[parameter.name] = quantiles[[0, 2]]
        typical = np.array([self._typical[parameter.name] for parameter in estimated])
        lower, upper = np.array([spans[parameter.name] for parameter in estimated]).reshape(-1, 2).T
        low, high = supports(estimated)
        self.transform = Transform(
            low=low, high=high, shift=typical, scale=np.nan_to_num((upper - lower) / 2, nan=1.0)
        )
        widths = (self.transform.unconstrain(upper) - self.transform.unconstrain(lower)) / 2
        self.widths = np.nan_to_num(widths, nan=10, posinf=10)
        self.centre = np.nan_to_num(self.transform.unconstrain(typical), nan=0, posinf=0, neginf=0)

    def cut_off(self) -> tuple[int, ...]:
        """The parameters whose prior is cut off at two bounds, as a uniform is and a beta is not."""
        has_bounds = np.isfinite(self.transform.high - self.transform.low)
        return tuple(
            index
            for index, prior in enumerate(parameter.prior for parameter in self._estimated)
            if has_bounds[index] and (prior.family.bounded_by_arguments or prior.is_truncated)
        )

    def hierarchy(self) -> Hierarchy:
        """Each dependent prior's location and log scale, as linear functions of its parents' positions.

        The slopes are secants from a parent's typical value to one well below it, since it is near a
        small sd that the dependence matters. They are exact for normals, lognormals and random walks.
        """
        index = {parameter.name: i for i, parameter in enumerate(self._estimated)}
        parents = {child.name: names_in(*child.prior.arguments) for child in self._ordered}
        children = [parameter for parameter in self._ordered if parents[parameter.name]]
        if not children:
            return NO_HIERARCHY
        drops = np.minimum(2 * self.widths, 6.0)
        lowered = self.transform.constrain(self.centre - drops)
        most = max(map(len, parents.values()))
        columns = np.zeros((len(children), most), np.int64)
        # By child: the 16%, 50% and 84% quantiles with each parent lowered in turn, and then with none.
        quantiles = np.empty((len(children), most + 1, 3))
        for row, child in enumerate(children):
            typical = {name: self._typical[name] for name in parents[child.name]}
            quantiles[row] = self._quantiles.of(child.prior, typical)[:3]
            for column, name in enumerate(typical):
                columns[row, column] = index[name]
                changed = typical | {name: float(lowered[index[name]])}
                quantiles[row, column] = self._quantiles.of(child.prior, changed)[:3]
        numbers = np.array([index[child.name] for child in children])
        transform = Transform(*(field[numbers] for field in self.transform))
        lower, locations, upper = transform.unconstrain(quantiles.T).transpose(0, 2, 1)
        with np.errstate(all="ignore"):
            log_scales = np.log((upper - lower) / 2)
        is_sound = np.isfinite(locations + log_scales).all(axis=1)
        columns = columns[is_sound]
        locations, log_scales = locations[is_sound], log_scales[is_sound]
        location_slopes, log_scale_slopes = (
            (values[:, -1:] - values[:, :-1]) / drops[columns] for values in (locations, log_scales)
        )
        parameters = [child.parameter for child in children]
        return Hierarchy(
            children=numbers[is_sound],
            groups=np.unique(parameters, return_inverse=True)[1][is_sound],
            parents=columns,
            location=locations[:, -1] - (location_slopes * self.centre[columns]).sum(axis=1),
            location_slopes=np.ascontiguousarray(location_slopes),
            log_scale=log_scales[:, -1] - (log_scale_slopes * self.centre[columns]).sum(axis=1),
            log_scale_slopes=np.ascontiguousarray(log_scale_slopes),
        )
