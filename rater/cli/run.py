"""`rater run`."""

import typer


def run() -> None:
    """Run the daemon. SIGHUP reloads tariffs; SIGTERM stops it."""
    from rater.daemon.service import run_service
    from rater.runtime.settings import load_settings

    run_service(load_settings())


def register(app: typer.Typer) -> None:
    app.command()(run)
