"""Several lens planes and the potentials, against lenstronomy, SciPy and LENSTOOL."""

import numpy as np
import pytest
from astropy.cosmology import LambdaCDM
from astropy.io import fits
from lenstronomy.LensModel.lens_model import LensModel
from scipy import integrate, special

import lensd
from conftest import CASES, ROOT

PROFILES = ROOT / "tests/data/profiles"
SPHERES = [(0.5, 1.0, -2.0, 900), (0.2, 9.0, 7.0, 300), (1.1, -5.0, 3.0, 400), (2.5, 0.0, 1.0, 500)]
pytestmark = pytest.mark.filterwarnings("ignore::lensd.ModelWarning")


def both_codes(omega_x, z):
    halos = [lensd.Halo(0, x, y, v_disp=v, z=plane) for plane, x, y, v in SPHERES]
    ours = lensd.Model(halos, z_lens=0.5, cosmology=lensd.Cosmology(68, 0.3, omega_x))
    universe, front = LambdaCDM(68, 0.3, omega_x), [sphere for sphere in SPHERES if sphere[0] < z]
    distance = universe.angular_diameter_distance
    theirs = LensModel(
        ["SIS"] * len(front),
        z_source=z,
        multi_plane=True,
        cosmo=universe,
        lens_redshift_list=[s[0] for s in front],
    )
    radii = [
        4 * 648000 * (v / 299792.458) ** 2 * (distance(at, z) / distance(z)).value
        for at, _, _, v in front
    ]
    return (
        ours,
        theirs,
        [
            {"theta_E": r, "center_x": s[1], "center_y": s[2]}
            for r, s in zip(radii, front, strict=True)
        ],
    )


@pytest.mark.parametrize("z", [0.9, 2.0, 6.0])
def test_rays_images_and_chi2_follow_lenstronomy(daemon, z):
    ours, theirs, arguments = both_codes(0.7, z)
    x, y = np.random.default_rng(0).uniform(-25, 25, (2, 50))
    rays = daemon.client.rays(ours, np.c_[x, y], z, timed=True)
    np.testing.assert_allclose(
        [rays["x"], rays["y"]], theirs.ray_shooting(x, y, arguments), atol=1e-6
    )
    np.testing.assert_allclose(
        rays["days"], theirs.arrival_time(x, y, arguments), rtol=1e-6, atol=1e-2
    )
    hessian = [1 - rays["a11"], -rays["a12"], -rays["a21"], 1 - rays["a22"]]
    np.testing.assert_allclose(
        hessian, theirs.hessian(x, y, arguments, diff=1e-6), rtol=1e-3, atol=1e-5
    )
    found = daemon.client.images(ours, 1.5, -1, z)
    sources = np.transpose(theirs.ray_shooting(found["x"], found["y"], arguments))
    assert len(found) >= 2 and abs(sources - [1.5, -1]).max() < 1e-6
    starts = np.random.default_rng(1).uniform(-25, 25, (3000, 2))
    for _ in range(60):
        r = daemon.client.rays(ours, starts, z)
        jacobians = np.stack([r["a11"], r["a12"], r["a21"], r["a22"]], -1).reshape(-1, 2, 2)
        miss = np.c_[r["x"] - 1.5, r["y"] + 1]
        starts -= np.clip(np.linalg.solve(jacobians, miss[..., None])[..., 0], -1, 1)
    for image in starts[abs(miss).max(axis=1) < 1e-9]:
        assert np.hypot(found["x"] - image[0], found["y"] - image[1]).min() < 1e-5
    draft = ours.edit()
    draft.add(lensd.Family(z, np.c_[found["x"], found["y"]][:2], 0.01))
    for method in ("image", "source", "smooth", "tensor"):
        assert daemon.client.chi2(draft.build(), method=method).chi2 < 1e-8


def test_a_curved_universe_follows_the_recursion(daemon):
    ours, universe, z = both_codes(0.4, 3)[0], LambdaCDM(68, 0.3, 0.4), 3
    start, kicks = np.array([12.0, -9.0]), []
    for plane, x, y, v in [*sorted(SPHERES), (z, 0, 0, 0)]:
        distance = universe.angular_diameter_distance
        at = start - sum((distance(p, plane) / distance(plane)).value * kick for p, kick in kicks)
        kicks.append(
            (plane, 4 * 648000 * (v / 299792.458) ** 2 * (at - [x, y]) / np.hypot(*(at - [x, y])))
        )
    np.testing.assert_allclose(daemon.client.points(ours, start, z=z), start - at, atol=1e-7)


def test_maps_serve_a_redshift_and_one_gradient_is_refused(lensctl, daemon, tmp_path):
    path, out = CASES / "two-planes/input.par", tmp_path / "map.fits"
    model = lensd.Model.read(path)
    lensctl(
        "map",
        path,
        "--kind",
        "deflection",
        "--z-source",
        2,
        "--size",
        4,
        "-o",
        out,
        "--regions",
        tmp_path / "r",
    )
    np.testing.assert_allclose(
        fits.getdata(out)[:, 0, 3], daemon.client.points(model, [20, -20], z=2)
    )
    assert len(lensctl("images", path, "--source", 0.5, 0.2, 2, "--json")["images"]) >= 3
    for command in (
        ["gradient", "-o", out],
        ["chi2", "--method", "grid"],
        ["archive", "-o", tmp_path],
    ):
        assert "2 lens planes" in lensctl(command[0], path, *command[1:], status=1).stderr
    for call in (
        daemon.client.gradient,
        lambda m: daemon.client.points(m, [1, 2]),
        lambda m: m.efficiency(2),
    ):
        with pytest.raises(lensd.InvalidInput, match="2 lens planes"):
            call(model)


def test_abell_370_gives_its_record(lensctl, published, tmp_path):
    folder = published / "abell370"
    options = ["--best", folder / "best.par", "--chires", tmp_path / "chires.dat", "--json"]
    result = lensctl("chi2", folder / "A370_multiplane.par", *options)
    assert result["chi2"] == pytest.approx(617.82, rel=0.01) and result["dof"] == 120

    def table(path):
        rows = [line.split() for line in path.read_text().splitlines()[2:]]
        return np.array(
            [row[8:12] for row in sorted(rows, key=lambda row: row[1:2]) if row[3:4] == ["1"]],
            float,
        )

    difference = table(tmp_path / "chires.dat") - table(folder / "chires.dat")
    assert len(difference) == 126 and np.sqrt(np.mean(difference[:, 0] ** 2)) < 0.002
    assert np.median(abs(difference[:, 1:])) <= 0.011


def potential(client, model, xy):
    return client.rays(model, xy, 2, timed=True)["potential"] / model.efficiency(2)


def test_potentials_are_lenstools(daemon):
    rows = np.genfromtxt(
        PROFILES / "expected-psi.txt", dtype=None, names="name,x,y,psi", encoding=None
    )
    for name in set(rows["name"]):
        own, model = rows[rows["name"] == name], lensd.Model.read(PROFILES / f"{name}.par")
        np.testing.assert_allclose(
            potential(daemon.client, model, np.c_[own["x"], own["y"]]),
            own["psi"],
            rtol=1e-6,
            atol=1e-8,
        )  # printed to 8 places


@pytest.mark.parametrize(
    "halo",
    [
        *(lensd.Halo(profile, v_disp=900) for profile in (0, 1, 8)),
        *(
            lensd.Halo(p, 0, 0, 0.4, 30, core, 90, 900)
            for p, core in ((1, 0), (8, 3), (81, 0), (81, 3), (12, 20))
        ),
        *(
            lensd.Halo(112, 0, 0, 0.2, 30, 20, v_disp=900, gamma=slope)
            for slope in (0, 0.5, 1.5, 2)
        ),
        *(lensd.Halo(13, 0, 0, 0.2, 30, 5, gamma=n, kappa=2) for n in (0.3, 1, 4, 10)),
        lensd.Halo(14, angle=20, gamma=0.1, kappa=0.2),
        lensd.Halo(9, kappa=0.2),
        lensd.Halo(7, core=4),
    ],
)
def test_potential_gradient_and_hessian_agree(daemon, halo):
    model, step = lensd.Model([halo], z_lens=0.3), 1e-4
    xy = np.array([[0.3, 0.1], [-4, 7], [20.001, 0], [-150, -90]])
    field = daemon.client.points(model, xy, derivatives=True)
    hessian = [[field[:, 2] + field[:, 3], field[:, 4]], [field[:, 4], field[:, 2] - field[:, 3]]]
    for axis, offset in enumerate(step * np.eye(2)):
        rise = potential(daemon.client, model, xy + offset) - potential(
            daemon.client, model, xy - offset
        )
        np.testing.assert_allclose(rise / (2 * step), field[:, axis], rtol=2e-6, atol=1e-6)
        turn = daemon.client.points(model, xy + offset) - daemon.client.points(model, xy - offset)
        np.testing.assert_allclose(turn.T / (2 * step), hessian[axis], rtol=5e-6, atol=1e-7)
    assert halo.profile == 7 or abs(potential(daemon.client, model, [0, 0])) < 1e-8


def test_sersic_and_generalised_nfw_against_scipy(daemon):
    x = np.geomspace(1e-4, 1e3, 15)
    points = np.c_[x, 0 * x]
    for n in (0.3, 0.8, 4, 10):
        b = 2 * n - 1 / 3 + 4 / (405 * n) + 46 / (25515 * n**2)
        mass = (
            2
            * n
            * np.exp(b)
            * b ** (-2 * n)
            * special.gamma(2 * n)
            * special.gammainc(2 * n, b * x ** (1 / n))
        )
        model = lensd.Model([lensd.Halo(13, core=1, gamma=n, kappa=1)])
        np.testing.assert_allclose(daemon.client.points(model, points)[:, 0], mass / x, rtol=1e-11)
        assert (mass / x).max() < 2 * n * np.exp(b) * b**-n * special.gamma(n)

    def shell(log_s, slope, radius):
        s = np.exp(log_s)
        sine2 = min(radius / s, 1) ** 2
        return (s / (1 + s)) ** (3 - slope) * sine2 / (1 + np.sqrt(1 - sine2))

    for slope in (0, 0.6, 1, 1.7, 2):
        ranges = [[(np.log(r) - 40, np.log(r)), (np.log(r), np.log(r) + 40)] for r in x]
        mass = [
            sum(
                integrate.quad(shell, *ends, (slope, r), epsabs=0, epsrel=1e-10, limit=200)[0]
                for ends in both
            )
            for r, both in zip(x, ranges, strict=True)
        ]
        model = lensd.Model(
            [lensd.Halo(112, core=1, v_disp=299792.458 / np.sqrt(6 * 648000), gamma=slope)]
        )
        np.testing.assert_allclose(daemon.client.points(model, points)[:, 0], mass / x, rtol=1e-7)
