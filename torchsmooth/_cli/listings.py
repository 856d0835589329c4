"""Small tables about a fit, by label. Each begins with its header."""

from collections.abc import Iterator

from torchsmooth._estimate import Estimate, learned_coordinates
from torchsmooth._inputs.labelled import Labelled, values_at


def outlier_rows(fit: Estimate, data: Labelled) -> Iterator[tuple[object, ...]]:
    assert fit.outliers is not None
    cells = fit.outliers.cpu().numpy()
    labels = (names[index] for names, index in zip(fit.labels, cells.T, strict=True))
    yield *fit.modes, "observed", "estimate"
    yield from zip(*labels, values_at(data, cells), fit.predict(cells).tolist(), strict=True)


def coordinate_rows(fit: Estimate) -> Iterator[tuple[object, ...]]:
    coordinates = learned_coordinates(fit)
    most = max(points.shape[1] for points in coordinates)
    yield "mode", "label", *(f"coordinate_{n + 1}" for n in range(most))
    for mode, labels, points in zip(fit.modes, fit.labels, coordinates, strict=True):
        for label, point in zip(labels, points.tolist(), strict=True):
            yield mode, label, *point, *[None] * (most - len(point))
