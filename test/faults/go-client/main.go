// Calls each URL on standard input with Go's default client, and prints "STATUS LENGTH" or "fails".
package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"time"
)

func main() {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.Proxy = nil
	// Every host is loopback, so no name is looked up and no request leaves the machine.
	transport.DialContext = func(_ context.Context, network, address string) (net.Conn, error) {
		_, port, _ := net.SplitHostPort(address)
		return net.Dial(network, "127.0.0.1:"+port)
	}
	client := &http.Client{Transport: transport, Timeout: 15 * time.Second}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		result := call(client, lines.Text())
		client.CloseIdleConnections()
		fmt.Println(result)
	}
}

func call(client *http.Client, url string) string {
	response, err := client.Get(url)
	if err != nil {
		return "fails"
	}
	defer response.Body.Close()
	length, err := io.Copy(io.Discard, response.Body)
	if err != nil {
		return "fails"
	}
	return fmt.Sprint(response.StatusCode, length)
}
