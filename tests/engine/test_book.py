import re
from pathlib import Path

import stream_app
from stream_app.engine.rules import Rules
from stream_app.engine.views import Snapshot
from tests.markets import CLOSE, DAY, MONDAY, POLICIES, auction, market, run, settings


def sellers_in(piece):
    return set(map(bytes.decode, piece.sellers.unpacked()))


def test_a_seller_that_moves_to_another_book_settles_as_if_it_had_stayed():
    log = market(1)
    first, second = run(log[:900], **settings()), run([auction(1, seller="other")], **settings())
    second.book.adopt(first.book.export(["adaptive", "refund"]))
    first.book.release(["adaptive", "refund"])
    for result in (first, second):
        result.feed([each for each in log[800:] if each["seller"] in result.book])
    undisturbed = run(log, **settings())
    for seller in POLICIES:
        assert first.of(seller) + second.of(seller) == undisturbed.of(seller)
    assert len(first.rejections) + len(second.rejections) == 100


def test_a_new_seller_inherits_nothing_from_one_that_was_released():
    result, newcomer = run(market(1, sellers=["adaptive"]), **settings()), market(1, sellers=["hybrid"])
    result.book.release(["adaptive"])
    result.feed(newcomer)
    assert result.of("hybrid") == run(newcomer, **settings()).settlements


def test_only_the_sellers_that_changed_are_exported_as_changes():
    result = run([auction(1, seller=seller) for seller in "abcd"])
    result.book.export_changes()
    result.feed([auction(2, seller="a", ts=MONDAY + 1), auction(1, seller="b"), CLOSE | {"sellers": ["c"]}])
    assert sellers_in(result.book.export_changes()[0]) == {"a", "c"}
    assert result.book.export_changes() == []


def test_a_seller_whose_records_were_all_rejected_is_not_kept():
    assert len(run([auction(1, currency="EUR")]).book) == 0


def test_only_the_engine_reads_a_books_arrays():
    package, array = (
        Path(stream_app.__file__).parent,
        re.compile(r"book\.(accounts|ledgers|steering|notes|stores|slots)"),
    )
    readers = {path.relative_to(package).parts[0] for path in package.rglob("*.py") if array.search(path.read_text())}
    assert readers == {"engine"}


def test_a_seller_that_was_shrunk_takes_little_room_and_comes_back_as_if_it_had_not_been():
    def stored_words():
        return sum(len(piece.words) for piece in shrunk.book.export(POLICIES))

    log, later = market(2), [each | {"id": f"b{each['id']}", "ts": each["ts"] + 30 * DAY} for each in market(3)]
    shrunk, kept = (run([*log, CLOSE], **settings()) for _ in range(2))
    before = stored_words()
    shrunk.feed([{"type": "shrink", "sellers": POLICIES}])
    assert stored_words() < before / 10
    shrunk.book.export_changes()
    assert (len(shrunk.book), shrunk.book.slots) == (6, {})
    for result in (shrunk, kept):
        result.feed([log[-1], *later])
    assert shrunk.settlements == kept.settlements
    assert [reason for result in (shrunk, kept) for _, reason in result.rejections] == ["too_old", "duplicate"]


def test_an_order_to_shrink_passes_over_a_seller_that_has_come_back():
    assert run([auction(1), {"type": "shrink", "sellers": ["s", "nobody"]}, auction(1)]).rejections == [
        ("1", "duplicate")
    ]


def test_the_arrays_shrink_when_most_sellers_rest_and_a_snapshot_still_answers():
    names, snapshot = [f"s{n}" for n in range(3000)], Snapshot(Rules())
    result = run([*(auction(1, 3, 2, seller=name) for name in names), CLOSE])
    snapshot.update(result.book.export_changes())
    before = snapshot.account("s7")
    result.feed([{"type": "shrink", "sellers": names[5:]}])
    snapshot.update(result.book.export_changes())
    assert (len(result.book.accounts), len(snapshot), snapshot.account("s7")) == (5, 3000, before)
    result.feed([auction(2, seller=name, ts=MONDAY + 40 * DAY) for name in ("s0", "s7")])
    assert [each["seq"] for each in result.auctions[-2:]] == [3, 3]
