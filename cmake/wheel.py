"""Makes a wheel self-contained: wheel.py PLAIN.whl TOOLCHAIN FOLDER

auditwheel copies in the libraries that it needs from the conda environment that built it, and
refuses if anything needs more than glibc 2.28. Their licences are then added, with a list of the
exact packages that they came from.
"""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

NOTICE = """This wheel carries the libraries below, in lensd.libs/. Each is unchanged from its
conda-forge package, but for its name and its search path, and may be replaced by a build of your
own. Their licences are in this folder. Each package's recipe, which names its source, is at
https://github.com/conda-forge, and inside the package of the version and build given here.

"""


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def package_of(library: str, packages: list[dict[str, Any]]) -> dict[str, Any]:
    original = "lib/" + re.sub(r"-[0-9a-f]{8}(?=\.)", "", library)
    return next(package for package in packages if original in package["files"])


def add_licences(unpacked: Path, toolchain: Path) -> None:
    folder = next(unpacked.glob("*.dist-info")) / "licenses/bundled"
    packages = [json.loads(path.read_text()) for path in toolchain.glob("conda-meta/*.json")]
    lines = []
    for library in sorted((unpacked / "lensd.libs").iterdir()):
        package = package_of(library.name, packages)
        lines.append("{}: {name} {version} {build}; {license}\n".format(library.name, **package))
        for place in ("info/licenses", "share/licenses"):
            if (texts := Path(package["extracted_package_dir"], place)).is_dir():
                shutil.copytree(texts, folder / package["name"], dirs_exist_ok=True)
    for name in ("GPL-3", "LGPL-3"):  # which some only refer to
        shutil.copyfile(f"/usr/share/common-licenses/{name}", folder / name)
    (folder / "NOTICE").write_text(NOTICE + "".join(lines))


def main(plain: str, toolchain: str, target: str) -> None:
    Path(target).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        work, run = Path(name), [sys.executable, "-m"]
        tag = f"manylinux_2_28_{platform.machine()}"
        repair = [*run, "auditwheel", "repair", "--plat", tag, "-w", name, plain]
        search = os.environ | {"AUDITWHEEL_LD_LIBRARY_PATH": f"{toolchain}/lib"}
        done = subprocess.run(repair, capture_output=True, text=True, env=search)
        if done.returncode:
            sys.exit(done.stderr)
        output(*run, "wheel", "unpack", "-d", work / "unpacked", next(work.glob("*.whl")))
        unpacked = next((work / "unpacked").iterdir())
        add_licences(unpacked, Path(toolchain))
        print(output(*run, "wheel", "pack", "-d", target, unpacked), end="")


if __name__ == "__main__":
    main(*sys.argv[1:])
