"""The linear map between the user's coefficients and those of the centred and whitened regressors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import DesignMatrix
from pccdsl._likelihood.coefficients import Block, Coefficients
from pccdsl._likelihood.smooths import Smooth, splines_in
from pccdsl._likelihood.whitening import DesignMap, scale_indicators, whiten_with_splines
from pccdsl._parallel.lanes import single_threaded_blas

Form = dict[tuple[int, int], float]


@dataclass(frozen=True)
class Scaling:
    """The user's coefficients are `matrix` @ the scaled ones. `omitted` are collinear, and stay 0.

    An omitted regressor's scaled form is 0 in every row, so its column of `matrix` is a direction in which the user's
    coefficients can move without changing the fit.
    """

    matrix: Floats
    omitted: tuple[int, ...]
    splines: tuple[Smooth, ...] = ()
    """The roughness of each s(), in the scaled coefficients."""
    maps: tuple[DesignMap | None, ...] = ()
    """For each parameter, so that other rows can be scaled alike."""

    def applied(self, designs: Sequence[DesignMatrix | None]) -> list[DesignMatrix | None]:
        return [None if own is None else own.applied(design) for own, design in zip(self.maps, designs, strict=True)]

    def scaled(self, coefficients: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.matrix, coefficients), dtype=float)


def scale_designs(
    coefficients: Coefficients, designs: Sequence[DesignMatrix | None], forms: Callable[[], Iterable[Form]]
) -> tuple[Scaling, list[DesignMatrix | None]]:
    """Also the scaled designs; dense ones are overwritten. `forms` gives the combinations that predictors appear in."""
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
            means, back, dropped, stiffness = whiten_with_splines(
                design[:slopes], absorbers is not None, block, splines
            )
            own_map = DesignMap(means, back, dropped, means @ back)
        else:
            with single_threaded_blas():
                own_map, stiffness = scale_indicators(design[:slopes], absorbers is not None, block.regressors), []
            scaled[number] = own_map.applied(design)
        maps[number] = own_map
        for equation, positions in enumerate(block.positions[:, :slopes]):
            matrix[np.ix_(positions, positions)] = own_map.back
            if absorbers is not None:
                matrix[:, positions] += np.outer(absorbers[equation], own_map.shifts)
            omitted += positions[own_map.dropped].tolist()
            smooths += [
                Smooth(
                    f"{block.parameter.equations[equation]}:{spline.name}",
                    positions[spline.columns[1:]],
                    np.eye(len(own)),
                    own,
                    1,
                )
                for spline, own in zip(splines, stiffness, strict=True)
            ]
    return Scaling(matrix, tuple(omitted), tuple(smooths), tuple(maps)), scaled


def _absorbers(blocks: Sequence[Block], number: int, forms: Sequence[Form], count: int) -> Floats | None:
    """For an equation without a constant, how other constants must move to undo a shift of 1 in it.

    The thresholds of an ordered model do this for its linear predictor, which can therefore be centred.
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
