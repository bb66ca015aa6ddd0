// Command gateway is grpc-gateway as its guide sets it up, in front of USER_SERVICE_URL. It has no
// authentication, rate limit, retries or metrics.
package main

import (
	"context"
	"log"
	"net/http"
	"os"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/runtime"
	"google.golang.org/grpc"

	userv1 "bench/gateway/gen/user/v1"
)

func main() {
	routes := runtime.NewServeMux()
	address := strings.TrimPrefix(os.Getenv("USER_SERVICE_URL"), "http://")
	options := []grpc.DialOption{grpc.WithInsecure()}
	if err := userv1.RegisterUserServiceHandlerFromEndpoint(context.Background(), routes, address, options); err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/readyz", func(http.ResponseWriter, *http.Request) {})
	mux.Handle("/", routes)
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), mux))
}
