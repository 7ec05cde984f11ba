import java.util.List;
import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses settings as a managed cluster does, for topics whose names start with "managed". */
public class ManagedPolicy implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata request) {
        List<String> refused = request.topic().startsWith("managed-strictly") ? List.of("retention.bytes")
                : request.topic().startsWith("managed") ? List.of("segment.bytes", "min.insync.replicas")
                : List.of();
        for (String setting : refused) {
            if (request.configs().containsKey(setting)) {
                throw new PolicyViolationException(setting + " cannot be set");
            }
        }
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
