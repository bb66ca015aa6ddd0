package main

import (
	"context"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/jackc/pgx/v4/pgxpool"

	callerv1 "bench/gen/caller/v1"
)

type caller struct {
	client *http.Client
	record func(logRow)
}

func newCaller(pool *pgxpool.Pool) *caller {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	// With the default of two for a host, most calls would open a connection.
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost = 1024, 1024
	record := func(row logRow) { go insertRow(pool, row) }
	return &caller{&http.Client{Transport: transport, Timeout: 2 * time.Second}, record}
}

func (c *caller) callExternal(ctx context.Context, request *callerv1.CallExternalRequest) (*callerv1.CallExternalResponse, error) {
	get, err := http.NewRequestWithContext(ctx, http.MethodGet, request.Url, nil)
	if err != nil || get.URL.Host == "" || (get.URL.Scheme != "http" && get.URL.Scheme != "https") {
		return nil, errURL
	}
	response, err := c.client.Do(get)
	if err != nil {
		return nil, errCall
	}
	defer response.Body.Close()
	length, err := io.Copy(io.Discard, response.Body)
	if err != nil {
		return nil, errCall
	}
	c.record(logRow{request.Url, int32(response.StatusCode), int32(length)})
	return &callerv1.CallExternalResponse{StatusCode: int32(response.StatusCode), BodyLength: int32(length)}, nil
}

func insertRow(pool *pgxpool.Pool, row logRow) {
	_, err := pool.Exec(context.Background(),
		"INSERT INTO call_logs (url, status_code, body_length) VALUES ($1, $2, $3)", row.url, row.status, row.length)
	if err != nil {
		log.Print("failed to insert call log: ", err)
	}
}
