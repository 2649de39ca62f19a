"""Fits many models over several daemons with dask.distributed, and sets them side by side.

    python dask_fits.py one.par two.par three.par --daemons tcp://node1:7310 tcp://node2:7310

Each fit goes into NAME-fit beside its file, which the workers must be able to reach. Running it
again resumes what was cut short. Add --scheduler to use a Dask cluster.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import distributed

import lensd


def fit_one(path: Path, endpoints: Sequence[str], options: dict[str, Any]) -> Path:
    """If a daemon stops answering, the fit resumes on the next."""
    folder = path.with_name(f"{path.stem}-fit")
    for endpoint in endpoints:
        try:
            lensd.Model.read(path).fit(
                folder, endpoint=endpoint, overwrite=True, quiet=True, **options
            )
        except lensd.Unreachable:
            continue
        return folder
    raise ConnectionError(f"no daemon could fit {path}")


def fit_all(
    cluster: distributed.Client, paths: Sequence[Path], endpoints: Sequence[str], **options: Any
) -> lensd.Records:
    """The fits start on the daemons in turn."""
    turns = [[*endpoints[i:], *endpoints[:i]] for i in range(len(endpoints))]
    executor = cluster.get_executor(pure=False)  # type: ignore[no-untyped-call]
    fits = [
        executor.submit(fit_one, path.absolute(), turns[i % len(turns)], options)
        for i, path in enumerate(paths)
    ]
    return lensd.compare(*(fit.result() for fit in fits))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+")
    parser.add_argument("--daemons", nargs="+", required=True)
    parser.add_argument("--scheduler")
    given = parser.parse_args()
    local = (
        {} if given.scheduler else {"n_workers": 2 * len(given.daemons), "threads_per_worker": 1}
    )
    with distributed.Client(given.scheduler, **local) as cluster:  # type: ignore[no-untyped-call]
        print(fit_all(cluster, given.models, given.daemons).to_table())


if __name__ == "__main__":
    main()
