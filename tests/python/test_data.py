"""Weak lensing, dispersions, magnifications, heavy tails and candidates: values, and their
files."""

import pickle
import shutil

import numpy as np
import pytest
from scipy import optimize, stats

import lensd
from conftest import BIN, CASES, ROOT, Daemon

WEAK = ROOT / "tests/data/weak"
LENS = "potential; profile 81; core_radius 5; cut_radius 300; v_disp 900; z_lens 0.3; end; "
HEAD = "#REFERENCE 3 150 -60\n"


def sphere(**parts):
    """An SIS, and its Einstein radius for a source at z = 2."""
    model = lensd.Model([lensd.Halo(0, v_disp=lensd.Uniform(700, 900))], z_lens=0.3, **parts)
    return model, 4 * 648000 * (800 / 299792.458) ** 2 * model.efficiency(2)


def same_tables(one, other):
    for table in range(6, len(lensd.columns.TABLES)):
        np.testing.assert_allclose(one.table(table), other.table(table), rtol=1e-12, atol=1e-8)
    assert sorted(one.parameter_names) == sorted(other.parameter_names)


def test_arclets_have_lenstools_likelihood_on_both_engines(daemon, tmp_path):
    rows = [line.split() for line in (WEAK / "expected.txt").read_text().splitlines()]
    card = Daemon(tmp_path, "--device", "cuda", program=BIN / "lensd-standin")
    try:
        for name, _, form, _, *values in (row for row in rows if row[0] != "#"):
            for client in (daemon.client, card.client):
                found = client.chi2(lensd.Model.read(WEAK / name))
                expected = np.array(values, float).reshape(2, 2)
                assert [found.chi2, found.log_likelihood] == pytest.approx(expected[1], rel=1e-7)
                assert form == "3" or found.chi2 == pytest.approx(expected[0, 0], rel=2e-5)
    finally:
        card.stop()
    model = lensd.Model.read(WEAK / "mode7-format1-0.25.par")
    residuals = daemon.client.chi2(model, jacobian=True).residuals.reshape(-1, 2)
    assert 0.25 * residuals == pytest.approx(np.loadtxt(WEAK / "per-galaxy.txt")[:, -2:], abs=1e-6)
    assert model.degrees_of_freedom == 20


def test_a_reduced_shear_is_g_or_beyond_the_critical_line_its_inverse(daemon):
    model, radius = sphere()
    for distance, g in ((3, 0.2), (0.8, 0.6)):
        rows = [[distance * radius, 0, 0.1, 0.05, 0.01, 0.02, 2, 0.9, 1]]
        one = model.with_table("shape_noise", [0.25]).with_table("galaxies", rows)
        widths = np.sqrt(0.25**2 + np.array([0.01, 0.02]))
        expected = stats.norm.logpdf([0.1, 0.05], [-0.9 * g, 0], widths).sum()
        assert daemon.client.chi2(one, [800]).log_likelihood == pytest.approx(expected, rel=1e-9)


def test_shears_are_read_by_name_or_place_and_a_wrong_sign_is_told(write_par):
    turns = np.linspace(0, 2 * np.pi, 80, endpoint=False)
    x, y, g1, g2 = (
        60 * np.cos(turns),
        60 * np.sin(turns),
        *-0.2 * np.array([np.cos(2 * turns), np.sin(2 * turns)]),
    )
    plain = "".join(f"{i} {x[i]} {y[i]} {g1[i]} {g2[i]} 1.5 0.01 0.01\n" for i in range(80))
    named = "".join(
        f"1.5,{-g2[i]},{g1[i]},0.1,{150 - x[i] / 1800},{y[i] / 3600 - 60}\n" for i in range(80)
    )
    files = {"plain": HEAD + plain, "named": "z,e2,e1,sigma_e,RA,Dec\n" + named}
    first = lensd.Model.read(write_par(LENS + "image; shears 1 plain.cat; end", **files))
    same_tables(first, lensd.Model.read(write_par(LENS + "image; shears 2 named.cat; end")))
    with pytest.warns(lensd.ModelWarning, match="component 2 of these shapes is radial"):
        lensd.Model.read(write_par(LENS + "image; shears 1 named.cat; end"))


def test_a_missing_error_and_a_header_that_is_not_followed_are_told(write_par):
    rows = HEAD + "# id x y plus cross z var1 var2\n1 50 0 0.1 0 1 0.01 nan\n"
    with pytest.warns(lensd.ModelWarning) as caught:
        lensd.Model.read(write_par(LENS + "image; shears 1 g.cat; end", g=rows))
    assert "read in order" in str(caught[0].message) and "taken as 0" in str(caught[1].message)


def test_the_shape_noise_and_the_arclets_redshift_may_be_free(daemon, lensctl, fit, tmp_path):
    shutil.copytree(WEAK, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "mode7-format2-0.25.par"
    fixed = daemon.client.chi2(lensd.Model.read(path))
    path.write_text(path.read_text().replace("sigell 0.25", "sigell 0.25 0.05\nz_a_limit 1 0.6 3"))
    model = lensd.Model.read(path)
    assert model.parameter_names == ["Sigell", "Redshift of arclets"]
    assert daemon.client.chi2(model).log_likelihood == pytest.approx(fixed.log_likelihood)
    summary = fit(path, "-o", tmp_path / "fit", "--json", "--draws", 50, pictures=True)
    assert lensctl("chi2", tmp_path / "fit", "--json")["chi2"] == pytest.approx(summary["chi2"])


def test_the_seeing_is_taken_from_both_axes(write_par):
    rows = HEAD + "1 50 0 1 0.5 0 1 0\n2 60 0 0.3 0.2 0 1 0\n"
    path = write_par(f"runmode; seeing 0.6; end; {LENS}image; arcletstat 7 1 g.cat; end", g=rows)
    with pytest.warns(lensd.ModelWarning, match=r"g.cat:3: .* smaller than the seeing"):
        (row,) = lensd.Model.read(path).table(lensd.columns.GALAXIES)
    assert row[2] == pytest.approx(0.75 / (1.25 - 0.18))


@pytest.mark.parametrize(
    ("key", "row", "message"),
    [
        ("arcletstat 3 1", "1 5 0 1 0.5 0 1 0", "mode 3 is not supported"),
        ("arcletstat 7 4", "1 5 0 1 0.5 0 1 0", "format must be 1, 2 or 3"),
        ("arcletstat 7 1", "1 5 0 1 0.5 0 0 0", "d.cat:2: .* no redshift"),
        ("arcletstat 7 2", "1 5 0 1 0.5 0 1 0", "d.cat:2: 8 columns, but 10"),
        ("arcletstat 7 3", "1 5 0 0.9 0.9 1 0 0", "d.cat:2: the shape .* impossible"),
        ("shears 1", "1 5 0 nan 0.1 1 0 0", "d.cat:2: the shape .* missing"),
        ("shears 1", "1 5 0 0.1 0.1 1 -1 0", "d.cat:2: a variance"),
        ("shears 1", "ra dec g1 z\n150 -60 0.1 1", "names no column 'e2'"),
        ("magnifications 1", "sn 5 0 0.2 2 0.1", "d.cat:2: redshift 0.2"),
        ("magnifications 1", "sn 5 0 2 2 0", "d.cat:2: the magnification and its error"),
        ("dispersions 1", "a 5 0 200 10 1", "d.cat:2: no halo lies within"),
    ],
)
def test_bad_data_name_their_line(write_par, key, row, message):
    with pytest.raises(lensd.InvalidInput, match=message):
        lensd.Model.read(write_par(f"{LENS}image; {key} d.cat; end", d=f"{HEAD}{row}\n"))


def test_aperture_dispersions_match_the_double_integral(daemon):
    for radius, core, cut, ratio, _ in np.loadtxt(ROOT / "tests/data/aperture-dispersion.txt"):
        halo = lensd.Halo(81, core=core, cut=cut, v_disp=200)
        model = lensd.Model([halo], z_lens=0.3, families=[lensd.Family(2, [[5, 5]])])
        measured = model.with_table("dispersions", [[0, 180, 7, radius, 0.1]])
        both, alone = (daemon.client.chi2(one).log_likelihood for one in (measured, model))
        expected = stats.norm.logpdf(180, 200 * ratio, np.hypot(7, 20 * ratio))
        assert both - alone == pytest.approx(expected, abs=2e-5)


def test_a_magnification_is_that_of_the_closed_form(daemon):
    model, radius = sphere()
    rows = [[3 * radius, 0, 2, 1.2, 0.1], [0, 0.75 * radius, 2, 2, 0.5]]
    found = daemon.client.chi2(model.with_table("magnifications", rows), [800])
    assert found.log_likelihood == pytest.approx(
        stats.norm.logpdf([1.2, 2], [1.5, 3], [0.1, 0.5]).sum()
    )


def test_further_data_are_written_edited_and_pickled_with_their_owners(model, truth, tmp_path):
    members = np.flatnonzero(model.table(1)[:, 12] >= 0)
    full = (
        model.with_table("dispersions", [[members[5], 150, 9, 0.8, 0.15], [0, 900, 50, 3, 0]])
        .with_table("amplitudes", [[members[2], 0.1], [members[5], -0.2]])
        .with_table("magnifications", [[30, 20, 2, 2, 0.3]])
        .with_table("tails", [4])
    )
    full.write(tmp_path / "all.par", truth)
    again = lensd.Model.read(tmp_path / "all.par")
    same_tables(full, again)
    assert again.stated == pytest.approx(truth)
    same_tables(full, pickle.loads(pickle.dumps(full)))
    ratios = full.halos(truth)["v_disp"][members] / model.halos(truth)["v_disp"][members]
    assert ratios[[1, 2, 5]] == pytest.approx(np.exp([0, 0.05, -0.1]))
    draft = full.edit()
    draft.add(lensd.Halo(14, gamma=0.01))
    draft.groups[0].members = np.delete(draft.groups[0].members, [0, 2])
    with pytest.warns(lensd.ModelWarning, match="1 of the amplitudes go with their halo"):
        edited = draft.build()
    for table in (lensd.columns.AMPLITUDES, lensd.columns.DISPERSIONS):
        assert edited.halo_labels[int(edited.table(table)[-1, 0])] == model.halo_labels[members[5]]


@pytest.mark.parametrize("method", ["tensor", "joint"])
def test_heavy_tails_are_students_at_the_best_source(daemon, method):
    """With no lens every image is its own source, and the softening only widens its error."""
    places = np.array([[0, 0], [0.1, 0.05], [-0.1, 0.1], [3, 2]])
    family, halo = lensd.Family(2, places, 0.1), lensd.Halo(14)
    model = lensd.Model([halo], z_lens=0.3, families=[family]).with_table("tails", [4])
    errors = stats.multivariate_t(shape=0.01 * (1 + 0.03**2) * np.eye(2), df=4)
    best = optimize.minimize(lambda source: -errors.logpdf(places - source).sum(), [0, 0]).fun
    expected = 2 * (best + 4 * errors.logpdf([0, 0]))
    assert daemon.client.chi2(model, method=method).chi2 == pytest.approx(expected, rel=1e-7)


def test_candidates_are_predicted_and_not_fitted(daemon, lensctl, fit, tmp_path):
    path, ids = CASES / "candidate-ids/model.par", "c11.3,c12.3,c13.3"
    assert "did you mean 11.3?" in lensctl("chi2", path).stderr
    assert lensctl("chi2", path, "--candidates", ids, "--json")["chi2"] < 0.01
    assert "'c9' is not in" in lensctl("chi2", path, "--candidates", "c9", status=1).stderr
    summary = fit(path, "-o", tmp_path, "--candidates", ids, "--json", "--draws", 50)
    assert summary["images"] == 6 and max(c["offset"] for c in summary["candidates"]) < 0.02
    rows = lensctl("predict", tmp_path, "--samples", 5, "--json")["images"]
    offsets = {row["id"]: row["candidate_offset"] for row in rows if "candidate_offset" in row}
    assert list(offsets) == ids.split(",") and max(offsets.values()) < 0.02
    draft = lensd.Model.read(tmp_path).edit()
    del draft.families[0]
    with pytest.warns(lensd.ModelWarning, match="go with their family"):
        found = daemon.client.predict(draft.build())
    assert found["source"][found["candidate"] == "c13.3"].tolist() == ["13"]


@pytest.mark.parametrize("name", ["1.3*", "1.3?", "(1.3)", "1.3c", "C1.3"])
def test_a_marked_id_is_told_and_its_family_is_not_charged_for_it(daemon, write_par, name):
    rows = f"{HEAD}1.1 20 0 1 1 0 2 0\n{name} -9 0 1 1 0 2 0\n"
    with pytest.warns(lensd.ModelWarning) as caught:
        lensd.Model.read(write_par(LENS + "image; multfile 1 i.cat; end", i=rows))
    assert "did you mean 1.3?" in str(caught[-1].message)
    model = lensd.Model.read(write_par(f"{LENS}image; multfile 1 i.cat; candidates {name}; end"))
    assert model.candidates["id"].tolist() == [name] and daemon.client.chi2(model).chi2 < 1e-12


def test_bins_guide_chains_to_the_exact_posterior(daemon):
    """The galaxies' redshifts vary so much near the lens that the bins alone are biased."""
    from lensd.fit.sample.flow import fit_flow
    from test_chains import target_of

    (model, _), random = sphere(), np.random.default_rng(0)
    places, z = random.uniform(-40, 40, (1500, 2)), random.uniform(0.2, 2, 1500)
    rays = daemon.client.rays(model, places, z, [800])
    g = (rays["a22"] - rays["a11"] - 2j * rays["a12"]) / (rays["a11"] + rays["a22"])
    g = np.where(abs(g) < 1, g, 1 / (g.conj() + 1e-300))
    shapes = random.normal(np.c_[g.real, g.imag], 0.3)
    rows = np.c_[places, shapes, np.zeros((1500, 2)), z, np.ones((1500, 2))]
    target = target_of(model.with_table("shape_noise", [0.3]).with_table("galaxies", rows), daemon)
    grid = np.linspace(740, 860, 241)[:, None]
    exact, binned = (one.chi2(grid).log_likelihood for one in (target, target.in_bins()))
    weights = np.exp(exact - exact.max()) / np.exp(exact - exact.max()).sum()
    mean, width = weights @ grid[:, 0], np.sqrt(np.cov(grid[:, 0], aweights=weights, bias=True))
    assert 0 < abs(grid[binned.argmax(), 0] - mean) < 2 * width
    flow = fit_flow(target, [target.space.units(random.normal(mean, width, (200, 1)))])
    chains = np.c_[np.zeros(4), np.full(4, 0.7), np.arange(4)]
    drawn = target.sample(flow.shape, chains, 600, 2, 2, [0.7 / width]).reshape(-1, 6)
    assert drawn[:, 0].mean() == pytest.approx(mean, abs=0.15 * width)
    assert drawn[:, 0].std() == pytest.approx(width, rel=0.12)
    assert (drawn[::100, -1] == target.chi2(drawn[::100, :1]).log_likelihood).all()
