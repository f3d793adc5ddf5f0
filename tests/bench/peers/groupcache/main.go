// An HTTP cache on groupcache, as its README would have one written.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"strconv"
	"strings"

	"github.com/golang/groupcache"
)

func main() {
	listen := flag.String("listen", "", "this node's address")
	peers := flag.String("peers", "", "the URLs of all nodes, between commas")
	origin := flag.String("origin", "", "the origin's URL")
	capacity := flag.Int64("capacity", 0, "bytes")
	flag.Parse()

	transport := &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true}
	pool := groupcache.NewHTTPPool("http://" + *listen)
	pool.Transport = func(context.Context) http.RoundTripper { return transport }
	pool.Set(strings.Split(*peers, ",")...)

	client := &http.Client{Transport: transport}
	fetch := func(_ context.Context, path string, sink groupcache.Sink) error {
		reply, err := client.Get(*origin + "/" + path)
		if err != nil {
			return err
		}
		defer reply.Body.Close()
		if reply.StatusCode != http.StatusOK {
			return fmt.Errorf("the origin says %s", reply.Status)
		}
		body, err := io.ReadAll(reply.Body)
		if err != nil {
			return err
		}
		return sink.SetBytes(body)
	}
	group := groupcache.NewGroup("objects", *capacity, groupcache.GetterFunc(fetch))

	http.HandleFunc("/", func(reply http.ResponseWriter, request *http.Request) {
		var body groupcache.ByteView
		if err := group.Get(request.Context(), request.URL.Path[1:], groupcache.ByteViewSink(&body)); err != nil {
			http.Error(reply, err.Error(), http.StatusBadGateway)
			return
		}
		reply.Header().Set("Content-Length", strconv.Itoa(body.Len()))
		_, _ = body.WriteTo(reply)
	})
	log.Fatal(http.ListenAndServe(*listen, nil))
}
