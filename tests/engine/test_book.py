import pytest

from stream_app.engine import idle
from stream_app.engine.views import BookView
from tests.markets import CLOSE, DAY, HOUR, MONDAY, POLICIES, auction, contract, exported_whole, market, run, settings


def sellers_in(chunk_batch):
    return set(map(bytes.decode, chunk_batch.sellers.unpacked()))


def awake(book):
    return int((book.directory.rows["handle"] >= 0).sum())


def test_only_the_sellers_that_had_records_are_exported_as_changes():
    result = run([auction(1, seller=seller) for seller in "abcd"])
    result.book.export_changes()
    result.feed([auction(2, seller="a", ts=MONDAY + 1), CLOSE | {"sellers": ["c"]}])
    assert sellers_in(result.book.export_changes()[0]) == {"a", "c"}
    assert result.book.export_changes() == []


def test_a_seller_whose_records_were_all_rejected_is_not_kept_and_leaves_nothing_to_the_next():
    result, newcomer = run([auction(1, currency="EUR")], **settings()), market(1, sellers=["hybrid"])
    assert (len(result.book), result.book.export_changes()) == (0, [])
    result.feed(newcomer)
    assert result.settlements == run(newcomer, **settings()).settlements


def test_a_seller_that_slept_settles_as_if_it_had_stayed_awake():
    log = market(1)
    result = run(log[:900], **settings())
    result.book.export_changes()
    result.book.put_all_to_sleep()
    assert (awake(result.book), len(result.book)) == (0, 6)
    result.feed(log[800:])
    assert (result.values, len(result.rejections)) == (run(log, **settings()).values, 100)


def test_idle_sellers_fall_asleep_by_themselves_and_still_answer():
    names = [f"s{n}" for n in range(3000)]
    result = run([auction(1, 3, 2, seller=name) for name in names])
    before = BookView(result.book).account("s7")
    for number in range(130):
        result.feed([auction(number + 2, seller="s0")])
        result.book.export_changes()
    assert (awake(result.book), len(result.book)) == (1, 3000)
    assert len(result.book.accounts) < 10
    assert max(len(packed or b"") for packed in result.book.directory.packed) < 400
    assert BookView(result.book).account("s7") == before


def test_a_seller_has_shadows_of_its_own_only_from_its_first_training():
    result = run([auction(n, 3, 2, ts=MONDAY + n) for n in range(10)], **settings())
    untrained = exported_whole(result.book)[0].sizes[0]
    result.feed([auction(10, 3, 2, ts=MONDAY + 6 * HOUR)])
    assert exported_whole(result.book)[0].sizes[0] > 1.5 * untrained
    assert {each.sold for each in BookView(result.book).totals("s").policies.values()} == {11}


def test_a_seller_that_was_shrunk_takes_little_room_and_comes_back_as_if_it_had_not_been():
    def stored_words():
        return sum(len(chunk_batch.words) for chunk_batch in exported_whole(shrunk.book))

    log, later = market(2), [each | {"id": f"b{each['id']}", "ts": each["ts"] + 30 * DAY} for each in market(3)]
    shrunk, kept = (run([*log, CLOSE], **settings()) for _ in range(2))
    before = stored_words()
    shrunk.feed([{"type": "shrink", "sellers": POLICIES}])
    assert stored_words() < before / 10
    for result in (shrunk, kept):
        result.feed([log[-1], *later])
    assert shrunk.settlements == kept.settlements
    assert [reason for result in (shrunk, kept) for _, reason in result.rejections] == ["too_old", "duplicate"]


def test_an_order_to_shrink_passes_over_a_seller_that_has_come_back():
    assert run([auction(1), {"type": "shrink", "sellers": ["s", "nobody"]}, auction(1)]).rejections == [
        ("1", "duplicate")
    ]


@pytest.mark.parametrize("new_order_each_day", [False, True])
def test_the_table_of_terms_does_not_grow_with_the_periods(new_order_each_day):
    result, names, sizes = run([], period="day"), [f"s{n}" for n in range(50)], []
    for day in range(20):
        ts = MONDAY + day * DAY
        if new_order_each_day or not day:
            result.feed([contract(f"{name}-{day}", ts, name, ts, alpha=0.1) for name in names])
        result.feed([auction(day, 3, 2, seller=name, ts=ts) for name in names])
        result.book.export_changes()
        sizes.append(len(result.book.terms))
    assert max(sizes) <= (200 if new_order_each_day else 51)
    assert {each["contract"] for each in result.auctions[-50:]} == {f"{n}-{19 * new_order_each_day}" for n in names}


def test_the_timers_find_exactly_the_sellers_that_are_due():
    names = [f"s{n:04}" for n in range(2500)]
    result = run([auction(1, seller=name, ts=MONDAY + n % 3 * DAY) for n, name in enumerate(names)], period="day")
    assert idle.due_closes(result.book, MONDAY + DAY - 1) == []
    assert idle.due_closes(result.book, MONDAY + DAY) == names[::3]
    result.feed([CLOSE | {"sellers": names[:30], "through": MONDAY + DAY}])
    assert idle.due_closes(result.book, MONDAY + DAY) == names[30::3]
    assert idle.due_shrinks(result.book, 1) == names[:30:3]
