"""Seeded damage to files, aimed so that much of it gets past a format's first checks."""

import io
import json
import re
import zipfile

import onnx
from google.protobuf.message import Message

WORDS = [b"", b"-1", b"0", b"1", b"2.5", b"99999", b"1e400", b"9" * 30, b"nan", b"x", b'"', b",", b"\n", b"#", b"\xff"]
VALUES = [None, True, -1, 0, 7, 10**30, 0.5, "", "x", [], [0], [[]], {}, {"x": 0}]


def damaged_bytes(content, random):
    at = random.randrange(len(content) + 1)
    end = at + random.randrange(1, 12)
    return random.choice(
        [
            content[:at],
            content[:at] + content[end:],
            content[:at] + content[at:end] + content[at:],
            content[:at] + random.randbytes(1) + content[at + 1 :],
            content[:at] + bytes([random.randrange(20)]) + content[at + 1 :],
        ]
    )


def damaged_words(content, random):
    pattern = random.choice([rb"[\w.+-]+", rb"[\w.+-]+", rb"[0-9]+", rb"[^\w]", rb".*\n"])
    words = list(re.finditer(pattern, content))
    if not words:
        return content
    word = random.choice(words)
    return content[: word.start()] + random.choice([*WORDS, *(random.choice(words)[0],) * 6]) + content[word.end() :]


def damaged_json(content, random):
    def places(value):
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            yield value, key
            yield from places(value[key])

    whole = json.loads(content)
    holder, key = random.choice(list(places(whole)))
    if random.random() < 0.3:
        del holder[key]
    else:
        holder[key] = random.choice(VALUES)
    return json.dumps(whole).encode()


def damaged_member(content, random):
    """The archive itself stays whole."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        names = old.namelist()
        chosen = random.choice(names + [name for name in names if name.endswith(".pkl")] * 10)
        for name in names:
            if name != chosen:
                new.writestr(name, old.read(name))
            elif random.random() < 0.2:
                new.writestr(name, old.read(random.choice(names)))
            elif random.random() < 0.9:
                new.writestr(name, random.choice([damaged_bytes, damaged_words])(old.read(name), random))
    return result.getvalue()


def damaged_onnx(content, random):
    """It stays a protobuf message."""

    def places(message):
        for field, value in message.ListFields():
            yield message, field, value
            if field.type == field.TYPE_MESSAGE:
                for item in [value] if isinstance(value, Message) else value:
                    yield from places(item)

    proto = onnx.ModelProto.FromString(content)
    every = list(places(proto))
    message, field, value = random.choice(every)
    if isinstance(value, int):
        setattr(message, field.name, random.choice([0, 1, 2, 7] if field.enum_type else [-1, 0, 1, 2, 7, 9, 99, 2**30]))
    elif isinstance(value, str):
        setattr(message, field.name, random.choice([other for _, like, other in every if like is field]))
    elif isinstance(value, bytes):
        setattr(message, field.name, damaged_bytes(value, random))
    elif isinstance(value, Message | float) or random.random() < 0.2:
        message.ClearField(field.name)
    elif field.type == field.TYPE_MESSAGE or random.random() < 0.3:
        del value[random.randrange(len(value))]
    else:
        value[random.randrange(len(value))] = random.choice([x for _, like, xs in every if like is field for x in xs])
    return proto.SerializeToString()


def damaged(name, content, random):
    ways = [damaged_bytes, damaged_words]
    if content.startswith(b"PK"):
        ways += [damaged_member] * 6
    elif name.endswith(".json"):
        ways += [damaged_json] * 6
    elif name.endswith(".onnx"):
        ways += [damaged_onnx] * 6
    elif content.isascii():
        ways += [damaged_words] * 3
    return random.choice(ways)(content, random)
