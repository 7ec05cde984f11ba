package revshare

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
)

type vector struct {
	Record         json.RawMessage
	Quotes, Offers [][]json.RawMessage
}

func vectors(t testing.TB) map[string]vector {
	t.Helper()
	var all map[string]vector
	data, err := os.ReadFile("../../docs/quote-vectors.json")
	must(t, err)
	must(t, json.Unmarshal(data, &all))
	return all
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scan reads a row into its variables. A null leaves the variable as it was.
func scan(t *testing.T, row []json.RawMessage, into ...any) {
	t.Helper()
	for i, cell := range row {
		must(t, json.Unmarshal(cell, into[i]))
	}
}

func TestEveryVector(t *testing.T) {
	for name, v := range vectors(t) {
		model, err := ParseModel(v.Record)
		must(t, err)
		if len(v.Quotes) == 0 || len(v.Offers) == 0 {
			t.Errorf("%s has no rows", name)
		}
		for _, row := range v.Quotes {
			id, cost, segment, want := "", NoCost, "", Quote{Model: model.r.Version}
			scan(t, row, &id, &cost, &segment, &want.ReserveMicros, &want.Arm)
			if got, err := model.Quote(id, cost, segment); got != want || err != nil {
				t.Errorf("%s: %s gave %v, %v", name, row, got, err)
			}
		}
		for _, row := range v.Offers {
			id, price, cost, segment, want := "", int64(0), NoCost, "", Offer{Model: model.r.Version}
			scan(t, row, &id, &price, &cost, &segment, &want.OfferMicros, &want.Arm)
			if got, err := model.Offer(id, price, cost, segment); got != want || err != nil {
				t.Errorf("%s: %s gave %v, %v", name, row, got, err)
			}
		}
	}
}

func TestQuotesAndOffersDoNotAllocate(t *testing.T) {
	for name, v := range vectors(t) {
		store, id := NewStore(nil), strings.Repeat("a", 100)
		must(t, store.Update(v.Record))
		model, _ := ParseModel(v.Record)
		allocations := testing.AllocsPerRun(10, func() {
			for length := 80; length < 100; length++ {
				_, quoteErr := store.Quote(model.r.Seller, id[:length], NoCost, "segment-1")
				_, offerErr := store.Offer(model.r.Seller, id[:length], 2_500_000, 850_000, "segment-1")
				must(t, quoteErr)
				must(t, offerErr)
			}
		})
		if allocations != 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}

func fixedRecord(seller string, alpha float64) []byte {
	return []byte(fmt.Sprintf(`{"seller": %q, "policy": "fixed", "alpha": %v}`, seller, alpha))
}

func TestAStoreIsReadWhileItIsUpdated(t *testing.T) {
	store, group := NewStore(nil), sync.WaitGroup{}
	must(t, store.Update(fixedRecord("s", 0.2)))
	for worker := 0; worker < 4; worker++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for i := 0; i < 5000; i++ {
				other := fmt.Sprint(i % 500)
				if store.Update(fixedRecord("s", 0.2+0.3*float64(i%2))) != nil || store.Update(fixedRecord(other, 0)) != nil {
					t.Error("an update failed")
				}
				store.Delete(other)
				if got, err := store.Offer("s", "a", 1000, 0, ""); err != nil || got.OfferMicros != 800 && got.OfferMicros != 500 {
					t.Errorf("got %v, %v", got, err)
				}
			}
		}()
	}
	group.Wait()
}

func TestAnUnknownSellerHasTheFallbackOrAnError(t *testing.T) {
	fallback, err := FixedModel(0.2)
	must(t, err)
	store := NewStore(fallback)
	must(t, store.Update(fixedRecord("s", 0.5)))
	store.Delete("s")
	if got, _ := store.Quote("s", "a", 800, ""); got != (Quote{ReserveMicros: 1000}) {
		t.Errorf("got %v", got)
	}
	if _, err := NewStore(nil).Quote("s", "a", 800, ""); !errors.Is(err, ErrUnknownSeller) {
		t.Errorf("got %v", err)
	}
}

func TestABadRecordIsNamedAndChangesNothing(t *testing.T) {
	store := NewStore(nil)
	must(t, store.Update(fixedRecord("s", 0.2)))
	for fields, cause := range map[string]string{
		`"format": 2, "mu": 1`:          "newer",
		`"seller": ""`:                  "no seller",
		`"policy": "best"`:              "no policy",
		`"alpha": 1`:                    "alpha",
		`"alpha": null`:                 "alpha",
		`"mu": {"hybrid": 2}`:           "mu",
		`"default_cost_micros": -1`:     "cost",
		`"curve_costs_micros": [0]`:     "curve",
		`"outcomes": {"fallback": -1}`:  "outcomes",
		`"offers": {"takes": [2000]}`:   "offers",
		`"curve_costs_micros": "empty"`: "curve_costs_micros",
	} {
		err := store.Update([]byte(`{"seller": "s", "policy": "hybrid", "alpha": 0.5, ` + fields + `}`))
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gave %v", fields, err)
		}
	}
	if got, _ := store.Offer("s", "a", 1000, 0, ""); got.OfferMicros != 800 {
		t.Errorf("got %v", got)
	}
}

func TestABadArgumentIsAnError(t *testing.T) {
	model, _ := FixedModel(0.2)
	_, noID := model.Quote("", 1, "")
	_, badCost := model.Quote("a", -2, "")
	_, badPrice := model.Offer("a", MaxAmount+1, 0, "")
	if noID != ErrID || badCost != ErrAmount || badPrice != ErrAmount {
		t.Error(noID, badCost, badPrice)
	}
}

func FuzzAnyRecordThatParsesGivesAmounts(f *testing.F) {
	for _, v := range vectors(f) {
		f.Add([]byte(v.Record), "a", int64(2_500_000), int64(850_000))
	}
	f.Fuzz(func(t *testing.T, record []byte, id string, price, cost int64) {
		if model, err := ParseModel(record); err == nil {
			quote, _ := model.Quote(id, cost, "segment-1")
			offer, err := model.Offer(id, price, cost, "segment-1")
			if quote.ReserveMicros < 0 || err == nil && offer.OfferMicros < cost {
				t.Error(quote, offer)
			}
		}
	})
}

func BenchmarkQuoteAndOffer(b *testing.B) {
	record, store := vectors(b)["offers and outcomes"].Record, NewStore(nil)
	must(b, store.Update(record))
	model, _ := ParseModel(record)
	const id = "5f3a9c1e-77aa-4b0d-8e21-000000000005"
	b.ResetTimer()
	for i := 0; i < b.N; i++ {
		store.Quote(model.r.Seller, id, 850_000, "segment-1")
		store.Offer(model.r.Seller, id, 2_500_000, 850_000, "segment-1")
	}
}
