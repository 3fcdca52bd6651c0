import pytest

from rater.switch.asterisk.names import dialled_number, split_channel


@pytest.mark.parametrize(
    ("technology", "dial_string", "number"),
    [
        ("PJSIP", "0201234567@trunk", "0201234567"),
        ("PJSIP", "+31201234567@trunk", "+31201234567"),
        ("PJSIP", "99#0201234567@trunk", "99#0201234567"),
        ("PJSIP", "trunk/0201234567", "0201234567"),
        ("PJSIP", "trunk/sip:0201234567@192.0.2.1:5060", "0201234567"),
        ("PJSIP", "trunk/sips:%2B31201234567;npdi@example.net;user=phone", "+31201234567"),
        ("PJSIP", "trunk/<sip:+31201234567@example.net>", "+31201234567"),
        ("PJSIP", "trunk/tel:+31201234567", "+31201234567"),
        ("PJSIP", "+31201234567@trunk/sip:example.net", "+31201234567"),
        ("PJSIP", "PJSIP/0201234567@trunk", "0201234567"),
        ("PJSIP", "trunk/sip:example.net", ""),
        ("PJSIP", "trunk", ""),
        ("SIP", "trunk/0201234567", "0201234567"),
        ("SIP", "sip/trunk/0201234567/192.0.2.1", "0201234567"),
        ("SIP", "trunk/0201234567!0205550100", "0201234567"),
        ("SIP", "0201234567@trunk", "0201234567"),
        ("SIP", "0201234567:password::user@example.net:5060", "0201234567"),
        ("IAX2", "trunk/0201234567", "0201234567"),
        ("IAX2", "1234:password@trunk/0201234567@outside/a", "0201234567"),
        ("IAX2", "1234@trunk/0201234567", "0201234567"),
        ("DAHDI", "g0/0201234567", "0201234567"),
        ("DAHDI", "DAHDI/4/ww0201234567", "0201234567"),
        ("DAHDI", "i1/0201234567/R", "0201234567"),
        ("DAHDI", "g0/9w0201234567", "90201234567"),
        ("DAHDI", "g0/0201234567ww1234#", "0201234567"),
        ("DAHDI", "g0/*67w0201234567", "*670201234567"),
        ("PJSIP", "0201234567,,12@trunk", "0201234567"),
        ("PJSIP", "0201234567p12@trunk", "0201234567"),
        ("PJSIP", "0201234567#@trunk", "0201234567"),
        ("PJSIP", "*31#0201234567@trunk", "*31#0201234567"),
        ("PJSIP", "*21#@trunk", "*21#"),
        ("PJSIP", "trunk/tel:+31-20-123.45.67", "+31201234567"),
        ("PJSIP", "trunk/sip:0201234567;postd=pp12@example.net", "0201234567"),
    ],
)
def test_the_number_is_found_in_every_form_of_dial_string(technology, dial_string, number):
    assert dialled_number(dial_string, technology) == number


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("PJSIP/trunk-backup-0000001f", ("PJSIP", "trunk-backup")),
        ("IAX2/trunk-4242", ("IAX2", "trunk")),
        ("DAHDI/4-1", ("DAHDI", "4")),
        ("DAHDI/i1/0201234567-2a", ("DAHDI", "i1")),
    ],
)
def test_a_channels_name_gives_its_technology_and_endpoint(name, parts):
    assert split_channel(name) == parts
