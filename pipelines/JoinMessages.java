import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import org.apache.kafka.clients.consumer.ConsumerInterceptor;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.ConsumerRecords;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.header.internals.RecordHeaders;

/**
 * Makes a Kafka consumer return a few large messages in place of many small ones, because Beam pays
 * for each element that it passes from Java to Python. pipelines/kafka_source.py splits them again.
 *
 * <p>Messages are joined only if they follow each other in one partition and are dated in the same
 * second. The joined message has the last one's offset, so a checkpoint is never inside it, and the
 * latest timestamp. Its value is a MessagePack array of the values, and its key marks it.
 */
public class JoinMessages implements ConsumerInterceptor<byte[], byte[]> {
  private static final byte[] KEY = "\0JoinMessages".getBytes(StandardCharsets.US_ASCII);
  private static final byte ARRAY = (byte) 0xdd, BINARY = (byte) 0xc6, NIL = (byte) 0xc0;

  @Override
  public ConsumerRecords<byte[], byte[]> onConsume(ConsumerRecords<byte[], byte[]> polled) {
    Map<TopicPartition, List<ConsumerRecord<byte[], byte[]>>> result = new HashMap<>();
    for (TopicPartition partition : polled.partitions()) {
      List<ConsumerRecord<byte[], byte[]>> messages = polled.records(partition);
      List<ConsumerRecord<byte[], byte[]>> joined = new ArrayList<>();
      int start = 0;
      for (int end = 1; end <= messages.size(); end++) {
        if (end == messages.size() || second(messages.get(end)) != second(messages.get(start))) {
          joined.add(join(messages.subList(start, end)));
          start = end;
        }
      }
      result.put(partition, joined);
    }
    return new ConsumerRecords<>(result);
  }

  private static long second(ConsumerRecord<byte[], byte[]> message) {
    return Math.floorDiv(message.timestamp(), 1000);
  }

  private static ConsumerRecord<byte[], byte[]> join(List<ConsumerRecord<byte[], byte[]>> run) {
    int size = 5;
    long latest = Long.MIN_VALUE;
    for (ConsumerRecord<byte[], byte[]> message : run) {
      size += message.value() == null ? 1 : 5 + message.value().length;
      latest = Math.max(latest, message.timestamp());
    }
    ByteBuffer values = ByteBuffer.allocate(size).put(ARRAY).putInt(run.size());
    for (ConsumerRecord<byte[], byte[]> message : run) {
      if (message.value() == null) {
        values.put(NIL);
      } else {
        values.put(BINARY).putInt(message.value().length).put(message.value());
      }
    }
    ConsumerRecord<byte[], byte[]> last = run.get(run.size() - 1);
    return new ConsumerRecord<>(
        last.topic(), last.partition(), last.offset(), latest, last.timestampType(),
        KEY.length, size, KEY, values.array(), new RecordHeaders(), Optional.empty());
  }

  @Override
  public void onCommit(Map<TopicPartition, OffsetAndMetadata> offsets) {}

  @Override
  public void configure(Map<String, ?> settings) {}

  @Override
  public void close() {}
}
