"""`python -m mortnet` is the `mortnet` command."""

from mortnet.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
