"""The JSON Schema of a spec, for editors."""

import json

from seqsql.spec.experiment import Experiment


def json_schema() -> str:
    schema = Experiment.model_json_schema()
    schema["title"] = "seqsql experiment"
    schema["description"] = "An experiment and how to analyze it."
    properties = schema["properties"]
    properties["lookback"]["default"] = "3d"
    properties["metrics"] = {"anyOf": [properties["metrics"], {"type": "array", "items": {"type": "string"}}]}
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}, indent=2) + "\n"
