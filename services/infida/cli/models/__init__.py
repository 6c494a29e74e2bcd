"""`infida models`. Each subcommand has a module, which imports heavy libraries only when run."""

import typer

from infida.cli.models import calibrating, importing, listing, profiling, pulling, quantizing

app = typer.Typer(
    no_args_is_help=True, help="List, pull, import, profile, quantize and calibrate models."
)
app.command("list")(listing.list_models)
app.command("pull")(pulling.pull)
app.command("import")(importing.import_model)
app.command("profile")(profiling.profile)
app.command("quantize")(quantizing.quantize)
app.command("calibrate")(calibrating.calibrate)
