import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.TableEnvironment;

/** {@code SubmitSql.java SCRIPT NAME=VALUE...} submits Flink SQL with those settings, and exits. */
public class SubmitSql {
  public static void main(String[] args) throws Exception {
    Configuration settings = new Configuration();
    for (int i = 1; i < args.length; i++) {
      String[] setting = args[i].split("=", 2);
      settings.setString(setting[0], setting[1]);
    }
    TableEnvironment tables = TableEnvironment.create(settings);
    for (String statement : Files.readString(Path.of(args[0])).split(";")) {
      tables.executeSql(statement);
    }
    System.exit(0);
  }
}
