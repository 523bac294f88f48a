"""Run the command line as ``python -m hpccg``."""

from hpccg.cli import main

if __name__ == "__main__":
    main()
