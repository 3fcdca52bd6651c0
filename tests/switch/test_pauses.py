import pytest

from rater.switch.pauses import without_pauses


@pytest.mark.parametrize(
    ("sent", "number"),
    [("0w612345678", "0612345678"), ("0612345678,,12#", "0612345678"), ("112p1", "112"), ("w1-1-2", "112"),
     ("*31#ww0612345678#", "*31#0612345678"), ("reception", "reception")],
)  # fmt: skip
def test_pauses_and_keys_for_the_far_end_are_no_part_of_the_number(sent, number):
    assert without_pauses(sent) == number
