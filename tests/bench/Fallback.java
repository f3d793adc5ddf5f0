import dev.cloudlet.okhttp.Cloudlets;
import dev.cloudlet.okhttp.Source;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Executors;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Future;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.Response;

/**
 * One run of tests/bench/fallback, through the thin client with its default settings.
 *
 * <p>Arguments: warm|cold NODE URL FILE COMMAND, where the command makes the node fail.
 */
public final class Fallback {
    private static final int PAIRS = 3000;
    private static final int THREADS = 8;

    private final Request request;
    private final byte[] body;

    private Fallback(String url, Path file) throws IOException {
        request = new Request.Builder().url(url).build();
        body = Files.readAllBytes(file);
    }

    public static void main(String[] arguments) throws Exception {
        new Fallback(arguments[2], Path.of(arguments[3])).run(arguments[0].equals("warm"), arguments[1], arguments[4]);
    }

    private void run(boolean isWarm, String node, String fault) throws Exception {
        OkHttpClient direct = new OkHttpClient();
        OkHttpClient quiet = Cloudlets.builder().node(node).build().install(new OkHttpClient.Builder()).build();
        OkHttpClient busy = Cloudlets.builder().node(node).build().install(new OkHttpClient.Builder()).build();
        for (int n = 0; n < 200; n++) {
            timed(direct, Source.DIRECT);
            if (isWarm) {
                timed(quiet, Source.ORIGIN, Source.LOCAL);
                timed(busy, Source.ORIGIN, Source.LOCAL);
            }
        }

        if (!isWarm) {
            shell(fault);
        }
        ExecutorService threads = Executors.newFixedThreadPool(THREADS);
        List<Future<Double>> loads = new ArrayList<>();
        for (int n = 0; n < THREADS; n++) {
            loads.add(threads.submit(() -> slowestInASecond(busy)));
        }
        threads.shutdown();
        if (isWarm) {
            Thread.sleep(300);
            shell(fault);
        }
        double slowest = 0;
        for (Future<Double> load : loads) {
            slowest = Math.max(slowest, load.get());
        }

        double first = timed(quiet, Source.DIRECT);
        double later = 0;
        double[] straight = new double[PAIRS];
        for (int n = 0; n < PAIRS; n++) {
            double ours = timed(quiet, Source.DIRECT);
            straight[n] = timed(direct, Source.DIRECT);
            later += (ours - straight[n]) / PAIRS;
        }
        Arrays.sort(straight);
        double base = straight[PAIRS / 2];
        System.out.printf("%.0f %.0f %.3f %.2f%n", first - base, slowest - base, later, base);
    }

    private double slowestInASecond(OkHttpClient client) throws IOException {
        double slowest = 0;
        for (long until = System.nanoTime() + 1_000_000_000; System.nanoTime() < until; ) {
            slowest = Math.max(slowest, timed(client, Source.values()));
        }
        return slowest;
    }

    /** The milliseconds that a get takes. A wrong byte or source, or an error, ends the run. */
    private double timed(OkHttpClient client, Source... sources) throws IOException {
        long began = System.nanoTime();
        try (Response response = client.newCall(request).execute()) {
            byte[] received = response.body().bytes();
            double millis = (System.nanoTime() - began) / 1e6;
            if (!Arrays.equals(received, body) || !List.of(sources).contains(Cloudlets.report(response).getSource())) {
                throw new IOException("a wrong reply: " + Cloudlets.report(response));
            }
            return millis;
        }
    }

    private static void shell(String command) throws IOException, InterruptedException {
        if (new ProcessBuilder("sh", "-c", command).inheritIO().start().waitFor() != 0) {
            throw new IOException("failed: " + command);
        }
    }
}
