import dataclasses
import io

import numpy as np
import pytest
import reference
import torch
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import torchsmooth as ts

BROKEN_MATH = r"$\nope{$"  # raises when drawn as a formula
Y = xr.DataArray(
    reference.noisy((6, 7, 5), missing=0.1),
    {BROKEN_MATH: [BROKEN_MATH + str(n) for n in range(6)]},
    (BROKEN_MATH, "_b", "c"),
)
FIT = ts.lse(Y, (1, 2, 1), 1, soft=True, restarts=0)


def axes(count=1):
    return Figure().subplots(1, count)


def drawn(ax):
    np.ravel(ax)[0].figure.savefig(io.BytesIO())
    return ax


def test_slices():
    images = [
        ax.images[0].get_array().filled(np.nan)
        for ax in drawn(ts.plot.slices(Y, FIT, axes=axes(3)))
    ]
    held, sort = FIT.order[2][2], np.ix_(FIT.order[0], FIT.order[1])
    assert_allclose(
        images, [Y[..., held], Y.values[..., held][sort], FIT.to_numpy()[..., held][sort]]
    )


def test_slices_say_which_they_are_and_how_they_are_sorted():
    panels = drawn(ts.plot.slices(Y, FIT, axes=axes(3)))
    assert panels[0].figure.get_suptitle() == f"The slice at c {int(FIT.order[2][2])}"
    assert panels[2].get_title() == "denoised, sorted"
    for ax, order in ((panels[0], range(6)), (panels[2], FIT.order[0].tolist())):
        assert [text.get_text() for text in ax.get_yticklabels()] == [*FIT.labels[0][order]]


def test_names_of_many_points_do_not_cover_each_other():
    points = torch.tensor(np.random.default_rng(0).normal(size=(1200, 2)))
    fit = dataclasses.replace(ts.borda(points, 1, 0), coordinates=(points, points[:2]))
    boxes = [text.get_window_extent() for text in drawn(ts.plot.coordinates(fit, ax=axes())).texts]
    assert len(boxes) > 20
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_groups():
    panels = drawn(ts.plot.groups(FIT, "_b", 0, "c", axes=axes(2)))
    expected = FIT.to_numpy()[:, FIT.groups[1] == 1].mean(1)[FIT.order[0]]
    assert_allclose(panels[1].images[0].get_array(), expected)
    drawn(ts.plot.groups(FIT, 0, 1, 2, axes=axes()))


def test_scores_keep_their_names():
    ax = drawn(ts.plot.scores(Y, ax=axes()))
    assert_allclose(ax.lines[2].get_ydata(), np.sort(reference.scores(Y.values)[2]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(Y.dims)


def test_the_other_pictures():
    assert_allclose(
        drawn(ts.plot.soft_order(FIT, ax=axes())).images[0].get_array().sum(0), 1, atol=1e-3
    )
    table = ts.cross_validate(Y)
    assert (
        drawn(ts.plot.cross_validation(table, ax=axes())).collections[0].get_array()[-1]
        == table.best.error
    )
    ax = drawn(ts.plot.errors([BROKEN_MATH, "b"], [1, 2], [0.1, 0.1], label=BROKEN_MATH, ax=axes()))
    assert list(ax.lines[0].get_ydata()) == [1, 2]
    assert drawn(ts.plot.rates((3,), ax=axes())).lines[1].get_xydata().tolist() == [[3, 2]]


def test_bad_input():
    with pytest.raises(ValueError, match="needs 3 axes"):
        ts.plot.slices(Y, FIT, axes=axes(2))
    with pytest.raises(ValueError, match="soft=True"):
        ts.plot.soft_order(ts.borda(Y, 1, 1))
    with pytest.raises(ValueError, match="different modes"):
        ts.plot.groups(FIT, 0, 0, 1)


def test_a_fibre_is_chosen_by_label_or_by_position():
    y = xr.DataArray(np.random.default_rng(0).normal(size=(9, 3)), dims=("row", "kind"))
    y = y.assign_coords(kind=["a", "b", "c"])
    fit = ts.denoise(y, effort="quick")
    for index in ("b", 1):
        ax = ts.plot.fibre(y, fit, at=(None, index), ax=Figure().subplots())
        assert_allclose(ax.lines[1].get_ydata(), y.sel(kind="b"))
