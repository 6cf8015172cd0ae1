// What the two Java peers share: reading a record, Welford's update, and writing a snapshot.
// A stream's state is one array: n, the greatest event time, the mean and the comoment's triangle.

import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.StreamReadFeature;
import com.fasterxml.jackson.core.StreamWriteFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.json.JsonMapper;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.time.Instant;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;

public class Welford {
    static final int P = 16;
    static final int N = 0, TIME = 1, MEAN = 2, COMOMENT = MEAN + P;
    static final int SIZE = COMOMENT + P * (P + 1) / 2;
    static final Map<String, Integer> COLUMNS = new HashMap<>();
    static final ObjectMapper JSON = JsonMapper.builder()
            .enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER)
            .enable(StreamWriteFeature.USE_FAST_DOUBLE_WRITER)
            .build();

    static {
        for (int k = 0; k < P; k++) {
            COLUMNS.put("x" + k, k);
        }
    }

    public static class Row {
        public String stream;
        public long time;
        public double[] values = new double[P];

        /** The fields `sensor` and `time`, where the value has them, replace the record's own. */
        Row read(String key, long timestamp, byte[] value) {
            stream = key;
            time = timestamp;
            try (JsonParser parser = JSON.createParser(value)) {
                parser.nextToken();
                for (String name; (name = parser.nextFieldName()) != null; ) {
                    parser.nextToken();
                    Integer column = COLUMNS.get(name);
                    if (column != null) {
                        values[column] = parser.getDoubleValue();
                    } else if (name.equals("sensor")) {
                        stream = parser.getText();
                    } else if (name.equals("time")) {
                        time = Instant.parse(parser.getText()).toEpochMilli();
                    }
                }
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            return this;
        }
    }

    /** Overwrites the row's values. */
    static void update(double[] state, Row row) {
        double n = ++state[N];
        double[] gap = row.values;
        state[TIME] = Math.max(state[TIME], row.time);
        for (int k = 0; k < P; k++) {
            gap[k] -= state[MEAN + k];
        }
        for (int k = 0, at = COMOMENT; k < P; k++) {
            state[MEAN + k] += gap[k] / n;
            double scaled = gap[k] * (n - 1) / n;
            for (int j = k; j < P; j++) {
                state[at++] += scaled * gap[j];
            }
        }
    }

    static byte[] snapshot(double[] state) {
        double[][] covariance = new double[P][P];
        double[][] correlation = new double[P][P];
        for (int k = 0, at = COMOMENT; k < P; k++) {
            for (int j = k; j < P; j++) {
                covariance[k][j] = covariance[j][k] = state[at++] / (state[N] - 1);
            }
        }
        for (int k = 0; k < P; k++) {
            for (int j = 0; j < P; j++) {
                correlation[k][j] = covariance[k][j] / Math.sqrt(covariance[k][k] * covariance[j][j]);
            }
        }
        try {
            return JSON.writeValueAsBytes(Map.of(
                    "n", (long) state[N],
                    "event_time", (long) state[TIME],
                    "mean", Arrays.copyOfRange(state, MEAN, COMOMENT),
                    "covariance", covariance,
                    "correlation", correlation));
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }
}
