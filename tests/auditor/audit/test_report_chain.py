import copy
import csv
import io
import json
from datetime import UTC, datetime
from html.parser import HTMLParser

import pytest

from nacre_auditor.audit.tally import AuditSpec, Tally
from nacre_core import signing
from nacre_core.reports import chain, forms
from nacre_core.signing import SigningKey
from nacre_core.wire.errors import IntegrityError
from nacre_core.wire.reports import Finding, ObjectName, Report
from support.cluster import run_nacre

KEY = SigningKey(bytes(32))
HOSTILE = '=cmd|"<script>é</script>",\r\n\x1b'


def unsigned():
    tally = Tally(AuditSpec("cluster", "request", "all", coverage=0.25), datetime.now(UTC))
    tally.groups_offered = 5000
    place = {"segment": "ab", "fragment": 1, "generation": 0, "groups": [(1, 1), (4, 6)]}
    names = {"node": "node-1", "bucket": "b", "key": HOSTILE, "detail": HOSTILE}
    tally.add_finding(Finding(kind="corrupt", repaired=False, blamed=True, **names, **place))
    tally.add_loss([ObjectName(bucket="b", key=HOSTILE)], HOSTILE)
    return tally.report(7, 1, datetime.now(UTC))


def chain_of(count, key=KEY, link=None):
    documents, link = [], link or chain.Link()
    for _ in range(count):
        report, link = chain.append(unsigned(), link, key)
        documents.append(json.loads(report.model_dump_json()))
    return documents


def alterations(value):
    """Every document that differs from `value` in one place."""
    if isinstance(value, dict | list):
        places = list(value) if isinstance(value, dict) else range(len(value))
        for place in places:
            for altered in alterations(value[place]):
                changed = copy.copy(value)
                changed[place] = altered
                yield changed
            shorter = copy.copy(value)
            del shorter[place]
            yield shorter
        yield value | {"added": None} if isinstance(value, dict) else [*value, 0]
    elif isinstance(value, bool):
        yield from (not value, int(value))
    elif isinstance(value, str):
        yield from {value + " ", value.upper(), None} - {value}
    else:
        yield from ("", 0) if value is None else (value + 1, str(value), value + 1e-9, float("nan"))


def test_any_altered_value_fails():
    [document] = chain_of(1)
    assert chain.verify([document], KEY.public) == range(1, 2)
    altered = list(alterations(document))
    assert len(altered) > 200
    for each in altered:
        with pytest.raises(IntegrityError):
            chain.verify([each], KEY.public)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_reformatted_report_still_verifies(encoding):
    [document] = chain_of(1)
    text = json.dumps(document, indent="\t", sort_keys=True, ensure_ascii=False).replace(
        "\n", "\r\n"
    )
    text = text.replace("0.25", "2.50e-1").replace('"number": 1', '"number": 1.0')
    assert chain.verify([signing.load(text.encode(encoding), "it")], KEY.public)


def test_a_code_page_is_named_as_the_cause():
    with pytest.raises(IntegrityError, match="Save it as UTF-8"):
        signing.load('{"scope": "é"}'.encode("cp1252"), "it")


def test_a_name_given_twice_is_refused():
    text = '{"verdict": "intact", ' + json.dumps(chain_of(1)[0])[1:]
    with pytest.raises(IntegrityError, match="twice"):
        signing.load(text.encode(), "it")


def test_a_chain_may_start_anywhere_but_has_no_gap_swap_or_fork():
    one, two, three = chain_of(3)
    assert chain.verify([two, three], KEY.public) == range(2, 4)
    fork = chain_of(1, link=chain.Link.of(one))[0]
    for broken in ([one, three], [two, one], [one, one], [one, fork, three], [], ["text"]):
        with pytest.raises(IntegrityError):
            chain.verify(broken, KEY.public)


@pytest.mark.parametrize(
    ("flags", "status", "told"),
    [
        ((), 0, "Those before 2 were not given"),
        (("--first", 2, "--last", 2), 0, "Reports 2 to 3"),
        (("--first", 1), 1, "Report 1 is missing"),
        (("--last", 4), 1, "Report 4 is missing"),
        (("--first", 3, "--last", 2), 2, "--first is above"),
    ],
)
def test_a_cut_chain_fails_for_one_who_knows_its_numbers(flags, status, told):
    cut = json.dumps(chain_of(3)[1:]).encode()
    done = run_nacre("report", "verify", "-", "--key", KEY.public.hex(), *flags, stdin=cut)
    assert (done.returncode, told in done.out + done.err) == (status, True), done.err


def test_the_key_inside_a_report_is_never_trusted():
    with pytest.raises(IntegrityError, match="not signed by this key"):
        chain.verify(chain_of(1, SigningKey(bytes([1]) * 32)), KEY.public)


def test_a_signature_for_another_purpose_is_no_report_s():
    with pytest.raises(IntegrityError):
        chain.verify([KEY.signed("grant", chain_of(1)[0])], KEY.public)


def test_a_client_keeps_the_fields_of_a_later_release():
    document = chain_of(1)[0] | {"later": [1]}
    document["findings"][0]["later"] = "too"
    passed_on = Report.model_validate(KEY.signed("report", document)).model_dump(mode="json")
    assert chain.verify([passed_on], KEY.public)


def test_text_stays_text_in_csv():
    rows = list(csv.DictReader(io.StringIO(forms.as_csv(unsigned()))))
    assert [row["row"] for row in rows] == ["summary", "finding", "lost", "note", "note"]
    assert rows[1]["key"] == "'" + HOSTILE[:-3] + "\\r\\n\\x1b"
    assert rows[1]["groups"] == "1; 4 to 6"


def test_text_stays_text_in_a_page_that_loads_nothing():
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag not in ("script", "link", "img")
            assert not {"src", "href"} & set(dict(attributes))

        def handle_data(self, data):
            texts.append(data)

    texts = []
    Reader().feed(forms.as_page(unsigned()))
    assert "".join(texts).count("<script>é</script>") == 4
