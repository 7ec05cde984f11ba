"""The revshare command, and what its subcommands share."""
