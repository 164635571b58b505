"""The JSON Schema of a spec, for editors."""

import json

from seqsql.spec.experiment import Experiment
from seqsql.spec.programme import OWN_KEYS


def json_schema() -> str:
    schema = Experiment.model_json_schema()
    schema["title"] = "seqsql experiment"
    schema["description"] = "An experiment and how to analyze it."
    properties = schema["properties"]
    properties["lookback"]["default"] = "3d"
    properties["metrics"] = {"anyOf": [properties["metrics"], {"type": "array", "items": {"type": "string"}}]}
    entry = {key: properties[key] for key in OWN_KEYS} | {
        "metrics": properties["goals"] | {"description": "Names."}
    }
    own = {"type": ["object", "null"], "properties": entry, "additionalProperties": False}
    properties["experiments"]["additionalProperties"] = own
    schema["required"].remove("metrics")
    schema["anyOf"] = [{"required": ["metrics"]}, {"required": ["include"]}]
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}, indent=2) + "\n"
