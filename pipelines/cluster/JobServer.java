import org.apache.beam.runners.flink.FlinkJobServerDriver;

/**
 * Beam's job server, which would upload its whole class path, 260 MB, with every job. This cluster
 * has those jars already, so the server is shown only the jar that the property "upload" names.
 */
public class JobServer {
  public static void main(String[] args) throws Exception {
    System.setProperty("java.class.path", System.getProperty("upload"));
    FlinkJobServerDriver.main(args);
  }
}
