from hypothesis import given
from hypothesis import strategies as st

from rater.ledger.names import Names

TEXT = st.text("abAß1", max_size=6)


@given(st.sets(TEXT.filter(bool), max_size=20), TEXT, TEXT, st.sampled_from([None, 1, 3]), st.booleans())
def test_a_page_is_what_sorting_and_searching_all_names_gives(given_names, after, part, limit, indexed):
    names, in_order = Names(), sorted(given_names, key=lambda name: name[::-1])
    for name in in_order[::2]:
        names.add(name)
    if indexed:
        names.index_parts()
    for name in in_order[1::2]:
        names.add(name)
    for name in in_order[::3]:
        names.remove(name)
    left = sorted(given_names - set(in_order[::3]))
    wanted = [name for name in left if name > after and part.casefold() in name.casefold()]
    assert names.page(after, part, limit) == wanted[:limit]
    assert list(names) == left


def test_a_page_looks_at_few_of_many_names():
    looked_at = []

    class Name(str):
        def casefold(self):
            looked_at.append(self)
            return super().casefold()

    names = Names()
    for name in [*(f"customer{n:04}" for n in range(5000)), "Zeta BV"]:
        names.add(Name(name))
    names.index_parts()
    for after, part, found in (
        ("customer4000", "", 50),
        ("", "tomer", 50),
        ("", "zeta", 1),
        ("", "4321", 1),
        ("", "rc", 0),
        ("", "q", 0),
    ):
        looked_at.clear()
        assert len(names.page(after, part, 50)) == found
        assert len(looked_at) <= 50
