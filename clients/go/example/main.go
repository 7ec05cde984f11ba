// This example keeps a store up to date from the reserves topic, as an auction server would.
//
// Each line of standard input stands for an auction: a seller, an id, a cost and a price, both in micros.
//
//	go run . -broker 127.0.0.1:9092
//	news.example a-1 850000 2500000
package main

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"log"
	"os"

	"github.com/twmb/franz-go/pkg/kgo"

	"revshare"
)

func main() {
	broker := flag.String("broker", "127.0.0.1:9092", "Kafka's address")
	topic := flag.String("topic", "revshare.reserves", "the reserves topic")
	alpha := flag.Float64("alpha", 0.2, "the take for sellers that have no record yet")
	flag.Parse()

	fallback, err := revshare.FixedModel(*alpha)
	if err != nil {
		log.Fatal(err)
	}
	// There is no consumer group, since every auction server needs every record.
	client, err := kgo.NewClient(
		kgo.SeedBrokers(*broker),
		kgo.ConsumeTopics(*topic),
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.WithLogger(kgo.BasicLogger(os.Stderr, kgo.LogLevelWarn, nil)),
	)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	store := revshare.NewStore(fallback)
	go follow(client, store)

	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if err := auction(store, lines.Text()); err != nil {
			log.Print(err)
		}
	}
}

// follow runs until the client is closed. While Kafka is away, auctions go on with the models in the store.
func follow(client *kgo.Client, store *revshare.Store) {
	for {
		fetches := client.PollFetches(context.Background())
		if fetches.IsClientClosed() {
			return
		}
		fetches.EachError(func(topic string, partition int32, err error) {
			log.Printf("%s, partition %d: %v", topic, partition, err)
		})
		fetches.EachRecord(func(record *kgo.Record) {
			if record.Value == nil {
				store.Delete(string(record.Key))
			} else if err := store.Update(record.Value); err != nil {
				log.Printf("seller %q: %v", record.Key, err)
			}
		})
	}
}

func auction(store *revshare.Store, line string) error {
	var seller, id string
	var cost, price int64
	if _, err := fmt.Sscan(line, &seller, &id, &cost, &price); err != nil {
		return fmt.Errorf("a line should be SELLER ID COST PRICE: %w", err)
	}
	// One model gives both amounts, so that they have the same arm.
	model, err := store.Model(seller)
	if err != nil {
		return err
	}
	quote, err := model.Quote(id, cost, "")
	if err != nil {
		return err
	}
	offer, err := model.Offer(id, price, cost, "")
	if err != nil {
		return err
	}
	fmt.Printf("reserve=%d offer=%d arm=%s model=%d\n", quote.ReserveMicros, offer.OfferMicros, offer.Arm, offer.Model)
	return nil
}
