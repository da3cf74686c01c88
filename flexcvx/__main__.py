"""`python -m flexcvx` is the `flexcvx` command."""

from flexcvx.cli import main

if __name__ == "__main__":
    main(prog_name="flexcvx")
