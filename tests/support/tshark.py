"""tshark, as the independent judge of what is in a capture file."""

import subprocess

_BOOLEANS = {"True": "1", "False": "0"}
"""As tshark 4.0 writes them."""


def fields(file, display_filter, *names, options=()):
    """For each matching frame, each field's values: `[{"ip.src": ["198.18.0.1"]}]`."""
    command = ["tshark", "-n", "-r", str(file), "-Y", display_filter, *options, "-T", "fields"]
    command += ["-E", "aggregator=|", *(word for name in names for word in ("-e", name))]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [
        {
            name: [_BOOLEANS.get(value, value) for value in cell.split("|")] if cell else []
            for name, cell in zip(names, line.split("\t"), strict=True)
        }
        for line in output.splitlines()
    ]


def malformed(file, display_filter="frame", options=()):
    """The numbers of the matching frames that tshark finds fault with."""
    faulty = f'({display_filter}) && (_ws.malformed || _ws.expert.severity == "Error")'
    return [
        int(row["frame.number"][0]) for row in fields(file, faulty, "frame.number", options=options)
    ]
