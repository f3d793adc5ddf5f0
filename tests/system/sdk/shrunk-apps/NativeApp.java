import dev.cloudlet.Cloudlet;
import dev.cloudlet.CloudletBuilder;
import dev.cloudlet.CloudletInterceptor;
import dev.cloudlet.DeviceCache;
import java.io.File;
import java.io.IOException;
import java.util.concurrent.TimeUnit;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.Response;

/** Uses dev.cloudlet:cloudlet, and prints a line for each call. Arguments: gRPC address, origin, folder. */
public final class NativeApp {
    private NativeApp() {}

    public static void main(String[] arguments) throws Exception {
        DeviceCache cache = new DeviceCache(new File(arguments[2]));
        // With a deadline that a healthy node meets even on a busy machine.
        CloudletBuilder builder = Cloudlet.builder().cloudlet(arguments[0]).deadline(5, TimeUnit.SECONDS);
        try (Cloudlet cloudlet = builder.cache(cache).build()) {
            OkHttpClient http = new OkHttpClient.Builder().addInterceptor(new CloudletInterceptor(cloudlet)).build();
            Request menu = new Request.Builder().url(arguments[1] + "/menu").build();
            get("first", http, menu);
            get("second", http, menu);
            cloudlet.clearCache();
            get("cleared", http, menu);
        }
        // OkHttp's idle threads would keep the JVM alive for a minute.
        System.exit(0);
    }

    private static void get(String step, OkHttpClient http, Request request) throws IOException {
        try (Response response = http.newCall(request).execute()) {
            System.out.printf("%s: %s %s%n", step, response.header("Cloudlet-Source"), response.body().string());
        }
    }
}
