import dataclasses

import numpy as np
import pytest

import gpuchisel
from gpuchisel.settings.params import make_params

APPENDIX_E = {
    **{
        "skysubtracted": 0,
        "minbfrac": 0.5,
        "minnumfalse": 100,
        "smeshsize": 32,
        "lmeshsize": 200,
        "nch1": 1,
        "nch2": 1,
    },
    **{"lastmeshfrac": 0.51, "mirrordist": 1.5, "minmodeq": 0.49, "numnearest": 10, "smoothwidth": 3},
    **{"fullconvolution": 0, "fullinterpolation": 0, "fullsmooth": 0, "qthresh": 0.3, "erode": 2, "erodengb": 4},
    **{"opening": 1, "openingngb": 8, "sigclipmultip": 3, "sigcliptolerance": 0.2, "dthresh": -0.1},
    **{"detsnminarea": 15, "detquant": 0.99, "dilate": 3, "segsnminarea": 25, "segquant": 0.99, "gthresh": 0.5},
    **{"minriverlength": 15, "objbordersn": 1},
}


def test_the_paper_preset_is_the_papers_appendix_e():
    params = make_params("paper", {})
    assert {name: getattr(params, name) for name in APPENDIX_E} == APPENDIX_E


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"qtresh": 0.4}, "did you mean 'qthresh'"),
        ({"thread": 2}, "did you mean 'threads'"),
        ({"qthresh": 1.5}, "qthresh must be a number from 0 to 1, not 1.5"),
        ({"qthresh": np.nan}, "qthresh must be"),
        ({"qthresh": 0.95}, "detgrowquant .* must not be below qthresh"),
        ({"erodengb": 6}, "4 or 8"),
        ({"smoothwidth": 4}, "odd"),
        ({"erode": 1.5}, "whole number"),
        ({"smeshsize": (3, 4, 5)}, "one size"),
        ({"strict": "no"}, "True or False"),
        ({"kernel": [1, 2, 1]}, "2-D array"),
        ({"preset": "best"}, "default, paper, gnuastro"),
        ({"backend": "emulated"}, "'auto' or 'cupy' or 'numpy'"),
        ({"threads": 0}, "threads must be"),
        ({"detsnhistnbins": 10}, "sn_sample"),
        ({"weight": "a.fits", "rms": "b.fits"}, "only one of"),
        ({"mask_bits": 4}, "needs a mask"),
    ],
)
def test_bad_options_are_refused_before_the_image_is_opened(options, message):
    with pytest.raises(gpuchisel.ChiselError, match=message):
        gpuchisel.run("missing.fits", **options)


def test_params_are_frozen_and_take_numpy_values():
    params = make_params(
        None, {"erode": np.int16(1), "qthresh": np.float32(0.25), "strict": np.True_, "kernel": np.ones((1, 3))}
    )
    assert (params.erode, params.qthresh, params.strict, params.kernel) == (1, 0.25, True, ((1, 1, 1),))
    with pytest.raises(dataclasses.FrozenInstanceError):
        params.erode = 3


def test_a_parameter_that_cannot_act_is_not_ignored_silently(recwarn):
    make_params("gnuastro", {"meanmedqdiff": 0.02})
    assert not recwarn
    with pytest.warns(gpuchisel.ChiselWarning, match="meanmedqdiff has no effect.*tiletest='mean'"):
        make_params("default", {"meanmedqdiff": 0.02})
