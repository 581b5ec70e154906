"""What real clients send, and what is refused."""

import base64
import http.client
import json
import uuid

import pytest
from gateways import key_ids

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
TWO = {"number": 2, "size": 128}
NONE_OF_THEM = {"additional_slave_SAE_IDs": [], "extension_mandatory": [{}], "number": None}

HABITS = {
    "a query on a GET": ("b1/enc_keys?number=2&size=128", {}),
    "a query on a POST": ("b1/enc_keys?number=2&size=128", {"method": "POST"}),
    "a query and a body": ("b1/enc_keys?number=2", {"body": {"size": 128}}),
    "the same in both": ("b1/enc_keys?number=2", {"body": TWO}),
    "no content type": ("b1/enc_keys", {"body": TWO}),
    "curl's content type": ("b1/enc_keys", {"body": TWO, "headers": FORM}),
    "a body on a GET": ("b1/enc_keys", {"body": TWO, "method": "GET"}),
    "unknown fields": ("b1/enc_keys?vendor=x", {"body": TWO | {"vendor": {"a": [1]}}}),
    "optional extensions": ("b1/enc_keys", {"body": TWO | {"extension_optional": [{"a": 1}]}}),
    "empty lists and nulls": ("b1/enc_keys?number=2&size=128", {"body": NONE_OF_THEM}),
    "loose numbers": ("b1/enc_keys", {"body": {"number": "2", "size": 128.0}}),
    "a byte-order mark": ("b1/enc_keys", {"body": json.dumps(TWO).encode("utf-8-sig")}),
    "a chunked body": ("b1/enc_keys", {"body": [b'{"number": 2,', b'"size": 128}']}),
    "doubled slashes": ("//api//v1/keys//b1///enc_keys/", {"body": TWO}),
    "percent-encoding": ("%62%31/enc_keys?%6eumber=%32&size=128", {}),
    "an absolute URL": ("https://localhost/api/v1/keys/b1/enc_keys", {"body": TWO}),
}


@pytest.mark.parametrize("habit", HABITS)
def test_enc_keys_accepts(a1, b1, habit):
    path, options = HABITS[habit]
    keys = a1.keys(path, **options)
    assert [len(base64.b64decode(key)) for key in keys.values()] == [16, 16]
    assert b1.dec_keys("a1", keys) == keys


@pytest.mark.parametrize("body", [None, "", " \r\n", "{}", "null"])
def test_a_post_that_says_nothing_gets_one_key_of_256_bits(a1, body):
    (key,) = a1.keys("b1/enc_keys", body, method="POST").values()
    assert len(base64.b64decode(key)) == 32


@pytest.mark.parametrize(
    "form",
    [
        lambda one, two: (f"?key_ID={one}&key_ID={two.upper()}", None, "GET"),
        lambda one, two: (f"?key_ID={one.replace('-', '%2D')}&key_ID={two}", None, "POST"),
        lambda one, two: (
            "",
            {
                "key_IDs": [{"key_ID": one, "key_ID_extension": {}}, {"key_ID": two}],
                "key_IDs_extension": None,
            },
            "POST",
        ),
    ],
    ids=["a query on a GET", "an encoded query on a POST", "extensions in the body"],
)
def test_dec_keys_accepts(a1, b1, form):
    keys = a1.enc_keys("b1", number=2)
    query, body, method = form(*keys)
    assert b1.keys(f"a1/dec_keys{query}", body, method) == keys


NUMBER = "number shall be a whole number from 1 to 1024"
SIZE = "size shall be a whole number from 64 to 8192"
REFUSALS = [
    ("b1/enc_keys?number=0", None, NUMBER),
    ("b1/enc_keys?number=1025", None, NUMBER),
    ("b1/enc_keys?number=-1", None, NUMBER),
    ("b1/enc_keys?number=", None, NUMBER),
    ("b1/enc_keys?number=2x", None, NUMBER),
    ("b1/enc_keys", {"number": 2**32 + 1}, NUMBER),
    ("b1/enc_keys", {"number": 2**64 - 1}, NUMBER),
    ("b1/enc_keys", {"number": 1e300}, NUMBER),
    ("b1/enc_keys", {"number": 1.5}, NUMBER),
    ("b1/enc_keys", {"number": True}, NUMBER),
    ("b1/enc_keys?size=0", None, SIZE),
    ("b1/enc_keys?size=56", None, SIZE),
    ("b1/enc_keys?size=8200", None, SIZE),
    ("b1/enc_keys", {"size": 2**32 + 256}, SIZE),
    ("b1/enc_keys?number=2", {"number": 3}, "both 2 and 3"),
    ("b1/enc_keys", {"additional_slave_SAE_IDs": ["b2"]}, "multicast is not offered"),
    ("b1/enc_keys?additional_slave_SAE_IDs=b2", None, "multicast is not offered"),
    ("b1/enc_keys", "number=2", "not JSON"),
    ("b1/enc_keys", '{"number": 2', "not JSON"),
    ("b1/enc_keys", b'{"a": "\xff"}', "not JSON"),
    ("b1/enc_keys", "[]", "not a JSON object"),
    ("b1/dec_keys", None, "no key_ID is given"),
    ("b1/dec_keys", {"key_IDs": []}, "no key_ID is given"),
    ("b1/dec_keys", {"key_IDs": {}}, "not a list"),
    ("b1/dec_keys", {"key_IDs": [{"id": "x"}]}, "has no key_ID"),
    ("b1/dec_keys", key_ids([7]), "not a string"),
    ("b1/dec_keys?key_ID=7", None, "is a UUID"),
    ("b1/dec_keys", key_ids(str(uuid.UUID(int=n)) for n in range(1025)), "at most 1024"),
    ("nobody/status", None, 'SAE "nobody" is unknown'),
    ("nobody/enc_keys", None, 'SAE "nobody" is unknown'),
    (f"nobody/dec_keys?key_ID={uuid.UUID(int=1)}", None, 'SAE "nobody" is unknown'),
    ("b1%00%ff/status", None, "is unknown"),
    ("a2/enc_keys", None, "is on this KME"),
    ("b1/keys", None, "no such path"),
    ("/api/v2/keys/b1/status", None, "no such path"),
    ("/", None, "no such path"),
    ("b%1/status", None, "URL is malformed"),
]


@pytest.mark.parametrize("path, body, cause", REFUSALS, ids=lambda value: str(value)[:40])
def test_a_bad_request_gets_400_with_its_cause_and_keeps_the_connection(a1, path, body, cause):
    status, error = a1.ask(path, body)
    assert status == 400 and cause in error["message"]
    assert a1.sock is not None and a1.ask("b1/status")[0] == 200


@pytest.mark.parametrize(
    "body, message",
    [
        ({"size": 257}, "size shall be a multiple of 8"),
        ({"size": 7}, "size shall be a multiple of 8"),
        (
            {"extension_mandatory": [{"route": "direct"}]},
            "not all extension_mandatory parameters are supported",
        ),
    ],
)
def test_the_messages_that_the_standard_fixes(a1, body, message):
    assert a1.ask("b1/enc_keys", body) == (400, {"message": message})


def test_other_methods_use_no_key_up(a1, b1):
    keys = a1.enc_keys("b1")
    path = f"/api/v1/keys/a1/dec_keys?key_ID={next(iter(keys))}"
    status, error = b1.ask(path, method="DELETE")
    assert status == 400 and "use GET or POST" in error["message"]
    b1.request("HEAD", path)
    with b1.getresponse() as response:
        assert response.status == 400
    assert b1.keys(path) == keys


def test_json_may_nest_16_deep(a1):
    def nested(depth):
        return '{"a":' * depth + "1" + "}" * depth

    assert len(a1.keys("b1/enc_keys", nested(16))) == 1
    status, error = a1.ask("b1/enc_keys", nested(17))
    assert status == 400 and "deeper than 16" in error["message"]


@pytest.mark.parametrize("frame", [bytes, lambda body: [body]], ids=["whole", "chunked"])
def test_a_body_may_hold_256_kib(a1, frame):
    assert len(a1.keys("b1/enc_keys", frame(b"{}".ljust(256 << 10)))) == 1
    status, error = a1.ask("b1/enc_keys", frame(b"{}".ljust((256 << 10) + 1)))
    assert status == 400 and "body is longer than 262144" in error["message"]


def exchange(sae, message):
    """Sends raw bytes, and returns each (status, JSON) that comes before the gateway closes."""
    sae.connect()
    sae.sock.sendall(message)
    answers = []
    with sae.sock.makefile("rb") as stream:
        while line := stream.readline():
            length = int(http.client.parse_headers(stream)["Content-Length"])
            answers.append((int(line.split()[1]), json.loads(stream.read(length))))
    sae.close()
    return answers


STATUS = b"GET /api/v1/keys/b1/status HTTP/1.1\r\n"
ENC_KEYS = b"POST /api/v1/keys/b1/enc_keys HTTP/1.1\r\n"
CLOSE = b"Connection: close\r\n\r\n"


def test_a_header_may_hold_8_kib(a1):
    def header(size):
        return (STATUS + b"X: ").ljust(size - len(CLOSE) - 2, b"x") + b"\r\n" + CLOSE

    assert [status for status, _ in exchange(a1, header(8192))] == [200]
    ((status, error),) = exchange(a1, header(8193))
    assert status == 400 and "header is longer than 8192" in error["message"]


@pytest.mark.parametrize(
    "message, cause",
    [
        (b"hello there\r\n\r\n", "malformed"),
        (ENC_KEYS + b"Content-Length: many\r\n\r\n", "malformed"),
        (ENC_KEYS + b"Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n", "malformed"),
        (b"GET /" + b"x" * 50_000, "longer than 8192"),
        (ENC_KEYS + b"Transfer-Encoding: chunked\r\n\r\n1;" + b"x" * 50_000, "longer than 8192"),
    ],
    ids=["not HTTP", "a bad length", "two lengths", "a long URL", "a long chunk header"],
)
def test_broken_http_gets_400_and_ends_the_connection(a1, message, cause):
    ((status, error),) = exchange(a1, message)
    assert status == 400 and cause in error["message"]


@pytest.mark.parametrize("message", [ENC_KEYS + CLOSE, ENC_KEYS.replace(b"1.1", b"1.0") + b"\r\n"])
def test_a_one_shot_post_without_a_length_gets_a_key_and_a_close(a1, message):
    ((status, fields),) = exchange(a1, message)
    assert status == 200 and len(fields["keys"]) == 1


def test_pipelined_requests_are_answered_in_order_despite_a_stray_line_break(a1):
    message = STATUS + b"\r\n" + ENC_KEYS + b"Content-Length: 2\r\n\r\n{}\r\n" + STATUS + CLOSE
    answers = exchange(a1, message)
    assert [(status, "keys" in fields) for status, fields in answers] == [
        (200, False),
        (200, True),
        (200, False),
    ]


def test_a_client_that_expects_100_continue_gets_it(a1):
    body = json.dumps(TWO).encode()
    a1.putrequest("POST", "/api/v1/keys/b1/enc_keys")
    a1.putheader("Content-Length", len(body))
    a1.putheader("Expect", "100-continue")
    a1.endheaders()
    assert a1.sock.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    a1.send(body)
    assert len(a1.answer()[1]["keys"]) == 2
