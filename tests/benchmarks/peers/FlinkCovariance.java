// Streaming covariance in Flink's DataStream API, on its MiniCluster with one slot: exactly once,
// state on the heap, and one snapshot a second of each changed stream. It computes no bounds.
// Arguments: address, application id, input topic, state folder.

import java.nio.charset.StandardCharsets;
import java.util.Map;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.reader.deserializer.KafkaRecordDeserializationSchema;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.producer.ProducerRecord;

public class FlinkCovariance {
    static class Read implements KafkaRecordDeserializationSchema<Welford.Row> {
        @Override
        public void deserialize(ConsumerRecord<byte[], byte[]> record, Collector<Welford.Row> out) {
            String key = new String(record.key(), StandardCharsets.UTF_8);
            out.collect(new Welford.Row().read(key, record.timestamp(), record.value()));
        }

        @Override
        public TypeInformation<Welford.Row> getProducedType() {
            return TypeInformation.of(Welford.Row.class);
        }
    }

    static class Update extends KeyedProcessFunction<String, Welford.Row, Tuple2<String, byte[]>> {
        // One more number says whether a timer is set, which spares each row a look-up of timers.
        static final int TIMER = Welford.SIZE;
        transient ValueState<double[]> stored;

        @Override
        public void open(OpenContext context) {
            stored = getRuntimeContext().getState(new ValueStateDescriptor<>("welford", double[].class));
        }

        @Override
        public void processElement(Welford.Row row, Context context, Collector<Tuple2<String, byte[]>> out)
                throws Exception {
            double[] state = stored.value();
            if (state == null) {
                // The heap backend hands out the array itself, so later changes need no update().
                stored.update(state = new double[TIMER + 1]);
            }
            Welford.update(state, row);
            if (state[TIMER] == 0) {
                state[TIMER] = 1;
                long now = context.timerService().currentProcessingTime();
                context.timerService().registerProcessingTimeTimer((now / 1000 + 1) * 1000);
            }
        }

        @Override
        public void onTimer(long time, OnTimerContext context, Collector<Tuple2<String, byte[]>> out)
                throws Exception {
            double[] state = stored.value();
            state[TIMER] = 0;
            out.collect(Tuple2.of(context.getCurrentKey(), Welford.snapshot(state)));
        }
    }

    record Write(String topic) implements KafkaRecordSerializationSchema<Tuple2<String, byte[]>> {
        @Override
        public ProducerRecord<byte[], byte[]> serialize(
                Tuple2<String, byte[]> snapshot, KafkaSinkContext context, Long timestamp) {
            return new ProducerRecord<>(topic, snapshot.f0.getBytes(StandardCharsets.UTF_8), snapshot.f1);
        }
    }

    public static void main(String[] args) throws Exception {
        Configuration config = Configuration.fromMap(Map.of(
                "execution.checkpointing.interval", "500 ms",
                "execution.checkpointing.mode", "EXACTLY_ONCE",
                "execution.checkpointing.dir", "file://" + args[3],
                "state.backend.type", "hashmap",
                "pipeline.object-reuse", "true",
                "pipeline.generic-types", "false",  // fail, and do not fall back on slow Kryo
                "restart-strategy.type", "none",
                "taskmanager.numberOfTaskSlots", "1",
                "jobmanager.bind-host", "127.0.0.1",
                "rest.bind-address", "127.0.0.1"));
        KafkaSource<Welford.Row> source = KafkaSource.<Welford.Row>builder()
                .setBootstrapServers(args[0])
                .setGroupId(args[1])
                .setTopics(args[2])
                .setDeserializer(new Read())
                .setProperty("isolation.level", "read_committed")
                .setProperty("max.poll.records", "5000")
                .setProperty("receive.buffer.bytes", "-1")
                .setProperty("register.consumer.metrics", "false")
                .build();
        KafkaSink<Tuple2<String, byte[]>> sink = KafkaSink.<Tuple2<String, byte[]>>builder()
                .setBootstrapServers(args[0])
                .setRecordSerializer(new Write(args[1] + ".snapshots"))
                .setDeliveryGuarantee(DeliveryGuarantee.EXACTLY_ONCE)
                .setTransactionalIdPrefix(args[1])
                .setProperty("transaction.timeout.ms", "60000")
                .setProperty("batch.size", "262144")
                .build();
        StreamExecutionEnvironment flink = StreamExecutionEnvironment.createLocalEnvironment(1, config);
        flink.fromSource(source, WatermarkStrategy.noWatermarks(), "in")
                .keyBy(row -> row.stream)
                .process(new Update())
                .sinkTo(sink);
        flink.execute();
    }
}
