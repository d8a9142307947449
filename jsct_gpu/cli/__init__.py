"""The `jsct` command. Each module loads the engine only when it runs, so that `--help` is quick."""
