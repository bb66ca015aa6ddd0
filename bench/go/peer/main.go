// Command peer is the Go side of the benchmark: the user and caller services in their plain
// design, with one query for each request and one goroutine for each log row. With TUNED set, it
// joins reads, batches log rows and serves gRPC with grpc-go.
//
// It does less than twotier. Its tables (schema.sql) have no search index, change feed or history
// indexes, and it has no metrics, request ids, journal or egress guard.
package main

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/jackc/pgx/v4/pgxpool"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/h2c"
	"google.golang.org/grpc"
)

const (
	poolSize     = 10 // twotier's default DATABASE_POOL_SIZE
	maxBodyBytes = 1 << 20
)

func main() {
	config, err := pgxpool.ParseConfig(os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	config.MaxConns = poolSize
	pool, err := pgxpool.ConnectConfig(context.Background(), config)
	if err != nil {
		log.Fatal(err)
	}

	users, caller := newUserStore(pool), newCaller(pool)
	mux := http.NewServeMux()
	mux.HandleFunc("/readyz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("/api/v1/users", users.serveCollection)
	mux.HandleFunc("/api/v1/users/", users.serveOne)
	mux.Handle("/user.v1.UserService/GetUser", unary(users.getUser))
	mux.Handle("/caller.v1.CallerService/CallExternal", unary(caller.callExternal))

	server := &http.Server{
		Handler:           h2c.NewHandler(mux, &http2.Server{}),
		ReadHeaderTimeout: 5 * time.Second,
		// It would log a line for each client that says goodbye.
		ErrorLog: log.New(io.Discard, "", 0),
	}
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Getenv("PORT"))
	if err != nil {
		log.Fatal(err)
	}
	if os.Getenv("TUNED") != "" {
		users.joinReads()
		caller.record = batchRows(pool)
		rpc := grpc.NewServer(grpc.CustomCodec(codec{}))
		register(rpc, "user.v1.UserService", "GetUser", users.getUser)
		register(rpc, "caller.v1.CallerService", "CallExternal", caller.callExternal)
		var rpcListener net.Listener
		listener, rpcListener = splitOffHTTP2(listener)
		go rpc.Serve(rpcListener)
	}
	log.Fatal(server.Serve(listener))
}
