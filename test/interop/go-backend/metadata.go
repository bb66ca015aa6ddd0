// Both sides of gRPC's custom_metadata interoperability case. The server echoes one key as a
// header and a binary one as a trailer, in a unary call and in a bidirectional stream.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const headerKey = "x-grpc-test-echo-initial"
const trailerKey = "x-grpc-test-echo-trailing-bin"

func echoMetadata(ctx context.Context) {
	received, _ := metadata.FromIncomingContext(ctx)
	for _, value := range received[headerKey] {
		grpc.SetHeader(ctx, metadata.Pairs(headerKey, value))
	}
	for _, value := range received[trailerKey] {
		grpc.SetTrailer(ctx, metadata.Pairs(trailerKey, value))
	}
}

func (shelf) CopyBook(ctx context.Context, book *Book) (*Book, error) {
	echoMetadata(ctx)
	if book.Name == "" {
		return nil, status.Error(codes.InvalidArgument, "no name")
	}
	return book, nil
}

func (shelf) SwapBooks(stream ShelfService_SwapBooksServer) error {
	echoMetadata(stream.Context())
	for {
		book, err := stream.Recv()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		stream.Send(book)
	}
}

// Prints one line for each call: its code, the reply's size, the header and the trailer.
func printEchoes(address string) {
	connection, err := grpc.Dial(address, grpc.WithInsecure())
	check(err)
	client := NewShelfServiceClient(connection)
	ctx := metadata.AppendToOutgoingContext(context.Background(),
		headerKey, "test_initial_metadata_value", trailerKey, "\xab\xab\xab\x00")
	large := &Book{Name: strings.Repeat("x", 271828)}
	report := func(err error, reply *Book, header, trailer metadata.MD) {
		fmt.Printf("%v %d %s %x\n", status.Code(err), len(reply.GetName()), header[headerKey], trailer[trailerKey])
	}

	for _, book := range []*Book{large, {}} {
		var header, trailer metadata.MD
		reply, err := client.CopyBook(ctx, book, grpc.Header(&header), grpc.Trailer(&trailer))
		report(err, reply, header, trailer)
	}

	stream, err := client.SwapBooks(ctx)
	check(err)
	check(stream.Send(large))
	header, err := stream.Header()
	check(err)
	reply, err := stream.Recv()
	check(err)
	check(stream.CloseSend())
	if _, err = stream.Recv(); err == io.EOF {
		err = nil
	}
	report(err, reply, header, stream.Trailer())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
