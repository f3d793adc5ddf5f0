import dev.cloudlet.okhttp.Cloudlets;
import java.io.File;
import java.io.IOException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import okhttp3.Cache;
import okhttp3.CacheControl;
import okhttp3.Call;
import okhttp3.EventListener;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.Response;

/** Uses cloudlet-okhttp, and prints a line for each call. Arguments: proxy address, origin, folder, node's pid. */
public final class ThinApp {
    private static final AtomicInteger bodiesRead = new AtomicInteger();

    private ThinApp() {}

    public static void main(String[] arguments) throws Exception {
        String origin = arguments[1];
        // With a deadline that a healthy node meets even on a busy machine.
        try (Cloudlets cloudlets = Cloudlets.builder().node(arguments[0]).deadline(5, TimeUnit.SECONDS).build()) {
            OkHttpClient http = cloudlets.install(appsOwnClient()).build();
            Request menu = new Request.Builder().url(origin + "/menu").build();
            get("first", http, menu);
            get("second", http, menu);

            OkHttpClient caching = http.newBuilder().cache(new Cache(new File(arguments[2]), 1 << 20)).build();
            get("stored", caching, menu);
            get("cached", caching, menu.newBuilder().cacheControl(CacheControl.FORCE_CACHE).build());

            ProcessHandle node = ProcessHandle.of(Long.parseLong(arguments[3])).orElseThrow();
            node.destroyForcibly();
            node.onExit().get();
            get("killed", http, menu);
        }
        // OkHttp's idle threads would keep the JVM alive for a minute.
        System.exit(0);
    }

    private static OkHttpClient.Builder appsOwnClient() {
        EventListener listener = new EventListener() {
            @Override
            public void responseBodyEnd(Call call, long byteCount) {
                bodiesRead.incrementAndGet();
            }
        };
        return new OkHttpClient.Builder()
                .eventListener(listener)
                .addNetworkInterceptor(chain -> {
                    Request tagged = chain.request().newBuilder().header("Accept-Language", "fr").build();
                    return chain.proceed(tagged).newBuilder().header("Intercepted", "yes").build();
                });
    }

    private static void get(String step, OkHttpClient http, Request request) throws IOException {
        try (Response response = http.newCall(request).execute()) {
            String body = response.body().string();
            System.out.printf("%s: %s %s intercepted=%s events=%d%n", step, Cloudlets.report(response).getSource(),
                    body, response.header("Intercepted"), bodiesRead.getAndSet(0));
            System.err.printf("%s: %s%n", step, Cloudlets.report(response).getReason());
        }
    }
}
