"""End what `tgrd run` started in this project, on this machine or on Slurm."""

import argparse

from tgrd.commands.run import require_project


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def run(args: argparse.Namespace) -> None:
    from tgrd.running.cancelling import cancel
    from tgrd.running.ledger import Ledger

    require_project()
    if said := cancel(Ledger.load()):
        print(*said, "Finished stages are kept, and the same `tgrd run` command goes on from here.")
    else:
        print("Nothing of this project is running or queued.")
