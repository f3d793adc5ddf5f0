import android.app.Application;
import dev.cloudlet.android.AndroidPlatform;
import dev.cloudlet.okhttp.Cloudlets;
import java.io.IOException;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.Response;

/** Uses the AAR. It is turned into DEX, and is not run. */
public final class AndroidApp {
    private AndroidApp() {}

    public static String main(Application app, String caPem, String url) throws IOException {
        OkHttpClient.Builder http = new OkHttpClient.Builder();
        Cloudlets.builder().trust(caPem).platform(new AndroidPlatform(app)).build().install(http);
        try (Response response = http.build().newCall(new Request.Builder().url(url).build()).execute()) {
            return Cloudlets.report(response).getSource() + " " + response.body().string();
        }
    }
}
