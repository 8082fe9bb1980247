"""Several targets in one call, against Gaussians' closed forms and against one call for each."""

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.biases.stores import local_store

CENTRES = np.array([-1.0, 0.0, 1.0])
TARGETS = np.array([-0.5, 0.2, 0.7, 1.1])
X = list(CENTRES[:, None] + np.random.default_rng(0).normal(size=(3, 3000)))
DTRAJS = [(x > 0).astype(int) for x in X]
BIASES = revip.HarmonicBias(X, CENTRES, 1.0)
MOMENTS = [np.column_stack((x, x**2)) for x in X]


@pytest.fixture(params=[revip.MBAR, revip.TRAM], scope="module")
def model(request):
    return request.param().fit_fetch((DTRAJS, BIASES))


@pytest.fixture(params=[False, True], ids=["whole", "chunks"])
def chunks(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(local_store, "_ONE_CHUNK_ENTRIES", 100)
        monkeypatch.setattr(local_store, "_MIN_CHUNK_ENTRIES", 100)


def as_values(centres):
    return [0.5 * (x[:, None] - centres) ** 2 for x in X]


FORMS = {
    "formula": lambda centres: revip.HarmonicBias(X, centres, 1.0),
    "function": lambda centres: revip.FunctionBias(X, lambda x: 0.5 * (x[:, None] - centres) ** 2, len(centres)),
    "values": as_values,
    "joined": lambda centres: np.concatenate(as_values(centres)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_row_is_the_call_for_that_target(model, form, chunks):
    bins = [np.digitize(x, [-1, 0, 1]) for x in X]

    def read(centres):
        data = {"dtrajs": DTRAJS, "bias_matrices": BIASES, "target": form(centres)}
        logs = np.concatenate(model.compute_sample_weights_log(**data)).T
        means = model.compute_observable(X, **data), model.compute_observable(MOMENTS, **data)
        return logs, model.compute_PMF(bin_indices=bins, **data), *means

    together = read(TARGETS)
    np.testing.assert_allclose(together[3], np.column_stack((TARGETS, TARGETS**2 + 1)), atol=0.07)
    np.testing.assert_allclose(np.exp(together[0]) @ np.concatenate(X), together[2], atol=1e-12)
    for index in range(TARGETS.size):
        for found, single in zip(together, read(TARGETS[[index]]), strict=True):
            assert found[index].shape == np.shape(single)
            np.testing.assert_allclose(found[index], single, atol=1e-11)


def test_masks_and_walls_hide_their_nan(model, chunks):
    """A target that is a wall for all frames of some chunk, and values that are NaN behind it."""
    walls = np.concatenate(as_values(TARGETS[:2]))
    walls[:4000, 0] = np.inf
    x = np.concatenate(X)
    values = np.where(np.arange(x.size) < 4000, np.nan, x)
    means = model.compute_observable(values, DTRAJS, BIASES, target=walls)
    assert means[0] == pytest.approx(model.compute_observable(x, DTRAJS, BIASES, target=walls[:, 0]))
    assert np.isnan(means[1])
    positive = model.compute_observable(np.ma.masked_less(x, 0), DTRAJS, BIASES, target=as_values(np.zeros(2)))
    np.testing.assert_allclose(positive, np.sqrt(2 / np.pi), atol=0.02)


@pytest.mark.parametrize("method", ["compute_observable", "compute_sample_weights_log"])
def test_a_bad_target_is_named(model, method, chunks):
    def read(target):
        getattr(model, method)(*[X] * (method == "compute_observable"), DTRAJS, BIASES, target=target)

    with pytest.warns(revip.ReweightingWarning, match="target's ensemble 1") as caught:
        read(as_values(np.array([0.0, 30.0])))
    assert len(caught) == 1
    for value in np.nan, -np.inf:
        target = as_values(TARGETS)
        target[1][5, 2] = value
        with pytest.raises(ValueError, match=f"ensemble 2's bias of trajectory 1, frame 5 is {value}"):
            read(target)
    with pytest.raises(ValueError, match=r"ensemble 1 has the bias \+inf"):
        read([np.where([True, False], each, np.inf) for each in as_values(TARGETS[:2])])


def test_a_bootstrap_of_several_targets_has_their_errors():
    def means(model):
        return model.compute_observable(X, None, BIASES, target=revip.HarmonicBias(X, TARGETS, 1.0))

    result = revip.bootstrap(revip.MBAR(), (None, BIASES), statistic=means, seed=0)
    assert (np.abs(result.estimate - TARGETS) < 4 * result.std).all()
    np.testing.assert_allclose(result.std, 1.2 / np.sqrt(9000), rtol=0.35)


def test_only_mbar_needs_no_states():
    with pytest.raises(ValueError, match="only for MBAR"):
        revip.TRAM().fit_fetch((DTRAJS, BIASES)).compute_observable(X, None, BIASES)
