"""Uses an installed wheel from end to end: installed.py EXAMPLES. .ci/packages runs it with the
oldest versions that the package allows, and with the newest."""

import sys
from pathlib import Path

import numpy as np

import lensd

cluster = Path(sys.argv[1]) / "cluster"
assert Path(lensd.__file__).is_relative_to(sys.prefix)
true = lensd.Model.read(cluster / "input.par", best=cluster / "truth.par")
draft = true.edit()
draft.halos[0].v_disp, draft.halos[0].core = lensd.Uniform(500, 1500), lensd.Uniform(1, 30)
fit = draft.build().fit("fit", method="tensor", starts=4, quiet=True, overwrite=True, restart=True)
assert abs(fit.best[1] / true.halos()["v_disp"][0] - 1) < 0.02
assert fit.to_arviz().posterior["O1 : sigma"].size == len(fit.samples)
with lensd.Client() as client:
    kappa = client.map(fit, "kappa", 2, size=32, samples=fit.samples[:3])
    kappa.write("kappa.fits")
    again = client.map(fit.model, "kappa", 2, fit.best, like=kappa.wcs)
    assert np.median(abs(again.values / kappa.values - 1)) < 1e-5
    assert client.mass(fit, 20, samples=fit.samples[:3]).to_table()["mass"].unit == "solMass"
fit.plot("picture.png", background="kappa.fits")
print(
    sys.version.split()[0],
    *(
        f"{name} {sys.modules[name].__version__}"
        for name in ("numpy", "scipy", "astropy", "matplotlib", "arviz")
    ),
)
