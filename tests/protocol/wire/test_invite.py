import pytest

from codedcache.errors import UsageError
from codedcache.wire.invite import Invite
from coding.coding_support import mutations

INVITE = Invite("192.0.2.1", 7000, bytes(range(224, 256)), b"0123456789abcdef")
TEXT = INVITE.reveal()
TOKEN = TEXT[-64:]


@pytest.mark.parametrize("host", ["192.0.2.1", "lab-1.example.", "::1", "fe80::1%eth0.5"])
@pytest.mark.parametrize("port", [1, 65535])
def test_an_invite_reads_back(host, port):
    invite = INVITE._replace(host=host, port=port)
    assert Invite.parse(f" {invite.reveal()}\r\n") == invite


@pytest.mark.parametrize(
    "text",
    [
        *(f"{a}{TEXT}{b}" for a, b in ['""', "''", "“”", "„“", "<>", "``", "()", ("« ", " ».")]),
        f"{TEXT}.",
        f"Invite: {TEXT}",
        f'"Invite:\xa0<{TEXT}>".',
        f"--invite {TEXT}",
        f"{TEXT[:50]}\r\n  {TEXT[50:]}",
        f"> {TEXT[:50]}\n> {TEXT[50:]}",
        f"{TEXT[:50]}\\\n{TEXT[50:]}",
        f"\ufeff{TEXT[:20]}\u200b{TEXT[20:40]}\xad{TEXT[40:]}\u200e",
        TEXT.replace("coded", "Coded").replace("-", "\u2011"),
    ],
)
def test_an_invite_as_people_paste_it(text):
    assert Invite.parse(text) == INVITE


def test_the_form_of_an_invite():
    invite = Invite("::1", 7, bytes(32), b"\xff" * 16)
    assert invite.reveal() == "codedcache1://[::1]:7/" + "A" * 42 + "D" + "_" * 21


def test_printing_an_invite_keeps_its_secret():
    assert {str(INVITE), repr(INVITE), f"{INVITE}"} == {"<invite to 192.0.2.1:7000>"}


@pytest.mark.parametrize(
    "text",
    [
        "",
        TEXT[:-1],
        TEXT + "A",
        TEXT[:-1] + ".",
        f"{TEXT} {TEXT}",
        TEXT[:-1] + "é",
        TEXT.replace("codedcache1", "codedcache2"),
        TEXT.replace(":7000", ":0"),
        TEXT.replace(":7000", ":65536"),
        TEXT.replace("192.0.2.1", "::1"),
        TEXT.replace("192.0.2.1", "192..2.1"),
        TEXT.replace("192.0.2.1", "a" * 64),
    ],
)
def test_a_broken_invite_is_refused_without_being_repeated(text):
    with pytest.raises(UsageError, match="cachesrv invite") as caught:
        Invite.parse(text)
    assert TOKEN[:20] not in str(caught.value)


@pytest.mark.parametrize("host", ["192.0.2.1", "fe80::1%eth0"])
def test_damaged_invites_parse_or_are_refused(host):
    parsed = []
    for data in mutations(INVITE._replace(host=host).reveal().encode(), 5000):
        try:
            parsed.append(Invite.parse(data.decode("utf-8", "surrogateescape")))
        except UsageError:
            continue
    assert 0 < len(parsed) < 5000
    for invite in parsed:
        assert (len(invite.fingerprint), len(invite.secret)) == (32, 16)
        assert invite.host.encode("idna")  # As the resolver does.
        assert Invite.parse(invite.reveal()) == invite
