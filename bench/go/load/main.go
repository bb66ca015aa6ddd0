// Command load sends what h2load cannot: requests whose bodies differ. Its one argument is a plan
// in JSON. It checks every reply, stops at the first wrong one, and prints its figures as JSON.
package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log"
	"math/rand"
	"net"
	"os"
	"runtime"
	"sort"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// In Path, Body and Expect, "{n}" stands for the request's number: a random one from 1 to Range,
// or without a Range the next of a count.
type plan struct {
	Port        int
	Protocol    string // rest, grpc or connect
	Connections int
	Streams     int // in flight on each HTTP/2 connection
	Seconds     float64
	Range       int
	Rate        float64 // for REST: requests a second, sent on schedule; 0 is as fast as replies come
	Path        string
	Headers     map[string]string
	Body        string // for RPC, the text of the message's field 1
	Expect      string // what a right reply contains

	address string
	start   time.Time
	end     time.Time
	turns   atomic.Int64
	count   atomic.Int64
}

func (p *plan) nextNumber() string {
	if p.Range > 0 {
		return strconv.Itoa(1 + rand.Intn(p.Range))
	}
	return strconv.FormatInt(p.count.Add(1), 10)
}

// nextTurn waits until the next request is due. Its latency counts from then, also if every
// connection was busy, so a stall is not hidden by the requests that it held back.
func (p *plan) nextTurn() time.Time {
	if p.Rate == 0 {
		return time.Now()
	}
	due := p.start.Add(time.Duration(float64(p.turns.Add(1)) / p.Rate * float64(time.Second)))
	time.Sleep(time.Until(due))
	return due
}

func fill(template, number string) string { return strings.ReplaceAll(template, "{n}", number) }

func (p *plan) check(number string, succeeded bool, body []byte) {
	if expected := fill(p.Expect, number); !succeeded || !bytes.Contains(body, []byte(expected)) {
		log.Fatalf("expected a success that contains %q; got success=%v and %q", expected, succeeded, body)
	}
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	// One thread, as h2load has.
	runtime.GOMAXPROCS(1)
	rand.Seed(time.Now().UnixNano())
	var p plan
	must(json.Unmarshal([]byte(os.Args[1]), &p))
	drive := driveHTTP2
	if p.Protocol == "rest" {
		drive = driveHTTP1
	}

	start := time.Now()
	p.address = fmt.Sprint("127.0.0.1:", p.Port)
	p.start = start
	p.end = start.Add(time.Duration(p.Seconds * float64(time.Second)))
	results := make([][]time.Duration, p.Connections)
	var running sync.WaitGroup
	for i := range results {
		running.Add(1)
		go func(i int) {
			defer running.Done()
			connection, err := net.Dial("tcp", p.address)
			must(err)
			defer connection.Close()
			must(connection.SetDeadline(p.end.Add(30 * time.Second)))
			results[i] = drive(&p, connection)
		}(i)
	}
	running.Wait()
	elapsed := time.Since(start).Seconds()

	var all []time.Duration
	for _, latencies := range results {
		all = append(all, latencies...)
	}
	sort.Slice(all, func(a, b int) bool { return all[a] < all[b] })
	must(json.NewEncoder(os.Stdout).Encode(map[string]any{
		"done": len(all),
		"rate": float64(len(all)) / elapsed,
		"p50":  all[len(all)/2].Seconds() * 1000,
		"p99":  all[len(all)*99/100].Seconds() * 1000,
	}))
}
