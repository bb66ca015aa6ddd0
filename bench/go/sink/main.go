// Command sink is the far end of what the services send: the target of their calls, and a
// collector that discards spans.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"sync/atomic"
)

func main() {
	var spanBytes atomic.Int64
	http.HandleFunc("/readyz", func(http.ResponseWriter, *http.Request) {})
	http.HandleFunc("/target", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		io.WriteString(w, "OK")
	})
	http.HandleFunc("/v1/traces", func(_ http.ResponseWriter, r *http.Request) {
		length, _ := io.Copy(io.Discard, r.Body)
		spanBytes.Add(length)
	})
	http.HandleFunc("/span-bytes", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, spanBytes.Swap(0))
	})
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), nil))
}
