"""The `mortnet` command, which is also `python -m mortnet`."""

from mortnet.cli.exiting import QuickExit
from mortnet.cli.importing import import_for_good


def run() -> int:
    ending = QuickExit()
    import_for_good("mortnet.cli.main")
    from mortnet.cli.main import main

    ending.status = main()
    return ending.status


if __name__ == "__main__":
    raise SystemExit(run())
