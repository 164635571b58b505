import gzip

import pytest

from seqsql.errors import InputError

LINES = '{"id": 12345678901234567890123, "y": 1.251}\n\n{"y": true, "id": "01", "late": "é"}\n{"id": null}\n'


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("\n", "\r\n"),
        LINES.replace("\n", "\r"),
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        gzip.compress(LINES.encode()),
        "[" + LINES.replace("}", "},", 2) + "]",
    ],
    ids=range(7),
)
def test_ways_to_save(read, write, content):
    outcome = read(write(content, "data.jsonl"), {"id": "id", "y": "number", "late": "label"})
    assert outcome.table.to_pydict() == {
        "id": ["12345678901234567890123", "01", None],
        "y": [1.251, 1, None],
        "late": [None, "é", None],
    }


def test_the_decimal_mark_applies_to_strings_only(read, write):
    assert read(write('{"y": 1.251}\n{"y": "1.251"}\n'), {"y": "number"}, decimal=",")["y"] == [1.251, 1251]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"y": 2', "row 2 is not one whole"),
        ("null", "row 2 is not one whole"),
        ('{"y": [2]}', 'record 2, column "y"'),
    ],
)
def test_bad_lines(read, write, line, message):
    with pytest.raises(InputError, match=message):
        read(write('{"y": 1}\n' + line), {"y": "number"})
