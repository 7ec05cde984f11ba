from dataclasses import replace

import numpy as np

from stream_app.engine.inputs import Close, Expire, Shrink
from stream_app.engine.rules import Rules
from stream_app.engine.state.book import Book
from stream_app.engine.step import step
from stream_app.wire.input.decode import decode
from stream_app.wire.output.orders import close_record
from stream_app.worker.timers import IdleSellers
from tests.worker.harness import MONDAY, auction

DAY, QUIET = 86_400_000, 600_000
MUCH_LATER = MONDAY + 100 * DAY


def hear(book, idle, now, *records):
    idle.heard(step(book, decode(records, now)).sellers, now)


def due(idle, book, now):
    return [order for _, order in decode(idle.due(book, now), now).orders]


def listening_since(now):
    return Book(Rules(period="day")), IdleSellers(QUIET, 200 * DAY, now)


def test_a_period_closes_once_it_has_been_over_for_the_quiet_time():
    book, idle = listening_since(MONDAY)
    hear(book, idle, MONDAY, auction("1"))
    assert due(idle, book, MONDAY + DAY + QUIET - 1) == []
    assert due(idle, book, MONDAY + DAY + QUIET) == [Close(("s",), MONDAY + DAY)]
    assert due(idle, book, MONDAY + DAY + QUIET + 1) == []


def test_the_replay_of_an_old_log_is_not_cut_short_while_input_flows():
    book, idle = listening_since(MUCH_LATER)
    hear(book, idle, MUCH_LATER, auction("1", seller="quiet"))
    hear(book, idle, MUCH_LATER + 2 * QUIET, auction("2", seller="busy", ts=MONDAY + DAY - 1))
    assert due(idle, book, MUCH_LATER + 2 * QUIET) == []
    hear(book, idle, MUCH_LATER + 3 * QUIET, auction("3", seller="busy", ts=MONDAY + DAY + QUIET))
    assert [order.sellers for order in due(idle, book, MUCH_LATER + 3 * QUIET)] == [("quiet",)]


def test_time_in_which_the_worker_could_not_hear_does_not_count_as_quiet():
    book, idle = listening_since(MUCH_LATER)
    hear(book, idle, MUCH_LATER, auction("1"))
    idle.start_over(MUCH_LATER + QUIET)
    assert due(idle, book, MUCH_LATER + 2 * QUIET - 1) == []
    assert len(due(idle, book, MUCH_LATER + 2 * QUIET)) == 1


def test_orders_for_many_sellers_with_the_longest_names_are_valid_input():
    book, idle = listening_since(MONDAY)
    sellers = [f"{number:03}" + "\x01" * 1021 for number in range(150)]
    hear(book, idle, MONDAY, *(auction("1", seller=seller) for seller in sellers))
    decoded = decode([close_record(order) for order in due(idle, book, MUCH_LATER)], MUCH_LATER)
    assert [seller for _, order in decoded.orders for seller in order.sellers] == sellers


def test_an_order_with_a_wrong_clock_closes_nothing():
    decoded = decode([close_record(Close(through=MONDAY * 1000))], MONDAY)
    ((_, rejection),) = decoded.rejections
    assert (decoded.orders, rejection.reason) == ([], "future_time")
    assert rejection.message.startswith("through")
    assert "microseconds" in rejection.message


def test_a_closed_seller_is_ordered_shrunk_once_nothing_has_come_from_it_for_long():
    book, idle = listening_since(MUCH_LATER)
    decoded = decode([auction("1"), auction("1", seller="open"), close_record(Close(("s",)))], MUCH_LATER)
    step(book, replace(decoded, kafka_times=np.full(3, MUCH_LATER)))
    assert Shrink(("s",)) not in due(idle, book, MUCH_LATER + 199 * DAY)
    assert due(idle, book, MUCH_LATER + 201 * DAY)[-1] == Shrink(("s",))


def test_a_quiet_sellers_wins_are_ordered_expired_before_its_close_and_never_beyond_the_sources():
    book, idle = Book(Rules(period="day", contract={"bill_on": "impression"})), IdleSellers(QUIET, 200 * DAY, MONDAY)
    hear(book, idle, MONDAY, auction("1"))
    assert idle.due(book, MUCH_LATER, watermark=0) == idle.due(book, MUCH_LATER, watermark=MONDAY + 1000) == []
    through = MUCH_LATER - QUIET
    assert due(idle, book, MUCH_LATER) == [Expire(("s",), through), Close(("s",), through)]
