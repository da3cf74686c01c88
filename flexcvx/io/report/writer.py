"""Everything that a result's folder holds, written as one."""

from pathlib import Path

import xarray as xr

from flexcvx.errors import InputError
from flexcvx.files import PathLike
from flexcvx.io.netcdf import write_netcdf
from flexcvx.io.report import folder, page, tables
from flexcvx.model import Policy
from flexcvx.plot import reading
from flexcvx.plot.policies import check_policy


def write_results(
    directory: PathLike,
    results: xr.Dataset | None = None,
    *,
    policy: Policy | None = None,
    title: str = "flexcvx results",
) -> list[Path]:
    """Write report.html, results.nc and CSV tables into a folder, and return their paths.

    The files of an earlier result are replaced as a whole, and no other file is touched.

    Args:
        directory: The folder. It is made if it does not exist.
        results: What a solve, a simulation, a comparison or a backtest returned.
        policy: Adds its bounds and how its training went.
        title: The report's heading.
    """
    if results is None and policy is None:
        raise InputError("results: is missing; give results, a policy, or both")
    if policy is not None:
        check_policy(policy)
    shown = None if results is None else reading.dataset(results)
    with folder.replacing_files(directory) as draft:
        files = {}
        if results is not None:
            write_netcdf(results, draft / folder.NETCDF)
            files[folder.NETCDF] = "all the results, for flexcvx.load_results or xarray"
        for table in tables.tables(shown, policy):
            tables.write_csv(table.rows, draft / table.file)
            files[table.file] = table.contents
        html = page.render(str(title), shown, policy, files)
        (draft / folder.REPORT).write_text(html, encoding="utf-8", errors="replace")
    return [Path(directory) / name for name in (folder.REPORT, *files)]
