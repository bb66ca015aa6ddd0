package main

import (
	"bufio"
	"context"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
)

// Debian's grpc-go predates the message types that the peer uses, so it is told how to encode them.
type codec struct{}

func (codec) Marshal(v any) ([]byte, error)      { return proto.Marshal(v.(proto.Message)) }
func (codec) Unmarshal(data []byte, v any) error { return proto.Unmarshal(data, v.(proto.Message)) }
func (codec) String() string                     { return "proto" }

func register[Request any, Response any](server *grpc.Server, service, name string, method func(context.Context, *Request) (Response, error)) {
	handler := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		request := new(Request)
		if err := decode(request); err != nil {
			return nil, err
		}
		return method(ctx, request)
	}
	methods := []grpc.MethodDesc{{MethodName: name, Handler: handler}}
	server.RegisterService(&grpc.ServiceDesc{ServiceName: service, HandlerType: (*any)(nil), Methods: methods}, struct{}{})
}

// splitOffHTTP2 shares a port: HTTP/2 connections go to the second listener, the rest to the first.
func splitOffHTTP2(port net.Listener) (net.Listener, net.Listener) {
	http1, http2 := branch{port, make(chan net.Conn)}, branch{port, make(chan net.Conn)}
	go func() {
		for {
			connection, err := port.Accept()
			if err != nil {
				return
			}
			go func() {
				reader := bufio.NewReader(connection)
				if start, _ := reader.Peek(3); string(start) == "PRI" {
					http2.accepted <- peeked{connection, reader}
				} else {
					http1.accepted <- peeked{connection, reader}
				}
			}()
		}
	}()
	return http1, http2
}

type branch struct {
	net.Listener
	accepted chan net.Conn
}

func (b branch) Accept() (net.Conn, error) { return <-b.accepted, nil }

type peeked struct {
	net.Conn
	reader *bufio.Reader
}

func (p peeked) Read(into []byte) (int, error) { return p.reader.Read(into) }
