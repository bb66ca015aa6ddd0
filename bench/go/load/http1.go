package main

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"
)

// driveHTTP1 keeps one request in flight until the plan's end, and gives the latencies.
func driveHTTP1(p *plan, connection net.Conn) (latencies []time.Duration) {
	headers := " HTTP/1.1\r\nhost: " + p.address + "\r\n"
	for name, value := range p.Headers {
		headers += name + ": " + value + "\r\n"
	}
	reader := bufio.NewReaderSize(connection, 16<<10)
	var reply bytes.Buffer
	for time.Now().Before(p.end) {
		number := p.nextNumber()
		request := "GET " + fill(p.Path, number) + headers + "\r\n"
		if body := fill(p.Body, number); body != "" {
			request = "POST " + p.Path + headers + "content-length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + body
		}
		sent := p.nextTurn()
		_, err := io.WriteString(connection, request)
		must(err)
		response, err := http.ReadResponse(reader, nil)
		must(err)
		reply.Reset()
		_, err = reply.ReadFrom(response.Body)
		must(err)
		latencies = append(latencies, time.Since(sent))
		p.check(number, response.StatusCode/100 == 2, reply.Bytes())
	}
	return latencies
}
