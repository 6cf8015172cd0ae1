// Streaming covariance in Kafka Streams: exactly_once_v2, a cached in-memory store with its
// changelog, and one snapshot a second of each changed stream. It computes no bounds.
// Arguments: address, application id, input topic, state folder.

import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.StreamReadFeature;
import com.fasterxml.jackson.core.StreamWriteFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.json.JsonMapper;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Duration;
import java.util.HashMap;
import java.util.HashSet;
import java.util.Map;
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
    static final int P = 16;
    static final int SIZE = 1 + P + P * (P + 1) / 2;
    static final Map<String, Integer> COLUMNS = new HashMap<>();
    static final ObjectMapper JSON = JsonMapper.builder()
            .enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER)
            .enable(StreamWriteFeature.USE_FAST_DOUBLE_WRITER)
            .build();

    static class Welford implements Processor<String, byte[], String, byte[]> {
        final Set<String> changed = new HashSet<>();
        final double[] state = new double[SIZE];
        final double[] gap = new double[P];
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
            ByteBuffer.wrap(stored == null ? new byte[8 * SIZE] : stored)
                    .order(ByteOrder.LITTLE_ENDIAN).asDoubleBuffer().get(state);
        }

        @Override
        public void process(Record<String, byte[]> record) {
            load(record.key());
            try (JsonParser parser = JSON.createParser(record.value())) {
                parser.nextToken();
                for (String name; (name = parser.nextFieldName()) != null; ) {
                    parser.nextToken();
                    int k = COLUMNS.get(name);
                    gap[k] = parser.getDoubleValue() - state[1 + k];
                }
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            double n = ++state[0];
            for (int k = 0, at = 1 + P; k < P; k++) {
                state[1 + k] += gap[k] / n;
                double scaled = gap[k] * (n - 1) / n;
                for (int j = k; j < P; j++) {
                    state[at++] += scaled * gap[j];
                }
            }
            ByteBuffer bytes = ByteBuffer.allocate(8 * SIZE).order(ByteOrder.LITTLE_ENDIAN);
            bytes.asDoubleBuffer().put(state);
            store.put(record.key(), bytes.array());
            changed.add(record.key());
        }

        void publish(long now) {
            for (String key : changed) {
                load(key);
                double[] mean = java.util.Arrays.copyOfRange(state, 1, 1 + P);
                double[][] covariance = new double[P][P];
                double[][] correlation = new double[P][P];
                for (int k = 0, at = 1 + P; k < P; k++) {
                    for (int j = k; j < P; j++) {
                        covariance[k][j] = covariance[j][k] = state[at++] / (state[0] - 1);
                    }
                }
                for (int k = 0; k < P; k++) {
                    for (int j = 0; j < P; j++) {
                        correlation[k][j] = covariance[k][j] / Math.sqrt(covariance[k][k] * covariance[j][j]);
                    }
                }
                try {
                    context.forward(new Record<>(key, JSON.writeValueAsBytes(Map.of("n", (long) state[0],
                            "mean", mean, "covariance", covariance, "correlation", correlation)), now));
                } catch (IOException error) {
                    throw new UncheckedIOException(error);
                }
            }
            changed.clear();
        }
    }

    public static void main(String[] args) {
        for (int k = 0; k < P; k++) {
            COLUMNS.put("x" + k, k);
        }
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
                .addProcessor("update", Welford::new, "in")
                .addStateStore(Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("welford"),
                        Serdes.String(), Serdes.ByteArray()).withCachingEnabled(), "update")
                .addSink("out", args[1] + ".snapshots", "update");
        new KafkaStreams(topology, config).start();
    }
}
