// Package revshare gives an auction server its floors and offers, from the records of the topic revshare.reserves.
//
// Amounts are micros of the contract's quoted unit, so a CPM of 0.85 is 850,000. Results equal the worker's to the
// micro. Quoting and offering do not allocate.
package revshare

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
)

// MaxAmount is the highest price or cost, in micros.
const MaxAmount int64 = 100_000_000_000_000

const (
	knownFormat       = 1
	million     int64 = 1_000_000 // α and the holdout are in millionths
	muOne       int64 = 1_000     // μ is in thousandths
	whole       int64 = 10_000    // levels, takes and fallbacks are in ten-thousandths
)

// A Model is one seller's record. It never changes, so goroutines may share it.
type Model struct {
	r         record
	alpha, mu int64
	draw      *draw // nil if the seller's auctions have no arm
}

type record struct {
	Format         int64              `json:"format"`
	Seller         string             `json:"seller"`
	Version        int64              `json:"model"`
	Policy         string             `json:"policy"`
	Alpha          *float64           `json:"alpha"`
	Mu             map[string]float64 `json:"mu"`
	DefaultCost    int64              `json:"default_cost_micros"`
	SegmentCosts   map[string]int64   `json:"segment_costs_micros"`
	CurveCosts     []int64            `json:"curve_costs_micros"`
	CurveReserves  []int64            `json:"curve_reserves_micros"`
	NaiveReserves  []int64            `json:"naive_reserves_micros"`
	AdaptiveCapped bool               `json:"adaptive_capped"`
	AsSingle       bool               `json:"as_single"`
	Paused         bool               `json:"paused"`
	Outcomes       *floorModel        `json:"outcomes"`
	Offers         *offerModel        `json:"offers"`
}

type draw struct {
	Holdout  float64 `json:"holdout"`
	Salt     uint32  `json:"salt"`
	Fallback int64   `json:"fallback"`
}

type floorModel struct {
	draw
	LevelCosts    []int64          `json:"cost_level_costs_micros"`
	CostLevels    []int64          `json:"cost_levels"`
	SegmentLevels map[string]int64 `json:"segment_levels"`
}

type offerModel struct {
	draw
	MinTake      float64            `json:"min_take"`
	MaxTake      float64            `json:"max_take"`
	Prices       []int64            `json:"prices_micros"`
	Takes        []int64            `json:"takes"`
	SegmentTakes map[string][]int64 `json:"segment_takes"`
}

// ParseModel reads the JSON of one record. It checks all that Quote and Offer rely on, so that they never panic.
func ParseModel(data []byte) (*Model, error) {
	var r record
	// A newer format may not fit these types, and its number is then the better message.
	err := json.Unmarshal(data, &r)
	if r.Format > knownFormat {
		return nil, fmt.Errorf("revshare: the record has format %d, which needs a newer package", r.Format)
	}
	if err == nil && r.Seller == "" {
		err = errors.New("it has no seller")
	}
	if err == nil {
		err = r.check()
	}
	if err != nil {
		return nil, fmt.Errorf("revshare: not a reserves record: %w", err)
	}
	return newModel(r), nil
}

// FixedModel gives cost-plus floors, a fixed take of alpha, and no arm.
func FixedModel(alpha float64) (*Model, error) {
	r := record{Policy: "fixed", Alpha: &alpha}
	if err := r.check(); err != nil {
		return nil, fmt.Errorf("revshare: %w", err)
	}
	return newModel(r), nil
}

func newModel(r record) *Model {
	m := &Model{r: r, alpha: inParts(*r.Alpha, million), mu: inParts(r.Mu[r.Policy], muOne)}
	if r.Outcomes != nil {
		m.draw = &r.Outcomes.draw
	} else if r.Offers != nil {
		m.draw = &r.Offers.draw
	}
	return m
}

func (r *record) check() error {
	switch r.Policy {
	case "fixed", "naive", "single", "refund", "prefix", "hybrid", "adaptive":
	default:
		return fmt.Errorf("there is no policy %q", r.Policy)
	}
	switch {
	case r.Alpha == nil || !(0 <= *r.Alpha && *r.Alpha <= 0.9999):
		return errors.New("alpha should be from 0 to 0.9999")
	case !isFraction(r.Mu[r.Policy]):
		return errors.New("mu should be from 0 to 1")
	case !isAmount(r.DefaultCost) || !allAmounts(r.SegmentCosts):
		return errors.New("a cost is out of range")
	case !areSteps(r.CurveCosts, r.CurveReserves, math.MaxInt64/(2*million/whole)):
		return errors.New("the curve is malformed")
	case r.Outcomes != nil && !r.Outcomes.isValid():
		return errors.New("outcomes is malformed")
	case r.Offers != nil && !r.Offers.isValid():
		return errors.New("offers is malformed")
	}
	return nil
}

func (d *draw) isValid() bool {
	return isFraction(d.Holdout) && 0 <= d.Fallback && d.Fallback <= whole
}

func (f *floorModel) isValid() bool {
	for _, level := range f.SegmentLevels {
		if level < 0 || level > math.MaxInt32 {
			return false
		}
	}
	return f.draw.isValid() && areSteps(f.LevelCosts, f.CostLevels, math.MaxInt32)
}

func (o *offerModel) isValid() bool {
	for _, takes := range o.SegmentTakes {
		if !areSteps(o.Prices, takes, whole) {
			return false
		}
	}
	return o.draw.isValid() && isFraction(o.MinTake) && isFraction(o.MaxTake) && areSteps(o.Prices, o.Takes, whole)
}

// areSteps says whether values[i] can apply from starts[i] on, for every amount from 0 up.
func areSteps(starts, values []int64, highest int64) bool {
	if len(starts) != len(values) || len(starts) > 0 && starts[0] != 0 {
		return false
	}
	for i, value := range values {
		if value < 0 || value > highest || i > 0 && starts[i] < starts[i-1] {
			return false
		}
	}
	return true
}

func allAmounts(amounts map[string]int64) bool {
	for _, amount := range amounts {
		if !isAmount(amount) {
			return false
		}
	}
	return true
}

func isAmount(micros int64) bool { return 0 <= micros && micros <= MaxAmount }

func isFraction(x float64) bool { return 0 <= x && x <= 1 }

func inParts(fraction float64, parts int64) int64 {
	return int64(math.Round(fraction * float64(parts)))
}
