// A back end on grpc-go with its default settings, and nothing of twotier.
package main

import (
	"context"
	"log"
	"net"
	"os"
	"strings"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"
)

type shelf struct{}

func (shelf) GetBook(ctx context.Context, book *Book) (*Book, error) {
	switch book.Name {
	case "books/odd":
		violations := []*errdetails.BadRequest_FieldViolation{{Field: "name", Description: "is odd"}}
		refusal, _ := status.New(codes.InvalidArgument, "100% étrange").
			WithDetails(&errdetails.BadRequest{FieldViolations: violations})
		return nil, refusal.Err()
	case "books/broken":
		return nil, status.Error(codes.Internal, "SELECT secret")
	case "books/wordy":
		return nil, status.Error(codes.NotFound, strings.Repeat("x", 200000))
	case "books/slow":
		time.Sleep(time.Minute)
	}
	book.PrintTime = &timestamppb.Timestamp{Seconds: 1}
	return book, nil
}

func (shelf) ReadBook(request *ReadBookRequest, stream ShelfService_ReadBookServer) error {
	if request.PauseMs < 0 {
		return status.Error(codes.OutOfRange, "no such pause")
	}
	stream.Send(&Book{Name: "one"})
	time.Sleep(time.Duration(request.PauseMs) * time.Millisecond)
	stream.Send(&Book{Name: "two"})
	return status.Error(codes.Aborted, "the rest is torn out")
}

func main() {
	if os.Args[1] == "client" {
		printEchoes(os.Args[2])
		return
	}
	listener, err := net.Listen("tcp", os.Args[1])
	check(err)
	server := grpc.NewServer()
	RegisterShelfServiceServer(server, shelf{})
	reflection.Register(server)
	log.Fatal(server.Serve(listener))
}
