package revshare

import (
	"errors"
	"sync"
)

var ErrUnknownSeller = errors.New("revshare: the store has no model for the seller")

const shardCount = 64

// A Store holds each seller's latest model. Any number of goroutines may read and update it at once.
type Store struct {
	fallback *Model
	shards   [shardCount]shard
}

type shard struct {
	sync.RWMutex
	models map[string]*Model
	_      [64]byte // so that two locks never share a cache line
}

// NewStore makes an empty store. The fallback is for sellers that have no record yet, and may be nil.
func NewStore(fallback *Model) *Store {
	return &Store{fallback: fallback}
}

// Update takes the JSON of one record. Give a seller's records in the topic's order. A bad record changes nothing.
func (s *Store) Update(record []byte) error {
	model, err := ParseModel(record)
	if err != nil {
		return err
	}
	own := s.shardOf(model.r.Seller)
	own.Lock()
	defer own.Unlock()
	if own.models == nil {
		own.models = map[string]*Model{}
	}
	own.models[model.r.Seller] = model
	return nil
}

// Delete forgets a seller.
func (s *Store) Delete(seller string) {
	own := s.shardOf(seller)
	own.Lock()
	defer own.Unlock()
	delete(own.models, seller)
}

// Model gives the seller's latest model, or else the fallback.
func (s *Store) Model(seller string) (*Model, error) {
	own := s.shardOf(seller)
	own.RLock()
	model := own.models[seller]
	own.RUnlock()
	switch {
	case model != nil:
		return model, nil
	case s.fallback != nil:
		return s.fallback, nil
	}
	return nil, ErrUnknownSeller
}

// Quote is Model.Quote under the seller's latest model.
func (s *Store) Quote(seller, id string, cost int64, segment string) (Quote, error) {
	model, err := s.Model(seller)
	if err != nil {
		return Quote{}, err
	}
	return model.Quote(id, cost, segment)
}

// Offer is Model.Offer under the seller's latest model.
func (s *Store) Offer(seller, id string, price, cost int64, segment string) (Offer, error) {
	model, err := s.Model(seller)
	if err != nil {
		return Offer{}, err
	}
	return model.Offer(id, price, cost, segment)
}

func (s *Store) shardOf(seller string) *shard {
	return &s.shards[lot(seller, 0)%shardCount]
}
