from studies.robustness.command import robustness

robustness(prog_name="python -m studies.robustness")
