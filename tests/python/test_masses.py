"""Masses as integrals, Einstein radii at any scale, and which plane is weighed."""

import pickle

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits

import lensd
from conftest import CASES, read_noting

KPC = FlatLambdaCDM(70, 0.3).angular_diameter_distance(0.4).to_value("kpc") * np.pi / 648000
DENSITY = 1.66292e12 / (KPC * 648000 / np.pi / 1000) * KPC**2  # solar masses per arcsec^2
RADIUS = (
    4 * 648000 * (300 / 299792.458) ** 2
)  # of an isothermal sphere of 300 km/s, at an efficiency of 1


def lens(*halos):
    return lensd.Model(halos, z_lens=0.4, reference=(150, 2))


@pytest.mark.parametrize("size", [20, 21, (33, 12)])
@pytest.mark.parametrize("centre", [(0, 0), (0.31, -1.9999), (21, 3)])
def test_each_pixel_holds_its_own_mass_beside_a_cusp(daemon, size, centre):
    values = daemon.client.map(lens(lensd.Halo(0, *centre, v_disp=300)), "mass", size=size).values
    y, x = (
        np.linspace(-20 - 20 / (n - 1), 20 + 20 / (n - 1), n + 1) - c + 1e-13
        for n, c in zip(values.shape, centre[::-1], strict=True)
    )
    within = x * np.arcsinh(y[:, None] / abs(x)) + y[:, None] * np.arcsinh(x / abs(y[:, None]))
    np.testing.assert_allclose(
        values, DENSITY * RADIUS / 2 * np.diff(np.diff(within), axis=0), rtol=5e-4
    )


def test_a_point_mass_is_counted_once_on_any_pixels(lensctl, daemon, tmp_path):
    par, out = CASES / "mass-map-cusp/point.par", tmp_path / "p.fits"
    for size in (30, 31):
        lensctl("map", par, "--kind", "mass", "--size", size, "-o", out)
        assert fits.getdata(out).sum() == pytest.approx(1e12, rel=1e-6)
    fits.setval(out, "CD1_2", value=1e-4)
    fits.setval(out, "CRPIX1", value=9.2)
    turned = daemon.client.map(lensd.Model.read(par), "mass", like=out, samples=np.zeros((2, 0)))
    assert turned.values.sum() == pytest.approx(turned.high.max()) == pytest.approx(1e12, rel=1e-6)


@pytest.mark.parametrize("distance", [9.9, 9.999, 10.001, 10.05])
def test_an_aperture_whose_rim_passes_a_point_mass(daemon, distance):
    mass = daemon.client.mass(lens(lensd.Halo(7, 0.6 * distance, 0.8 * distance, core=1)), 10)[
        "mass"
    ]
    assert mass[0] / (np.pi * DENSITY) == pytest.approx(float(distance < 10), abs=1e-5)


def test_einstein_radii_are_found_at_any_scale_or_said_not_to_be(lensctl, daemon):
    folder, asked = CASES / "einstein-small", ("--z-source", 2, "--json")
    assert lensctl("mass", folder / "alone.par", *asked)["einstein_radius"] == pytest.approx(
        0.2020, abs=1e-4
    )
    member = lensctl("mass", folder / "member.par", *asked, "--centre", 149.9749816, 2.2125)
    assert member["einstein_radius"] == pytest.approx(0.228, abs=1e-3) and member["einstein_found"]
    assert (
        "no tangential"
        in lensctl("mass", folder / "member.par", "--z-source", 2, "--centre", 150.03, 2.2).stderr
    )
    star = lens(lensd.Halo(7, 3.21, 1.234, core=1e-3))
    assert daemon.client.einstein_radius(star, 2).value == pytest.approx(
        1e-3 * star.efficiency(2) ** 0.5, rel=1e-4
    )
    with pytest.warns(lensd.ModelWarning, match="no tangential"):
        assert daemon.client.einstein_radius(lens(lensd.Halo(8, core=50, v_disp=300)), 2).value == 0


def test_the_main_plane_is_the_heaviest_or_the_chosen_and_is_written(lensctl, tmp_path):
    command = "mass", CASES / "main-plane/model.par", "--radius-kpc", 200
    found = lensctl(*command, "--z-source", 2, "--json")
    assert (found["mass"], found["einstein_radius_kpc"]) == pytest.approx(
        (1.4243e14, 97.7), rel=1e-3
    )
    assert lensctl(*command, "--z-lens", 0.9, "--json")["mass"] == pytest.approx(7.56e12, rel=1e-3)
    assert "the nearest is 0.4" in lensctl(*command, "--z-lens", 0.5, status=1).stderr
    model = lens(lensd.Halo(0, v_disp=100), lensd.Halo(0, v_disp=900, x=40, z=0.1))
    model.write(tmp_path / "m.par")
    model.write_best(tmp_path / "b.par", None, None)
    assert [read_noting(tmp_path / name)[0].z_lens for name in ("m.par", "b.par")] == [0.4, 0.4]


def test_a_background_halo_is_traced_from_where_it_is_seen(lensctl, tmp_path):
    folder = CASES / "background-sky-centre"
    found = lensctl("magnify", folder / "model.par", folder / "arc.csv", "--json")["objects"]
    assert found[0]["magnification"] == pytest.approx(-13.007, abs=2e-3)
    text = (folder / "model.par").read_text()
    for lines, place in (("observed 0", (25, 8)), ("observed 1", (10.353, 3.313))):
        (tmp_path / "m.par").write_text(text.replace("z_lens 1.0", f"z_lens 1.0\n{lines}"))
        assert read_noting(tmp_path / "m.par")[0].halos()[["x", "y"]][1].item() == pytest.approx(
            place, abs=1e-3
        )


def test_python_warns_of_starting_values_and_joins_best_and_samples(lensctl, daemon, tmp_path):
    par, best, chain = (
        CASES / "python-starting-values" / name for name in ("model.par", "best.par", "bayes.dat")
    )
    with pytest.warns(lensd.ModelWarning, match="starting values") as caught:
        daemon.client.magnify(lensd.Model.read(par), [150.001, -2.21], 2)
    assert caught[0].filename == __file__
    (tmp_path / "g.cat").write_text("150.001 -2.21 2\n")
    wanted = lensctl(
        "magnify", par, tmp_path / "g.cat", "--best", best, "--bayes", chain, "--json"
    )["objects"][0]
    model = pickle.loads(pickle.dumps(lensd.Model.read(par, best=best)))
    found = daemon.client.magnify(model, [150.001, -2.21], 2, samples=chain)[0]
    assert all(found[key] == pytest.approx(wanted[key]) for key in ("magnification", "low", "high"))


def test_editing_a_derived_value_is_an_error(daemon):
    model = lensd.Model.read(CASES / "edit-ignored/input.par")
    for key, value in (("v_disp", 800), ("core", lensd.Uniform(1, 500))):
        draft = model.edit()
        setattr(draft.halos[0], key, value)
        with pytest.raises(lensd.InvalidInput, match=f"given by concentration and m200.*its {key}"):
            draft.build()
    draft = model.edit()
    draft.halos[0].m200 /= 8
    assert draft.build().halos()["v_disp"][0] == pytest.approx(model.halos()["v_disp"][0] / 2)
