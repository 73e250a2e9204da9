"""The linear map between the user's coefficients and the scaled ones, whose regressors are centred and whitened.

Whitening makes one parameter's regressors uncorrelated and of unit size, by the triangular factor of their QR
decomposition. That conditions the optimiser's problem, and shows which regressors are collinear.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats, ScaledCoefficients, UserCoefficients
from pccdsl._data.design import DesignMatrix, Regressor
from pccdsl._errors import DataError
from pccdsl._likelihood.coordinates.coefficients import Block, Coefficients
from pccdsl._likelihood.smooths import STIFFEST, Smooth, Spline, splines_in
from pccdsl._parallel.lanes import in_lanes, map_in_lanes, single_threaded_blas

Form = dict[tuple[int, int], float]
"""A linear combination of predictors, as a factor for each (parameter, equation)."""

_COLLINEAR = 3e-8
"""A standardised regressor is dropped if its residual on the earlier ones is smaller. The square is near rounding."""
_LEFT_IN_A_GRAM_MATRIX = 1e-10
"""The same limit for a squared residual that is computed from a Gram matrix, which keeps only half the digits."""
_PIECE = 16_384
"""The number of rows that are processed at once. It trades the size of temporary arrays against calls to NumPy."""


@dataclass(frozen=True)
class Scaling:
    """The user's coefficients are `matrix` @ the scaled ones. `omitted` are collinear, and stay 0.

    An omitted regressor's scaled form is 0 in every row, so its column of `matrix` is a direction in which the user's
    coefficients can move without changing the fit.
    """

    matrix: Floats
    omitted: tuple[int, ...]
    splines: tuple[Smooth, ...] = ()
    """The roughness penalty of each s(), in the scaled coefficients."""
    maps: tuple[DesignMap | None, ...] = ()
    """The map of each parameter's design, kept so that other rows can be scaled alike."""

    def applied(self, designs: Sequence[DesignMatrix | None]) -> list[DesignMatrix | None]:
        return [None if own is None else own.applied(design) for own, design in zip(self.maps, designs, strict=True)]

    def scaled(self, coefficients: UserCoefficients) -> ScaledCoefficients:
        return ScaledCoefficients(np.asarray(np.linalg.solve(self.matrix, coefficients), dtype=float))


def scale_designs(
    coefficients: Coefficients, designs: Sequence[DesignMatrix | None], forms: Callable[[], Iterable[Form]]
) -> tuple[Scaling, list[DesignMatrix | None]]:
    """Choose the scaling, and return it with the scaled designs. Dense designs are overwritten.

    `forms` gives the linear combinations in which the predictors enter the model.
    """
    scaled = list(designs)
    maps: list[DesignMap | None] = [None] * len(designs)
    matrix = np.eye(len(coefficients))
    omitted: list[int] = []
    smooths: list[Smooth] = []
    for number, (block, design) in enumerate(zip(coefficients.blocks, designs, strict=True)):
        if design is None:
            continue
        slopes = block.shape[1] - block.parameter.has_constant
        if block.parameter.has_constant:
            # Centring would move the constants that `ordered` compares.
            absorbers = None if block.parameter.ordered else -np.eye(len(coefficients))[block.positions[:, -1]]
        else:
            absorbers = _absorbers(coefficients.blocks, number, list(forms()), len(coefficients))
        splines = splines_in(block, coefficients)
        if isinstance(design, np.ndarray):
            means, back, dropped, eigenvalues = whiten_with_splines(
                design[:slopes], absorbers is not None, block, splines
            )
            own_map = DesignMap(means, back, dropped, means @ back)
        else:
            with single_threaded_blas():
                own_map, eigenvalues = scale_indicators(design[:slopes], absorbers is not None, block.regressors), []
            scaled[number] = own_map.applied(design)
        maps[number] = own_map
        for equation, positions in enumerate(block.positions[:, :slopes]):
            matrix[np.ix_(positions, positions)] = own_map.back
            if absorbers is not None:
                matrix[:, positions] += np.outer(absorbers[equation], own_map.shifts)
            omitted += positions[own_map.dropped].tolist()
            for spline, own in zip(splines, eigenvalues, strict=True):
                name = f"{block.parameter.equations[equation]}:{spline.name}"
                smooths.append(Smooth(name, positions[spline.columns[1:]], np.eye(len(own)), own, 1))
    return Scaling(matrix, tuple(omitted), tuple(smooths), tuple(maps)), scaled


def _absorbers(blocks: Sequence[Block], number: int, forms: Sequence[Form], count: int) -> Floats | None:
    """Find how other constants must move to undo a shift of 1 in each equation of a parameter without a constant.

    The result is equations × coefficients, or None if no move does that. The thresholds of an ordered model absorb a
    shift of its linear predictor, which can therefore be centred.
    """
    movers: dict[tuple[int, int], int] = {}
    targets: list[list[int]] = []
    for parameter, block in enumerate(blocks):
        declared = block.parameter
        if declared.has_constant and not declared.is_bounded and declared.fixed is None:
            elements = list(range(block.shape[0]))
            for together in [elements] if declared.ordered else [[element] for element in elements]:
                movers |= {(parameter, element): len(targets) for element in together}
                targets.append(block.positions[together, -1].tolist())
    moves, shifts = np.zeros((len(forms), len(targets))), np.zeros((len(forms), blocks[number].shape[0]))
    for row, form in enumerate(forms):
        for (parameter, element), factor in form.items():
            if parameter == number:
                shifts[row, element] += factor
            elif (parameter, element) in movers:
                moves[row, movers[parameter, element]] += factor
    if not targets or not shifts.any() or not np.isfinite(moves).all() or not np.isfinite(shifts).all():
        return None
    solution = np.round(np.linalg.lstsq(moves, -shifts)[0], 13)
    if np.abs(moves @ solution + shifts).max() > 1e-11:
        return None
    absorbers = np.zeros((shifts.shape[1], count))
    for positions, amounts in zip(targets, solution, strict=True):
        absorbers[:, positions] = amounts[:, None]
    return absorbers


@dataclass(frozen=True)
class DesignMap:
    """The scaling of one design: `back`′ (regressors − `means`), except that the `dropped` regressors become 0.

    `back` maps scaled slopes to the user's. Taken as the user's slopes, its column j adds scaled regressor j plus the
    constant `shifts[j]` to the predictor.
    """

    means: Floats
    back: Floats
    dropped: list[int]
    shifts: Floats

    def applied(self, design: DesignMatrix) -> DesignMatrix:
        """Scale a design of regressors × rows. A dense one is overwritten."""
        slopes, forward = len(self.means), self.back.T.copy()
        forward[self.dropped] = 0
        if isinstance(design, np.ndarray):
            for piece in _pieces(design[:slopes]):
                piece[:] = forward @ (piece - self.means[:, None])
            return design
        from scipy import sparse

        means = sparse.csc_array(self.means[:, None]) @ sparse.csc_array(np.ones((1, design.shape[1])))
        return sparse.vstack([sparse.csr_array(forward) @ (design[:slopes] - means), design[slopes:]], format="csc")

    def rows_against_dropping(self, design: DesignMatrix) -> list[int]:
        """Find, for each dropped regressor that is not collinear in these rows, the row with the largest residual."""
        rows = []
        for position in self.dropped:
            left = np.abs(self.back[:, position] @ design[: len(self.means)] - self.shifts[position])
            rows += [int(left.argmax())] if left.max() > 30 * _COLLINEAR else []
        return rows


def scale_indicators(design: DesignMatrix, centre: bool, regressors: Sequence[Regressor]) -> DesignMap:
    """Choose the scaling of a sparse design. Its indicators are only divided by their size, and so stay sparse."""
    (count, rows), by_regressor = design.shape, design.tocsr()
    plain = [place for place in range(count) if not regressors[place].is_indicator]
    raw_means, sizes = design.mean(axis=1), np.sqrt(design.power(2).mean(axis=1))

    def scaled_with(whitened: list[int]) -> tuple[Floats, Floats, list[int], Floats]:
        means, back = np.zeros(count), np.diag(1 / np.where(sizes > 0, sizes, 1))
        names = [regressors[place] for place in whitened]
        _, back[np.ix_(whitened, whitened)], dropped = _whiten(by_regressor[whitened].toarray(), centre, names)
        means[plain], dropped = raw_means[plain] * centre, [whitened[place] for place in dropped]
        scaled, levels = DesignMap(means, back, [], means).applied(design), (raw_means - means) @ back * centre
        return means, back, dropped, (scaled @ scaled.T).toarray() / rows - np.outer(levels, levels)

    means, back, dropped, gram = scaled_with(plain)
    kept = _independent(gram, [place for place in range(count) if place not in dropped])
    if dropped := np.setdiff1d(range(count), kept).tolist():
        # No regressor that is kept may be whitened against one that is not.
        means, back, _, gram = scaled_with([place for place in plain if place in kept])
        regressions = np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, dropped)])
        back[:, dropped] -= back[:, kept] @ np.where(np.abs(regressions) < 1e-10, 0, regressions)
    shifts = means @ back
    shifts[dropped] = raw_means @ back[:, dropped] * centre
    return DesignMap(means, back, dropped, shifts)


def _independent(gram: Floats, candidates: list[int]) -> list[int]:
    """Select the candidates that are linearly independent of the earlier ones, by Cholesky factorisation."""
    from scipy import linalg

    kept = np.array(candidates)[np.diag(gram)[candidates] > _LEFT_IN_A_GRAM_MATRIX]
    while True:
        factor, failed_at = linalg.lapack.dpotrf(gram[np.ix_(kept, kept)], lower=True)
        left = np.diag(factor)[: failed_at - 1 if failed_at else None] ** 2
        if (first := int(np.argmax(np.append(left < _LEFT_IN_A_GRAM_MATRIX, True)))) == len(kept):
            return list(map(int, kept))
        # All that the regressors so far explain go at once: a nested factor may have hundreds of them.
        along = linalg.solve_triangular(factor[:first, :first], gram[np.ix_(kept[:first], kept[first:])], lower=True)
        is_new = np.diag(gram)[kept[first:]] - (along**2).sum(axis=0) >= _LEFT_IN_A_GRAM_MATRIX
        kept = np.concatenate([kept[:first], kept[first + 1 :][is_new[1:]]])


def whiten_with_splines(
    design: Floats, centre: bool, block: Block, splines: Sequence[Spline]
) -> tuple[Floats, Floats, list[int], list[Floats]]:
    """Whiten a design in place, and return what `_whiten` does, with the eigenvalues of each spline's penalty.

    A spline's scaled columns are orthogonal to its straight line and to each other, in the data and in the penalty
    (Demmler and Reinsch 1975). None is ever dropped, since the penalty determines it.
    """
    if not splines:
        return *_whiten(design, centre, block.regressors), []
    means, back, eigenvalues = design.mean(axis=1) * centre, np.zeros((len(design),) * 2), []
    for spline in splines:
        penalised, straight = spline.columns[1:], [spline.columns[0], *spline.level]
        mixing, line = np.linalg.inv(spline.root_of_penalty), design[straight] - means[straight, None]
        curves = mixing.T @ (design[penalised] - means[penalised, None])
        along = np.linalg.lstsq(line.T, curves.T)[0]
        curves -= along.T @ line
        # Where the values are very skewed, the curves' Gram matrix would have lost their detail.
        _, roots, axes = np.linalg.svd(np.vstack([_factor_by_pieces(curves), np.zeros((len(penalised),) * 2)]))
        sizes, axes = roots[::-1] ** 2 / design.shape[1], axes[::-1].T
        sizes = np.maximum(sizes, sizes[-1] / STIFFEST) if sizes[-1] > 0 else np.ones(len(sizes))
        axes = axes * np.where(axes[np.abs(axes).argmax(axis=0), range(len(axes))] < 0, -1, 1) / np.sqrt(sizes)
        design[penalised] = axes.T @ curves
        back[np.ix_(penalised, penalised)] = mixing @ axes
        back[np.ix_(straight, penalised)] = -along @ axes
        eigenvalues.append(sizes[-1] / sizes)
    plain = np.setdiff1d(range(len(design)), [column for spline in splines for column in spline.columns[1:]])
    others = design[plain]
    _, back[np.ix_(plain, plain)], dropped = _whiten(others, centre, [block.regressors[place] for place in plain])
    design[plain] = others
    return means, back, plain[dropped].tolist(), eigenvalues


def _whiten(design: Floats, centre: bool, regressors: Sequence[Regressor]) -> tuple[Floats, Floats, list[int]]:
    """Whiten a design of regressors × rows in place.

    Return the means that were subtracted, the map from scaled slopes to the user's, and the collinear regressors.
    """
    count, rows = design.shape
    with np.errstate(all="ignore"):
        means = design.mean(axis=1) if centre else np.zeros(count)

        def centred_products(pieces: Iterator[Floats]) -> Floats:
            products = np.zeros((count, count))
            for piece in pieces:
                piece -= means[:, None]
                products += piece @ piece.T
            return products

        gram = np.sum(in_lanes(centred_products, _pieces(design)), axis=0) / rows
    if not np.isfinite(gram).all():
        name = regressors[int(np.argmin(np.isfinite(np.diag(gram))))].name
        raise DataError(f"the values of {name} are too large to compute with; rescale the column")
    spread = np.sqrt(np.diag(gram))
    # What is left of a constant column after centring is rounding error.
    varies = spread > 1e-13 * np.abs(means)
    spread = np.where(varies, spread, 1.0)
    factor = _triangular_factor(design, gram, spread) * varies
    kept: list[int] = []
    # Gram–Schmidt, with each projection made twice to keep the basis orthogonal.
    basis = np.zeros((len(factor), 0))
    for position in range(count):
        residual = factor[:, position]
        for _ in range(2):
            residual = residual - basis @ (basis.T @ residual)
        size = float(np.linalg.norm(residual))
        if size > _COLLINEAR:
            kept.append(position)
            basis = np.column_stack([basis, residual / size])
    back = np.eye(count)
    back[np.ix_(kept, kept)] = np.linalg.inv(np.triu(basis.T @ factor[:, kept])) / spread[kept, None]
    dropped = sorted(set(range(count)) - set(kept))
    # Each dropped regressor less its regression on the kept ones, in units of its own size.
    sizes = np.where(varies, spread, np.where(means == 0, 1.0, np.abs(means)))[dropped]
    back[np.ix_(kept, dropped)] = -back[np.ix_(kept, kept)] @ (basis.T @ factor[:, dropped])
    back[dropped, dropped] = 1 / sizes
    forward = back.T.copy()
    forward[dropped] = 0
    map_in_lanes(lambda piece: np.copyto(piece, forward @ piece), _pieces(design))
    return means, back, dropped


def _pieces(design: Floats) -> list[Floats]:
    """Split a design into views of consecutive rows."""
    return [design[:, start : start + _PIECE] for start in range(0, design.shape[1], _PIECE)]


def _triangular_factor(design: Floats, gram: Floats, spread: Floats) -> Floats:
    """Compute R in the QR decomposition of the standardised design.

    The Cholesky factor of the Gram matrix is quicker, but squares the condition number, so it is not always used.
    """
    try:
        factor = np.linalg.cholesky(gram / np.outer(spread, spread)).T
        if np.diag(factor).min(initial=1) > 1e-4:
            return np.asarray(factor, dtype=float)
    except np.linalg.LinAlgError:
        pass
    return np.asarray(_factor_by_pieces(design) / spread / np.sqrt(design.shape[1]))


def _factor_by_pieces(design: Floats) -> Floats:
    """Compute R in the QR decomposition of rows × regressors, updating it one piece at a time."""
    factor = np.zeros((0, len(design)))
    for piece in _pieces(design):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, piece.T]), mode="r"))
    return factor
