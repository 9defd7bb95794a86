"""One module per `tgrd` command, each with `add_arguments` and `run`."""
