"""The Python package, and its agreement with lenstronomy."""

import os
import pickle
import re
import signal
import threading
import time
from ctypes import c_char_p, c_double, c_int, c_size_t, c_ulonglong, c_void_p

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

import lensd
from conftest import INPUT, ROOT, TRUTH
from lensd._prototypes import PROTOTYPES

B = 648000 * (900 / 299792.458) ** 2
CENTRE = {"center_x": 1.5, "center_y": -2.0}


def halo(profile, **values):
    return lensd.Halo(profile, x=1.5, y=-2.0, v_disp=900, **values)


def elliptical(size, angle):
    return {"e1": size * np.cos(np.radians(2 * angle)), "e2": size * np.sin(np.radians(2 * angle))}


def isothermal_potential(k=1):
    """NIE_POTENTIAL is the paper's SIE, once its convention for theta_E is undone."""
    q = 0.9 / 1.1
    radius = k * 4 * B * np.sqrt((1 + q * q) / (2 * q))
    return {"theta_E": radius, "theta_c": 0, **elliptical(0.1, 35), **CENTRE}


def piemd():
    """NIE is the PIEMD, with radii measured on the circularised ellipse."""
    q = np.sqrt(0.5 / 1.5)
    epsilon = (1 - q) / (1 + q)
    radius, core = 6 * B * (1 - epsilon) / np.sqrt(q), (1 + epsilon) * 3 * np.sqrt(q)
    return {"theta_E": radius, "s_scale": core, **elliptical(epsilon, 35), **CENTRE}


def nfw():
    """lenstronomy stretches the axes by |1 - q^2| / (1 + q^2), which is our ellipticity."""
    q = np.sqrt(0.8 / 1.2)
    deflection = 6 * B * (1 + np.log(0.5))
    return {"Rs": 30, "alpha_Rs": deflection, **elliptical((1 - q) / (1 + q), 35), **CENTRE}


PROFILES = {
    "SIS": (halo(1), {"theta_E": 4 * B, **CENTRE}),
    "NIE_POTENTIAL": (halo(1, ellipticity=0.3, angle=35), isothermal_potential()),
    "NIE": (halo(8, ellipticity=0.5, angle=35, core=3), piemd()),
    "PJAFFE": (halo(81, core=2, cut=70), {"sigma0": 1.5 * B, "Ra": 2, "Rs": 70, **CENTRE}),
    "NFW_ELLIPSE_POTENTIAL": (halo(12, ellipticity=0.2, angle=35, core=30), nfw()),
    "SHEAR_GAMMA_PSI": (
        lensd.Halo(14, gamma=0.1, angle=20),
        {"gamma_ext": 0.1, "psi_ext": np.pi / 9},
    ),
    "CONVERGENCE": (lensd.Halo(14, kappa=0.2), {"kappa": 0.2}),
}


@pytest.mark.parametrize("name", PROFILES)
def test_gradients_agree_with_lenstronomy(daemon, name):
    ours, theirs = PROFILES[name]
    xy = np.random.default_rng(1).uniform(-60, 60, (500, 2))
    expected = np.transpose(LensModel([name]).alpha(*xy.T, [theirs]))
    np.testing.assert_allclose(daemon.client.points(lensd.Model([ours]), xy), expected, atol=1e-9)


def test_images_agree_with_lenstronomy(daemon):
    model = lensd.Model([PROFILES["NIE_POTENTIAL"][0]], z_lens=0.3)
    lens, arguments = LensModel(["NIE_POTENTIAL"]), [isothermal_potential(model.efficiency(2))]
    x, y = LensEquationSolver(lens).image_position_from_source(
        2.0, -1.2, arguments, search_window=60, min_distance=0.2, precision_limit=1e-10
    )
    ours, order = np.sort(daemon.client.images(model, 2.0, -1.2, 2), order="x"), np.argsort(x)
    assert len(ours) == 4
    np.testing.assert_allclose([ours["x"], ours["y"]], [x[order], y[order]], atol=1e-6)
    magnifications = lens.magnification(x[order], y[order], arguments)
    np.testing.assert_allclose(ours["magnification"], magnifications, rtol=1e-5)


def test_a_model_built_in_code_equals_its_file(daemon, tmp_path):
    (tmp_path / "m.cat").write_text("1 3 4 2 1 30 20 0\n2 -9 6 1 1 0 19 0\n")
    (tmp_path / "i.cat").write_text("#REFERENCE 3 1 1\n1a 20 3 1 1 0 0 0\n1b -9 -2 1 1 0 0 0\n")
    (tmp_path / "m.par").write_text(
        "runmode\nreference 3 1 1\nend\nimage\nmultfile 1 i.cat\nz_m_limit 1 1 1 1 5 0\nend\n"
        "potential\nprofile 81\ncore_radius 4\nv_disp 900\nz_lens 0.3\nend\n"
        "limit\nv_disp 3 900 50\nend\npotfile\nfilein 1 m.cat\nmag0 19\nsigma 1 100 200\ncut 0 9\n"
        "end\ncosmology\nH0 70\nomegaM 0.3\nomegaX 0.7\nend\n"
    )
    with pytest.warns(lensd.ModelWarning, match="finish"):
        read = lensd.Model.read(tmp_path / "m.par")
    members = lensd.Members(
        [3, -9],
        [4, 6],
        [20, 19],
        19,
        lensd.Uniform(100, 200),
        9,
        ellipticity=[0.6, 0],
        angle=[30, 0],
    )
    built = lensd.Model(
        [lensd.Halo(core=4, v_disp=lensd.Gaussian(900, 50))],
        z_lens=0.3,
        members=[members],
        families=[lensd.Family(lensd.Uniform(1, 5), [[20, 3], [-9, -2]])],
    )
    values = {"O1 : sigma": 880, "Pot0 sigma": 150, "Redshift of 1": 2.5}
    assert set(built.parameters) == set(read.parameters)
    scores = [daemon.client.chi2(m, [values[n] for n in m.parameter_names]) for m in (read, built)]
    assert scores[0].chi2 == pytest.approx(scores[1].chi2, rel=1e-9) and scores[0].chi2 > 0


def test_shapes_and_pickles(daemon, model, truth):
    one = daemon.client.chi2(model, truth, details=True)
    copy = pickle.loads(pickle.dumps(model))
    many = daemon.client.chi2(copy, np.asfortranarray([truth, truth * np.nan]), details=True)
    assert np.ndim(one.chi2) == 0 and many.images.shape == (2, model.image_count)
    assert list(many.chi2) == [one.chi2, np.inf] and list(many.status) == [0, 1]
    assert copy.hash == model.hash and list(copy.images["id"]) == list(model.images["id"])
    assert daemon.client.chi2(model, np.empty((0, len(truth)))).chi2.shape == (0,)
    assert daemon.client.points(model, np.empty((0, 2))).shape == (0, 2)
    planes = daemon.client.gradient(model, size=(5, 3), derivatives=True).values
    np.testing.assert_allclose(
        planes[:, 0, -1], daemon.client.points(model, [80, -80], derivatives=True)
    )


def test_errors_are_exceptions(daemon, model, tmp_path):
    with pytest.raises(OSError, match="absent.par"):
        lensd.Model.read(tmp_path / "absent.par")
    with pytest.raises(ValueError, match="cut_radius"):
        lensd.Model([lensd.Halo(core=2, cut=1)])
    with pytest.raises(ValueError, match="18 free parameters"):
        daemon.client.chi2(model, [1, 2])
    with pytest.raises(lensd.InvalidInput, match="f32") as caught:
        daemon.client.gradient(model, size=8, method="tree", tolerance=1e-9, dtype="f4")
    assert pickle.loads(pickle.dumps(caught.value)).code == "tolerance"
    daemon.client.close()
    with pytest.raises(lensd.LensdError, match="closed"):
        daemon.client.status()


def test_other_threads_run_during_a_call_and_ctrl_c_cancels_it(daemon):
    watcher = lensd.Client(daemon.endpoint)

    def interrupt_once_it_is_queued():
        while watcher.status()["queue"]["requests"] == 0:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    model = lensd.Model.read(INPUT, best=TRUTH)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_once_it_is_queued).start()
    with pytest.raises(KeyboardInterrupt):
        daemon.client.chi2(model, method="grid", size=30000)
    signal.signal(signal.SIGINT, before)
    assert np.isfinite(daemon.client.chi2(model).chi2)
    while watcher.status()["errors"]["cancelled"] == 0:
        time.sleep(0.01)


def test_the_prototypes_are_those_of_the_header():
    header = re.sub(r"/\*.*?\*/", "", (ROOT / "client/lib/lensd.h").read_text(), flags=re.S)
    plain = {"int": c_int, "double": c_double, "size_t": c_size_t, "unsigned": c_ulonglong}

    def kind(words):
        pointer = c_char_p if re.fullmatch(r"const char \*\w*", words) else c_void_p
        return pointer if "*" in words else plain.get(words.split()[0])

    for name, (result, arguments) in PROTOTYPES.items():
        found = re.search(rf"^([\w *]+?){name}\(([^;]*)\);", header, flags=re.M)
        declared = [kind(words.strip()) for words in found[2].split(",") if words != "void"]
        assert (result, arguments) == (kind(found[1].strip()), declared), name


def test_the_library_gives_each_parameter_its_physical_range():
    wide = lensd.Gaussian(1, 9)
    halos = [lensd.Halo(81, core=wide, cut=30), lensd.Halo(112, 0, 0, wide, core=9, gamma=wide)]
    model = lensd.Model(halos, z_lens=0.3, families=[lensd.Family(wide, [[1, 1]])])
    assert model.ranges == pytest.approx(np.array([[0, 30], [0, 0.999], [0, 2], [0.3, 1e4]]))
