import re
from pathlib import Path

import stream_app
from tests.markets import CLOSE, MONDAY, POLICIES, auction, market, run, settings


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
