"""`bayespar weights`: build, describe and convert. It loads no statistics."""

from argparse import Namespace
from pathlib import Path

from bayespar._errors import InputError
from bayespar._report.weights import describe_weights
from bayespar._weights import Weights
from bayespar.cli.inputs import read_inputs, weights_sources
from bayespar.cli.outputs import Answer
from bayespar.cli.panels import read_panel

_ONLY_WEIGHTS = (".gal", ".gwt", ".kwt", ".mtx", ".swm", ".mat", "")


def run(args: Namespace) -> Answer:
    if len(rules := list(weights_sources(args, ("weights",)).values())) > 1:
        raise InputError("This command takes one matrix. Run it once for each.")
    table, source = (args.data, rules[0]) if args.weights else (None, args.data)
    if source is None:
        raise InputError("Name a weights file, or a table and --weights.")
    try:
        data, found = (read_panel if args.time else read_inputs)(args, table, {"weights": source})
    except InputError as error:
        if table is None and Path(source).suffix.lower() not in _ONLY_WEIGHTS:
            raise InputError(f"{error} (To build weights from a table, add --weights.)") from None
        raise
    weights = found["weights"]
    if data is not None and data.index.name is None and not args.time:
        # Row numbers must not be written as if they were keys.
        weights = Weights(weights.sparse)
    facts = weights.describe()
    return Answer(
        "\n".join(f"{label:<19}{text}" for label, text in describe_weights(weights).items()),
        {str(label).replace(" ", "_"): value for label, value in facts.items()}
        | {"island_ids": weights.islands, "id": weights.ids.name, "positional": weights.positional},
        {args.output: weights.write} if args.output else {},
    )
