"""Models that are changed and written, and astropy's units."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

import lensd
from conftest import CASES, INPUT

pytestmark = pytest.mark.filterwarnings("ignore::lensd.ModelWarning")

EVERYTHING = (
    "potential a; profile 12; alpha 1.2; concentration 4; m200 8e14; z_lens 0.3; end;"
    "limit; alpha 1 0.5 1.5; m200 3 8e14 1e14; end;"
    "potential b; profile 13; re_kpc 20; n 2; sigma_e 1e9; x_centre 3; z_lens 0.3; end;"
    "limit; sigma_e 1 1e8 2e9; n 1 1 4; re_kpc 1 5 40; end;"
    "potential c; profile 7; masse 2; x_centre 30; z_lens 0.7; end; limit; masse 1 0 5; end;"
    "potential d; profile 9; pmass 0.02; z_lens 0.3; end;"
    "potential e; profile 12; scale_radius 9; r200 40; y_centre 50; z_lens 0.3; end;"
    "potfile; filein 1 members.cat; zlens 0.7; mag0 19; sigma 1 90 200; cutkpc 3 40 5; end;"
    "image; multfile 2 images.cat; forme 2; Dmag 0.3; sigposArcsec 1 0.1 0.5; time_delay 1.2 90 9;"
    "z_m_limit 1 2 A 1 1 3 0; critic 1 5 20 80 3 2; z_m_limit 1 cl0 3 2 0.1 0; end;"
    "cosmolimit; H0 1 50 90; omegaM 1 0.1 0.5; end"
)
IMAGES = "#REFERENCE 3 150 -60\n" + "".join(
    f"{name} {x} {3 - x / 2} 0.3 0.2 40 2 {24 + x / 50} {1 + (x > 0)} 0\n"
    for name, x in zip(
        ["1.1", "1.2", "2.1", "2.2", "Aa", "Ab"], [22, -14, 25, -11, 19, -17], strict=True
    )
)


def assert_same(model, other):
    assert model.parameter_names == other.parameter_names and model.forme == other.forme
    for one, two in zip(model.parameters, other.parameters, strict=True):
        assert vars(one.prior) == pytest.approx(vars(two.prior))
    vector = lensd.Likelihood(model).prior_transform(np.full(len(model.parameters), 0.6))
    np.testing.assert_allclose(
        model.halos(vector).tolist(), other.halos(vector).tolist(), atol=1e-9
    )
    for table in range(3, 10):
        np.testing.assert_allclose(model.table(table), other.table(table), rtol=1e-12)
    assert (
        model.halo_labels == other.halo_labels and (model.images["id"] == other.images["id"]).all()
    )


@pytest.mark.parametrize("whole", [False, True])
def test_a_model_reads_back_the_same(write_par, daemon, tmp_path, whole):
    path = write_par(EVERYTHING, images=IMAGES, members="g1 9 9 1 2 30 20 0\n") if whole else INPUT
    model = lensd.Model.read(path)
    assert_same(model, model.edit().build())
    assert_same(model, pickle.loads(pickle.dumps(model)))
    model.edit().write(tmp_path / "new model.par")
    assert_same(model, lensd.Model.read(tmp_path / "new model.par"))
    vector = lensd.Likelihood(model).prior_transform(np.full(len(model.parameters), 0.4))
    model.write_best(tmp_path / "best.par", vector, 1)
    best = lensd.Model.read(path, best=tmp_path / "best.par")
    assert daemon.client.chi2(best).chi2 == pytest.approx(
        daemon.client.chi2(model, vector).chi2, rel=1e-4
    )


def test_changes_reach_the_file(model, tmp_path):
    draft = model.edit()
    main = draft.halos[0]
    main.core, main.angle, main.v_disp = (
        0.1 * u.Mpc,
        0.5 * u.rad,
        lensd.Gaussian(9e5 * u.m / u.s, 50),
    )
    main.fix("core", "angle")
    draft.cosmology.w0 = lensd.Uniform(-2, 0)
    draft.groups[0].members = draft.groups[0].members[:10]
    draft.families.pop(0)
    draft.add(lensd.Halo(14, gamma=lensd.Uniform(0, 0.2)), "<b>")
    draft.add(lensd.Family(3.0, SkyCoord([150, 150], [2.205, 2.195], unit="deg"), 0.15), "K")
    with pytest.raises(AttributeError, match="vdisp"):
        main.vdisp = 3
    draft.write(tmp_path / "new.par")
    new = lensd.Model.read(tmp_path / "new.par")
    assert new.halos()[["core", "angle"]][0].tolist() == pytest.approx(
        (100 / model.kpc_per_arcsec(), 28.6479)
    )
    priors = {parameter.name: parameter.prior for parameter in new.parameters}
    assert priors["O1 : sigma"] == lensd.Gaussian(900, 50) and "O1 : rc" not in priors
    assert {"wX", "O4 : gamma"} < set(priors) and new.halo_count == 14
    assert new.family_names == [*model.family_names[1:], "K"] and new.images["y"][
        -1
    ] == pytest.approx(-18)
    assert "&lt;b&gt;" in new._repr_html_() and "900 ± 50" in new._repr_html_()


def test_what_a_file_cannot_say_is_refused(tmp_path):
    members = lensd.Members([1], [2], [20], 19, 100, 9, core=lensd.Uniform(0, 1))
    with pytest.raises(lensd.InvalidInput, match="cannot make 'Pot0 rc' free"):
        lensd.Model([], members=[members], z_lens=0.3).write(tmp_path / "m.par")
    assert not (tmp_path / "m.par").exists()


def test_best_par_has_all_that_lenstools_has(tmp_path):
    lensd.Model.read(CASES / "write-best-loses/m.par").write_best(
        tmp_path / "best.par", None, 1.5, -7
    )
    text = (tmp_path / "best.par").read_text()
    for part in (
        "#Chi2tot(dof=3): 1.5",
        "#log(Evidence): -7",
        "potential main",
        "potential 2\n",
        "mag 19.5",
        "core_radius_kpc 30",
    ):
        assert part in text


def test_units_are_converted_or_refused(daemon, model):
    client, xy = daemon.client, [[10.0, 5.0]] * u.arcsec
    expected = client.points(model, xy.value)
    where = SkyCoord([150 - 10 / 3600 / np.cos(np.radians(2.2))], [2.2 + 5 / 3600], unit="deg").fk4
    for same in (xy, xy.to(u.deg), [[10 * u.arcsec, 5000 * u.mas]], where):
        np.testing.assert_allclose(client.points(model, same), expected, rtol=1e-6)
    with pytest.raises(lensd.InvalidInput, match="xy is in kpc"):
        client.points(model, xy.value * u.kpc)
    assert model.efficiency([1.0, 2.0]).tolist() == [model.efficiency(1), model.efficiency(2)]
    built = lensd.Model(
        [lensd.Halo(1, x=1 * u.arcmin, v_disp=lensd.Uniform(1e5 * u.m / u.s, 900))],
        field=[-1, 1, -1, 1] * u.arcmin,
        z_lens=0.3,
    )
    assert (
        built.halos([3e5 * u.m / u.s])[["x", "v_disp"]].tolist() == [(60, 300)]
        and built.field[1] == 60
    )
    assert client.images(built, 1 * u.arcmin, 1 * u.arcsec, 2).to_table()["x"].quantity[0].to_value(
        "arcmin"
    ) == pytest.approx(1)
    assert len(client.chi2(model, details=True).to_table()) == model.image_count
