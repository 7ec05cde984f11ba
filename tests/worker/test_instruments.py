from stream_app.market.performance import Caution
from stream_app.worker.instruments import Instruments
from stream_app.worker.settling import Settled


def test_cautions_are_logged_and_counted_by_seller_and_a_crowd_floods_neither(caplog):
    cautions = [(f"s{number}", Caution("unit_assumed", "no unit is stated")) for number in range(1000)]
    instruments = Instruments()
    for _ in range(3):
        instruments.count(Settled(next_offset=1, records=1, cautions=cautions))
    (counted,) = (each for each in instruments.registry.collect() if each.name == "revshare_cautions")
    counts = {sample.labels["seller"]: sample.value for sample in counted.samples}
    assert (counts["s0"], len(counts), sum(counts.values())) == (3, 51, 3000)
    assert caplog.messages == [
        *(f"Seller 's{number}': no unit is stated" for number in range(5)),
        "More sellers have the warning unit_assumed; their accounts and windows show it",
    ]
