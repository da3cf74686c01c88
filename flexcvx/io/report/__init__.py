"""A folder of results: NetCDF, CSV tables and one HTML report."""

from flexcvx.io.report.folder import check_directory
from flexcvx.io.report.writer import write_results

__all__ = ["check_directory", "write_results"]
