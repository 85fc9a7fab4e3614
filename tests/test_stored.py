"""What earlier releases saved. The files in `states/` were written by those releases."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import twistjax as tj
from tests.helpers import KEY

NILE, FLOW = tj.models.local_level(), tj.datasets.nile()


def stored(name):
    return pickle.loads((Path(__file__).parent / "states" / f"{name}.pickle").read_bytes())


def test_a_filter_state_of_format_1_goes_on():
    later = tj.particle_filter(
        KEY, NILE, FLOW[50:], n_particles=4096, state=stored("format1_filter")
    )
    whole, first = (tj.models.kalman_log_likelihood(NILE, ys) for ys in (FLOW, FLOW[:50]))
    assert later.state.t == 100 and abs(later.log_likelihood - (whole - first)) < 0.5


def test_a_fit_and_a_profile_open_whole():
    fit, profile = stored("3100ff6_fit"), stored("3100ff6_profile")
    assert fit.names == profile.fit.names == ["noise_variance", "step_variance"]
    assert "-639.30" in repr(fit) and "95% interval" in repr(profile)
    assert fit.trace["log_likelihood"].size > 1


def test_other_results_and_models_open():
    others = stored("3100ff6_others")
    assert all(map(repr, others.values()))
    assert others["model"].transition == NILE.transition
    assert others["estimate"].reason == "" and others["methods"][0] == tj.Tilt()


@pytest.mark.parametrize("name", ["format1_filter", "3100ff6_fit", "3100ff6_profile"])
def test_a_new_pickle_names_only_public_paths(name):
    data = pickle.dumps(old := stored(name))
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    assert "twistjax" in words and not any(word.startswith("twistjax._") for word in words)
    assert repr(pickle.loads(data)) == repr(old)
    np.testing.assert_array_equal(pickle.loads(data).status, old.status)
