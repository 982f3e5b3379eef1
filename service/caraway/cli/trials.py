"""The daily work, through a running service."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from caraway.cli.connecting import Trial, Url, connected
from caraway.cli.files import open_output
from caraway.cli.kits import require_usable
from caraway.cli.printing import AsJson, say, show, show_json
from caraway.errors import Invalid, Refusal
from caraway.formats.documents import design_in, read_bytes, read_document

app = typer.Typer()

DryRun = Annotated[bool, typer.Option("--dry-run", help="Check the table, and store nothing.")]
MappingName = Annotated[str | None, typer.Option(help="The name of a stored mapping, by which to read the table.")]
Option = Annotated[
    list[str] | None,
    typer.Option("--option", "-o", metavar="NAME=VALUE", help="How to read the table, such as response=pancreatitis."),
]


def _pairs(pairs: list[str] | None) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals or name in values:
            raise Invalid.field(name, "must be given once, as NAME=VALUE")
        values[name] = value
    return values


def _number(text: str) -> float | str:
    """Anything else may be a label, and is for the service to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_inner_cell(item)}" for key, item in value.items())
    if isinstance(value, list):
        separator = "\n" if value and isinstance(value[0], dict) else ", "
        return separator.join(str(_cell(item)) for item in value)
    return f"{value:.15g}" if isinstance(value, float) else value


def _inner_cell(value: Any) -> Any:
    """Several share a line, so numbers are shorter."""
    return f"{value:.4g}" if isinstance(value, float) else _cell(value)


def _show_understood(columns: Iterable[dict[str, Any]]) -> None:
    rows = []
    for column in columns:
        for reading in column["readings"]:
            read_as = "missing" if reading["value"] is None else str(_cell(reading["value"]))
            rows.append([column["name"], column["column"], reading["written"], read_as, reading["count"]])
    show("What was understood", ["Ours", "Column", "Written", "Read as", "Count"], rows, labels=4)


def _show_counts(outcomes: Iterable[dict[str, Any]]) -> None:
    rows = []
    for counts in outcomes:
        parts = [(name, counts.get(name)) for name in ("responses", "events", "censored")]
        parts += [*(counts.get("levels") or {}).items(), ("outstanding", counts["outstanding"])]
        rows += [[counts["outcome"], name, number] for name, number in parts if number is not None]
    show("What the table holds", ["Outcome", "Of which", "Patients"], rows, labels=2)


def _answer(title: str, reply: Any, as_json: bool) -> None:
    if as_json:
        show_json(reply)
        return
    fields = [
        (name, _cell(value))
        for name, value in reply.items()
        if value not in (None, []) and name not in ("understood", "counts", "warnings")
    ]
    show(title, ["Field", "Value"], fields)
    _show_understood(reply.get("understood", ()))
    _show_counts(reply.get("counts", ()))
    for warning in reply.get("warnings", ()):
        say(f"Warning: patient {warning['patient']}. {warning['message']}", "yellow")


def _table_options(dry_run: bool, mapping: str | None, pairs: list[str] | None) -> dict[str, Any]:
    return {"dry_run": dry_run, "mapping": mapping, **_pairs(pairs)}


@app.command()
def create(
    design: Annotated[Path, typer.Argument(help="A JSON or TOML design, or a scenario that holds one.")],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Create a trial."""
    document = read_document(design)
    with connected(url) as client:
        _answer("Created", client.create_trial(design_in(document)), as_json)


@app.command()
def enrol(
    trial: Trial,
    patient: str,
    covariates: Annotated[list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", show_default=False)] = None,
    site: Annotated[str | None, typer.Option(help="Unless the token names one.")] = None,
    confirm: Annotated[list[str] | None, typer.Option(help="An eligibility criterion that holds. Give each.")] = None,
    ineligible: Annotated[list[str] | None, typer.Option(help="An arm that the patient may not get.")] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Randomise a patient. The same command again gives the same answer."""
    from caraway.formats.tables.cells import typed_number

    if "=" in patient:
        raise Invalid.field("patient", "looks like a covariate: give the patient's id first")
    with connected(url) as client:
        declared = client.design(trial)["covariates"]
        numeric = {covariate["name"] for covariate in declared if covariate["type"] == "continuous"}
        values = {name: typed_number(text) if name in numeric else text for name, text in _pairs(covariates).items()}
        allocation, is_new = client._enrol(trial, patient, values, site, confirm or (), ineligible or ())
    _answer("Randomised" if is_new else "Randomised already", allocation, as_json)
    if not is_new:
        # A mistyped id must not pass an earlier patient's arm off as a new patient's.
        typer.echo("This id was randomised already. If this is another patient, check the id.", err=True)
    require_usable(allocation)


def _has_levels(design: dict[str, Any], outcome: str | None) -> bool:
    further = {each["name"].casefold(): each for each in design.get("outcomes", ())}
    return "levels" in further.get((outcome or "").strip().casefold(), design["response"])


@app.command(context_settings={"ignore_unknown_options": True})  # so that a value may be negative
def respond(
    trial: Trial,
    patient: Annotated[str | None, typer.Argument(show_default=False)] = None,
    value: Annotated[str | None, typer.Argument(help="A number, or a level.", show_default=False)] = None,
    exposure: Annotated[float | None, typer.Option(help="For counts.")] = None,
    event: Annotated[bool | None, typer.Option("--event/--censored", help="For times.", show_default=False)] = None,
    happened_at: Annotated[str | None, typer.Option(help="The date on which it was observed.")] = None,
    outcome: Annotated[str | None, typer.Option(help="A further outcome's name. Default: the primary one.")] = None,
    file: Annotated[Path | None, typer.Option(help="A table of responses, instead of one patient's.")] = None,
    mapping: MappingName = None,
    option: Option = None,
    dry_run: DryRun = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Record one response, or a table of them."""
    with connected(url) as client:
        is_for_one_patient = any(argument is not None for argument in (patient, exposure, event, happened_at))
        if file and not is_for_one_patient:
            options = _table_options(dry_run, mapping, option) | ({"outcome": outcome} if outcome else {})
            reply = client.import_responses(trial, read_bytes(file), **options)
        elif patient and value is not None and not (file or mapping or option or dry_run):
            given = value if _has_levels(client.design(trial), outcome) else _number(value)
            reply = client.respond(
                trial, patient, given, exposure=exposure, event=event, happened_at=happened_at, outcome=outcome
            )
        else:
            raise Invalid.field("respond", "takes either PATIENT and VALUE, or --file with its --option and --dry-run")
    _answer("Dry run: nothing was stored" if reply.get("dry_run") else "Recorded", reply, as_json)


@app.command("import")
def import_patients(
    trial: Trial,
    file: Annotated[Path, typer.Argument(help="CSV, TSV or xlsx.", show_default=False)],
    mapping: MappingName = None,
    option: Option = None,
    dry_run: DryRun = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Bring in patients who were allocated elsewhere."""
    with connected(url) as client:
        reply = client.import_patients(trial, read_bytes(file), **_table_options(dry_run, mapping, option))
    _answer("Dry run: nothing was stored" if reply["dry_run"] else "Imported", reply, as_json)


@app.command("mapping")
def put_or_show_mapping(
    trial: Trial,
    name: str,
    file: Annotated[Path | None, typer.Argument(help="JSON or TOML. Without it, the stored mapping is shown.")] = None,
    url: Url = None,
) -> None:
    """Store how to read another system's files."""
    with connected(url) as client:
        if file:
            show_json(client.put_mapping(trial, name, read_document(file)))
        else:
            show_json(client.mapping(trial, name))


def _overdue_of(patient: dict[str, Any]) -> Iterable[dict[str, Any]]:
    further = patient.get("outcomes", {})
    for name, record in {"response": patient, **further}.items():
        if record.get("overdue"):
            named = {"outcome": name} if further else {}
            yield {"id": patient["id"], "site": patient["site"], "due_on": record["due_on"], **named}


@app.command()
def overdue(trial: Trial, url: Url = None, as_json: AsJson = False) -> None:
    """List the patients whose response is overdue, once for each outcome."""
    with connected(url) as client:
        late = [item for patient in client.patients(trial, overdue=True) for item in _overdue_of(patient)]
    if as_json:
        show_json({"items": late})
        return
    header = ["Patient", "Site", "Due"]
    if late and "outcome" in late[0]:
        header.append("Outcome")
    show("Overdue", header, [[cell or "" for cell in item.values()] for item in late], labels=len(header))
    say(f"{len(late)} overdue.")


@app.command()
def amend(
    trial: Trial,
    reason: Annotated[str, typer.Option(help="For the ledger.")],
    drop_arm: Annotated[list[str] | None, typer.Option(help="An arm that is to get no more patients.")] = None,
    subgroup: Annotated[str | None, typer.Option(help="Drop it in this subgroup alone.")] = None,
    close_subgroup: Annotated[list[str] | None, typer.Option(help="One that is to take no more patients.")] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Drop an arm or close a subgroup, for good. The rest of the trial goes on."""
    if not (drop_arm or close_subgroup):
        raise Invalid.field("amend", "needs --drop-arm or --close-subgroup")
    with connected(url) as client:
        standing = client.amend(
            trial, reason, drop_arms=drop_arm or [], subgroup=subgroup, close_subgroups=close_subgroup or []
        )
    if as_json:
        show_json(standing)
        return
    shown = ("dropped_arms", "dropped_in_subgroups", "closed_subgroups", "ledger_position", "ledger_hash")
    _answer("Amended", {name: standing.get(name) or None for name in shown}, as_json)
    for cost in standing.get("costs", ()):
        say(cost, "yellow")


@app.command()
def close(
    trial: Trial,
    reason: Annotated[str, typer.Option(help="For the ledger.")],
    force: Annotated[bool, typer.Option("--force", help="Even though responses are outstanding.")] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """End a trial for good. It then takes no more patients, responses or corrections."""
    with connected(url) as client:
        progress = client.progress(trial)
        outstanding = sum(counts.get("outstanding", 0) for counts in (progress, *progress.get("outcomes", ())))
        if outstanding and progress["status"] != "closed" and not force:
            raise Refusal(
                f"{outstanding} responses are outstanding, and could never be recorded. Add --force to close anyway."
            )
        standing = client.close_trial(trial, reason)
    if not as_json:
        standing = {key: standing[key] for key in ("status", "ledger_position", "ledger_hash")}
    _answer("Closed", standing, as_json)


@app.command()
def export(
    trial: Trial,
    file: Annotated[Path | None, typer.Argument(help="Default: standard output.", show_default=False)] = None,
    bundle: Annotated[bool, typer.Option("--bundle", help="The bundle for `caraway verify`, not the table.")] = False,
    url: Url = None,
) -> None:
    """Download the analysis table or the bundle."""
    with connected(url) as client:
        text = client.bundle(trial) if bundle else client.export(trial)
    if file is None:
        typer.echo(text.encode(), nl=False)
        return
    with open_output(file) as output:
        output.write(text)
