"""A real year of charging cars beside a wind farm, on the day-ahead market."""
