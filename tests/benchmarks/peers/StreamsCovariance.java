// Streaming covariance in Kafka Streams: exactly_once_v2, a cached in-memory store with its
// changelog, and one snapshot a second of each changed stream. It computes no bounds.
// It relies on the input's being partitioned by stream, and so needs no repartition topic.
// Arguments: address, application id, input topic, state folder.

import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Duration;
import java.util.HashSet;
import java.util.Properties;
import java.util.Set;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

public class StreamsCovariance {
    static class Update implements Processor<String, byte[], String, byte[]> {
        final Set<String> changed = new HashSet<>();
        final double[] state = new double[Welford.SIZE];
        final Welford.Row row = new Welford.Row();
        ProcessorContext<String, byte[]> context;
        KeyValueStore<String, byte[]> store;

        @Override
        public void init(ProcessorContext<String, byte[]> context) {
            this.context = context;
            store = context.getStateStore("welford");
            context.schedule(Duration.ofSeconds(1), PunctuationType.WALL_CLOCK_TIME, this::publish);
        }

        void load(String key) {
            byte[] stored = store.get(key);
            ByteBuffer.wrap(stored == null ? new byte[8 * Welford.SIZE] : stored)
                    .order(ByteOrder.LITTLE_ENDIAN).asDoubleBuffer().get(state);
        }

        @Override
        public void process(Record<String, byte[]> record) {
            row.read(record.key(), record.timestamp(), record.value());
            load(row.stream);
            Welford.update(state, row);
            ByteBuffer bytes = ByteBuffer.allocate(8 * Welford.SIZE).order(ByteOrder.LITTLE_ENDIAN);
            bytes.asDoubleBuffer().put(state);
            store.put(row.stream, bytes.array());
            changed.add(row.stream);
        }

        void publish(long now) {
            for (String key : changed) {
                load(key);
                context.forward(new Record<>(key, Welford.snapshot(state), now));
            }
            changed.clear();
        }
    }

    public static void main(String[] args) {
        Properties config = new Properties();
        config.put("bootstrap.servers", args[0]);
        config.put("application.id", args[1]);
        config.put("state.dir", args[3]);
        config.put("processing.guarantee", "exactly_once_v2");
        config.put("default.key.serde", Serdes.StringSerde.class);
        config.put("default.value.serde", Serdes.ByteArraySerde.class);
        config.put("producer.batch.size", 262144);
        Topology topology = new Topology()
                .addSource("in", args[2])
                .addProcessor("update", Update::new, "in")
                .addStateStore(Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("welford"),
                        Serdes.String(), Serdes.ByteArray()).withCachingEnabled(), "update")
                .addSink("out", args[1] + ".snapshots", "update");
        new KafkaStreams(topology, config).start();
    }
}
