import pytest

from stream_app.support.errors import RevshareError
from tests.logs.reading import EXPECTED, HEADER, RECORDS, ROWS, as_csv, read
from tests.markets import as_lines, auction

TIMELESS = [[*row[:2], *row[3:]] for row in ROWS], ["id", "seller", "cost", "buyer", "price"]


def test_columns_are_named_by_flags_which_overrule_usual_names(tmp_path):
    content = as_csv([[*row, 99] for row in ROWS], ["Lot", "item", "ts", "open bid", "buyer", "offer", "price"])
    log = read(tmp_path, content, columns={"id": "lot", "publisher": "item", "cost": "open bid", "price": "offer"})
    assert (log.auctions, log.warnings) == (EXPECTED, [])


def test_flags_name_the_keys_of_json_too(tmp_path):
    content = as_lines(RECORDS).replace(b'"seller"', b'"site"').replace(b'"price"', b'"offer"')
    assert read(tmp_path, content, columns={"seller": "site", "price": "offer"}).auctions == EXPECTED


def test_a_json_key_that_first_appears_late_is_still_read(tmp_path):
    records = [*(auction(index, 1) for index in range(300)), auction("last", 2, floor=1.5)]
    content = as_lines(records).replace(b'"seller"', b'"publisher"')
    assert read(tmp_path, content).numbers("cost")[-1] == 1_500_000


def test_a_missing_column_lists_the_headers(tmp_path):
    content = "A title\n" + as_csv(header=["id", "shop", *HEADER[2:]])
    with pytest.raises(RevshareError, match=r"--column seller=HEADER\); the headers are 'id', 'shop', 'ts', 'cost'"):
        read(tmp_path, content)
    with pytest.raises(RevshareError, match="no column is named 'store'; the headers are 'id', 'shop'"):
        read(tmp_path, content, columns={"seller": "store"})


def test_a_table_with_a_type_and_no_bids_has_to_hold_impressions(tmp_path):
    header = ["id", "seller", "ts", "type", "who"]
    assert read(tmp_path, as_csv([[*ROWS[0][:3], "Impression", "x"]], header)).numbers("is_impression") == [1]
    with pytest.raises(RevshareError, match=r"no column for buyer, price .*'who'"):
        read(tmp_path, as_csv([[*ROWS[0][:3], "banner", "x"]], header))


def test_two_usual_names_for_a_field_need_a_choice(tmp_path):
    with pytest.raises(RevshareError, match="price could be the column 'cpm' or 'bid'; choose with --column price="):
        read(tmp_path, as_csv([[*row, 9] for row in ROWS], [*HEADER[:5], "cpm", "bid"]))


def test_a_fields_own_name_wins_over_a_usual_one_with_a_warning(tmp_path):
    log = read(tmp_path, as_csv([[9, *row] for row in ROWS], ["bid", *HEADER]))
    assert log.auctions == EXPECTED
    assert "read from 'price'" in log.warnings[0]


def test_a_cost_under_an_unknown_name_gets_a_warning(tmp_path):
    assert "--column cost=HEADER" in read(tmp_path, as_csv().replace("cost", "minimum")).warnings[0]


@pytest.mark.parametrize(
    "content",
    [as_csv(*TIMELESS), as_lines({key: record[key] for key in record.keys() - {"ts"}} for record in RECORDS)],
    ids=["csv", "json lines"],
)
def test_a_log_without_times_comes_in_file_order_only_where_that_will_do(tmp_path, content):
    log = read(tmp_path, content, needs_times=False)
    assert (log.ids, log.has_times) == (["a-2", "a-1", "a-3"], False)
    with pytest.raises(RevshareError, match=r"the log has no times.*--column ts=HEADER"):
        read(tmp_path, content)


def test_files_with_and_without_times_do_not_mix(tmp_path):
    with pytest.raises(RevshareError, match="log-1 has no times"):
        read(tmp_path, as_csv(), as_csv(*TIMELESS), needs_times=False)
