"""Makes a wheel self-contained: wheel.py PLAIN.whl FOLDER

auditwheel copies in the libraries that it needs. Their licences are then added, with a list of the
exact packages that they came from. It needs Debian, whose packages say both.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

NOTICE = """This wheel carries the libraries below, in lensd.libs/. Each is unchanged from its
Debian package, but for its name and its search path, and may be replaced by a build of your own.
Their licences are in this folder. The source of each is at https://snapshot.debian.org/package/,
under the name and version given here.

"""


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def package_of(library: str) -> str:
    original = re.sub(r"-[0-9a-f]{8}(?=\.)", "", library)
    return output("dpkg-query", "--search", f"*-linux-gnu/{original}").split(":")[0]


def add_licences(unpacked: Path) -> None:
    folder = next(unpacked.glob("*.dist-info")) / "licenses/bundled"
    folder.mkdir(parents=True)
    lines = []
    for library in sorted((unpacked / "lensd.libs").iterdir()):
        package = package_of(library.name)
        source = output("dpkg-query", "-W", "-f", "${source:Package}/${source:Version}", package)
        lines.append(f"{library.name}: {package}.txt; source {source}\n")
        text = Path("/usr/share/doc", package, "copyright").read_text()
        (folder / f"{package}.txt").write_text(text)
        for common in Path("/usr/share/common-licenses").iterdir():
            if re.search(rf"common-licenses/{re.escape(common.name)}\b(?!-)", text):
                shutil.copyfile(common, folder / common.name)
    (folder / "NOTICE").write_text(NOTICE + "".join(lines))


def main(plain: str, target: str) -> None:
    Path(target).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        work, run = Path(name), [sys.executable, "-m"]
        repair = [*run, "auditwheel", "repair", "--plat", "auto", "-w", name, plain]
        done = subprocess.run(repair, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        output(*run, "wheel", "unpack", "-d", work / "unpacked", next(work.glob("*.whl")))
        unpacked = next((work / "unpacked").iterdir())
        add_licences(unpacked)
        print(output(*run, "wheel", "pack", "-d", target, unpacked), end="")


if __name__ == "__main__":
    main(*sys.argv[1:])
