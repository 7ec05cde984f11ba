import com.fasterxml.jackson.annotation.JsonInclude;
import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/** The job of job.py on Kafka Streams, exactly once, with a cached in-memory store and large producer batches. */
public class StreamsPeer {
    public static class Bid {
        public String buyer;
        public double price;
    }

    public static class Auction {
        public String id, seller;
        public long ts;
        public double cost;
        @JsonInclude(JsonInclude.Include.NON_NULL)
        public Double reserve;
        public List<Bid> bids;
    }

    /** The mapped fields of an exchange's own record. */
    public record Event(String eventId, long eventTime, Site site, Imp imp, List<Response> responses) {}
    public record Site(String domain) {}
    public record Imp(long floor) {}
    public record Response(Dsp dsp, double cpm) {}
    public record Dsp(String name) {}

    public static class Settlement {
        public String seller, id, winner;
        public boolean sold;
        public long seq, ts, cost_micros, reserve_micros, price_micros, payout_micros, fee_micros, bank_micros;
    }

    static final ObjectMapper JSON = new ObjectMapper().disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES);
    static final ObjectReader READER = JSON.readerFor(Auction.class);
    static final ObjectWriter WRITER = JSON.writerFor(Settlement.class);
    static final ObjectReader EVENT_READER = JSON.readerFor(Event.class);
    static final ObjectWriter AUCTION_WRITER = JSON.writerFor(Auction.class);
    static final String ACCOUNTS = "accounts";

    static Settlement settle(Auction auction, long seq, long bank) {
        String winner = null;
        long top = -1, second = 0;
        for (Bid bid : auction.bids) {
            long price = Math.round(bid.price * 1e6);
            if (price > top) {
                second = Math.max(top, 0);
                top = price;
                winner = bid.buyer;
            } else if (price > second) {
                second = price;
            }
        }
        Settlement out = new Settlement();
        out.seller = auction.seller;
        out.seq = seq + 1;
        out.id = auction.id;
        out.ts = auction.ts;
        out.cost_micros = Math.round(auction.cost * 1e6);
        long best = 1_000_000 + 220_000 * Math.min(out.cost_micros * 10 / 28 / 200_000, 29);
        out.reserve_micros = Math.max(Math.min((out.cost_micros * 5 + 3) / 4, best), 1_000_000);
        if (auction.reserve != null) {
            out.reserve_micros = Math.round(auction.reserve * 1e6);
            second = top;
        }
        out.sold = top >= out.reserve_micros;
        out.bank_micros = bank;
        if (out.sold) {
            out.winner = winner;
            out.price_micros = Math.max(out.reserve_micros, second);
            long share = (out.price_micros * 4 + 4) / 5;
            out.payout_micros = Math.max(out.cost_micros, share - bank);
            out.fee_micros = out.price_micros - out.payout_micros;
            out.bank_micros += out.payout_micros - share;
        }
        return out;
    }

    static class Settling extends ContextualProcessor<byte[], byte[], byte[], byte[]> {
        private KeyValueStore<byte[], byte[]> accounts;

        @Override
        public void process(Record<byte[], byte[]> record) {
            if (accounts == null) accounts = context().getStateStore(ACCOUNTS);
            byte[] stored = accounts.get(record.key());
            ByteBuffer account = ByteBuffer.wrap(stored == null ? new byte[16] : stored);
            try {
                Settlement out = settle(READER.readValue(record.value()), account.getLong(), account.getLong());
                accounts.put(record.key(), ByteBuffer.allocate(16).putLong(out.seq).putLong(out.bank_micros).array());
                context().forward(record.withValue(WRITER.writeValueAsBytes(out)));
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    /** Keys an event by its seller, and keeps only what settling needs. */
    static class Mapping extends ContextualProcessor<byte[], byte[], byte[], byte[]> {
        @Override
        public void process(Record<byte[], byte[]> record) {
            try {
                Event event = EVENT_READER.readValue(record.value());
                Auction auction = new Auction();
                auction.id = event.eventId();
                auction.seller = event.site().domain();
                auction.ts = event.eventTime();
                auction.cost = event.imp().floor() / 1e6;
                auction.bids = new ArrayList<>();
                for (Response response : event.responses()) {
                    Bid bid = new Bid();
                    bid.buyer = response.dsp().name();
                    bid.price = response.cpm();
                    auction.bids.add(bid);
                }
                byte[] key = auction.seller.getBytes(StandardCharsets.UTF_8);
                context().forward(record.withKey(key).withValue(AUCTION_WRITER.writeValueAsBytes(auction)));
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    public static void main(String[] arguments) {
        Properties settings = new Properties();
        settings.put("application.id", System.getenv("OUTPUT"));
        settings.put("bootstrap.servers", System.getenv("BROKER"));
        settings.put("state.dir", System.getenv("STATE"));
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("commit.interval.ms", 500);
        settings.put("num.stream.threads", Integer.parseInt(arguments[0]));
        settings.put("default.key.serde", Serdes.ByteArraySerde.class);
        settings.put("default.value.serde", Serdes.ByteArraySerde.class);
        settings.put("consumer.max.partition.fetch.bytes", 4 << 20);
        settings.put("consumer.max.poll.records", 10_000);
        settings.put("producer.batch.size", 900_000);
        settings.put("producer.linger.ms", 100);
        var store = Stores.keyValueStoreBuilder(
                Stores.inMemoryKeyValueStore(ACCOUNTS), Serdes.ByteArray(), Serdes.ByteArray());
        String input = System.getenv("INPUT"), bySeller = System.getenv("BY_SELLER");
        Topology topology = new Topology();
        if (!bySeller.isEmpty()) {
            topology.addSource("events", input).addProcessor("map", Mapping::new, "events");
            topology.addSink("repartition", bySeller, "map");
        }
        topology.addSource("auctions", bySeller.isEmpty() ? input : bySeller)
                .addProcessor("settle", Settling::new, "auctions")
                .addStateStore(store.withCachingEnabled(), "settle")
                .addSink("settlements", System.getenv("OUTPUT"), "settle");
        new KafkaStreams(topology, settings).start();
    }
}
