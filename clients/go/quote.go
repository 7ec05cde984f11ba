package revshare

import (
	"errors"
	"hash/crc32"
	"sort"
)

// NoCost in place of a cost means the contract's cost for the segment, or else its default cost.
const NoCost int64 = -1

// An Arm says how an auction was treated. Copy it to the auction's record, unless it is NoArm.
type Arm string

const (
	NoArm   Arm = ""
	Holdout Arm = "holdout"
	Lower   Arm = "lower"
	Higher  Arm = "higher"
	Paused  Arm = "paused"
)

var (
	ErrAmount = errors.New("revshare: a price or cost should be from 0 to MaxAmount")
	ErrID     = errors.New("revshare: an auction needs an id")
)

const (
	lowerFactor, higherFactor int64  = 9_048, 11_052 // e^−0.1 and e^0.1
	takeVariation             int64  = 500
	secondDraw                uint32 = 0x9E3779B9 // changes the salt
)

// A Quote is the floor for buyers. Model is the number of the seller's training that it came from.
type Quote struct {
	ReserveMicros int64
	Arm           Arm
	Model         int64
}

// An Offer is the net amount to bid to the seller.
type Offer struct {
	OfferMicros int64
	Arm         Arm
	Model       int64
}

// Quote gives one auction's floor. The segment may be empty.
func (m *Model) Quote(id string, cost int64, segment string) (Quote, error) {
	cost, err := m.costOf(id, cost, segment)
	if err != nil {
		return Quote{}, err
	}
	arm := m.armOf(id)
	return Quote{m.reserve(arm, cost, segment), arm, m.r.Version}, nil
}

// Offer gives the net bid for an auction that cleared at price. It has the same arm as the auction's quote.
func (m *Model) Offer(id string, price, cost int64, segment string) (Offer, error) {
	cost, err := m.costOf(id, cost, segment)
	if err != nil {
		return Offer{}, err
	}
	if !isAmount(price) {
		return Offer{}, ErrAmount
	}
	arm, amount := m.armOf(id), scaledUp(price, million-m.alpha, million)
	if m.r.Offers != nil && (arm == Lower || arm == Higher) {
		learned, fallback := scaledUp(price, whole-m.take(id, price, segment), whole), m.r.Offers.Fallback
		amount = (learned*(whole-fallback) + amount*fallback + whole - 1) / whole
	}
	return Offer{higher(amount, cost), arm, m.r.Version}, nil
}

func (m *Model) costOf(id string, stated int64, segment string) (int64, error) {
	switch {
	case id == "":
		return 0, ErrID
	case isAmount(stated):
		return stated, nil
	case stated != NoCost:
		return 0, ErrAmount
	}
	if cost, ok := m.r.SegmentCosts[segment]; ok {
		return cost, nil
	}
	return m.r.DefaultCost, nil
}

func (m *Model) armOf(id string) Arm {
	if m.r.Paused {
		return Paused
	}
	if m.draw == nil {
		return NoArm
	}
	drawn := lot(id, m.draw.Salt)
	switch {
	case int64(drawn)*million>>32 < inParts(m.draw.Holdout, million):
		return Holdout
	case drawn%2 == 1:
		return Higher
	}
	return Lower
}

func (m *Model) reserve(arm Arm, cost int64, segment string) int64 {
	costPlus, isTrained := scaledUp(cost, million, million-m.alpha), len(m.r.CurveCosts) > 0
	effective := cost
	if isTrained && !m.r.AsSingle {
		effective = m.effectiveCost(cost)
	}
	switch {
	case arm == Holdout || arm == Paused:
		return lower(costPlus, MaxAmount)
	case m.r.Outcomes != nil:
		return m.floorFromOutcomes(arm, cost, effective, costPlus, segment)
	case !isTrained || m.r.Policy == "fixed":
		return costPlus
	case m.r.Policy == "naive":
		peaks := m.r.NaiveReserves
		if i := sort.Search(len(peaks), func(i int) bool { return peaks[i] >= costPlus }); i < len(peaks) {
			return peaks[i]
		}
		return costPlus
	}
	best := higher(effective, stepAt(m.r.CurveCosts, m.r.CurveReserves, effective))
	if m.r.AsSingle || m.r.AdaptiveCapped || m.r.Policy == "single" || m.r.Policy == "hybrid" {
		return higher(lower(costPlus, best), m.r.CurveReserves[0])
	}
	return best
}

// effectiveCost is c(1 − μ) / (1 − μ(1 − α)).
func (m *Model) effectiveCost(cost int64) int64 {
	if m.mu == muOne {
		return 0
	}
	return scaledUp(cost, (muOne-m.mu)*million, muOne*million-m.mu*(million-m.alpha))
}

func (m *Model) floorFromOutcomes(arm Arm, cost, effective, costPlus int64, segment string) int64 {
	floor, factor, fallback := costPlus, lowerFactor, m.r.Outcomes.Fallback
	if len(m.r.CurveCosts) > 0 {
		level := m.r.Outcomes.level(cost, segment)
		floor = atLevel(stepAt(m.r.CurveCosts, m.r.CurveReserves, effective*whole/level), level)
		if m.r.AsSingle {
			floor = higher(lower(costPlus, floor), atLevel(m.r.CurveReserves[0], level))
		}
	}
	if arm == Higher {
		factor = higherFactor
	}
	varied := higher(atLevel(higher(floor, effective), factor), effective)
	return (varied*(whole-fallback) + lower(costPlus, MaxAmount)*fallback) / whole
}

// level says how dear the auction's market is.
func (f *floorModel) level(cost int64, segment string) int64 {
	level := whole
	if len(f.CostLevels) > 0 {
		level = stepAt(f.LevelCosts, f.CostLevels, cost)
	}
	if own, ok := f.SegmentLevels[segment]; ok {
		level = level * own / whole
	}
	return lower(higher(level, whole/100), whole*100)
}

func (m *Model) take(id string, price int64, segment string) int64 {
	offers, take, salt := m.r.Offers, m.alpha*whole/million, m.r.Offers.Salt
	if len(offers.Prices) > 0 {
		takes, ok := offers.SegmentTakes[segment]
		if !ok {
			takes = offers.Takes
		}
		take = stepAt(offers.Prices, takes, price)
	}
	// Where the arm varies the floor, a second draw varies the take.
	if m.r.Outcomes != nil {
		salt ^= secondDraw
	}
	if lot(id, salt)%2 == 1 {
		take -= takeVariation
	} else {
		take += takeVariation
	}
	return lower(higher(take, inParts(offers.MinTake, whole)), inParts(offers.MaxTake, whole))
}

// lot is the id's CRC-32, mixed by the last step of MurmurHash3. The standard checksum would copy the id to the heap.
func lot(id string, salt uint32) uint32 {
	crc := ^uint32(0)
	for i := 0; i < len(id); i++ {
		crc = crc32.IEEETable[byte(crc)^id[i]] ^ crc>>8
	}
	mixed := ^crc ^ salt
	mixed = (mixed ^ mixed>>16) * 0x85EBCA6B
	mixed = (mixed ^ mixed>>13) * 0xC2B2AE35
	return mixed ^ mixed>>16
}

func stepAt(starts, values []int64, amount int64) int64 {
	return values[sort.Search(len(starts), func(i int) bool { return starts[i] > amount })-1]
}

func atLevel(amount, level int64) int64 {
	return lower(scaledUp(amount, level, whole), MaxAmount)
}

// scaledUp is amount × numerator / denominator, rounded up, in two parts so that no product overflows.
func scaledUp(amount, numerator, denominator int64) int64 {
	return amount/denominator*numerator + (amount%denominator*numerator+denominator-1)/denominator
}

func lower(a, b int64) int64 {
	if a < b {
		return a
	}
	return b
}

func higher(a, b int64) int64 {
	if a > b {
		return a
	}
	return b
}
