from stream_app.support.memo import memoized


def test_it_remembers_small_keys_only_and_forgets_when_it_is_full():
    calls = []
    length = memoized(lambda key: calls.append(key) or len(key))
    assert [length(key) for key in ("a", "a", "b" * 10_000, "b" * 10_000)] == [1, 1, 10_000, 10_000]
    assert len(calls) == 3
    for number in range(300):
        length(f"{number:5000}")
    assert (length("a"), calls[-1]) == (1, "a")
