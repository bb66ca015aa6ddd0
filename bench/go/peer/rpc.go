package main

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"strings"

	"google.golang.org/protobuf/proto"
)

// A gRPC message follows one flag byte and four bytes of length.
const prefixBytes = 5

// unary serves one method as gRPC and as binary Connect. It has no interceptors, compression or
// deadlines, so it does less for each call than an RPC library would.
func unary[Request any, Pointer interface {
	*Request
	proto.Message
}, Response proto.Message](method func(context.Context, Pointer) (Response, error)) http.HandlerFunc {
	call := func(w http.ResponseWriter, r *http.Request, prefix int) ([]byte, error) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
		request := Pointer(new(Request))
		if err != nil || (prefix > 0 && !isOneFrame(body)) || proto.Unmarshal(body[prefix:], request) != nil {
			return nil, errBody
		}
		response, err := method(r.Context(), request)
		if err != nil {
			return nil, err
		}
		return proto.MarshalOptions{}.MarshalAppend(make([]byte, prefix, 128), response)
	}
	return func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc") {
			frame, err := call(w, r, prefixBytes)
			replyGRPC(w, frame, err)
		} else {
			message, err := call(w, r, 0)
			replyConnect(w, message, err)
		}
	}
}

func isOneFrame(body []byte) bool {
	return len(body) >= prefixBytes && body[0] == 0 &&
		int(binary.BigEndian.Uint32(body[1:])) == len(body)-prefixBytes
}

func replyGRPC(w http.ResponseWriter, frame []byte, err error) {
	w.Header().Set("Content-Type", "application/grpc")
	if err != nil {
		f := failureOf(err)
		w.Header().Set("Grpc-Status", f.grpcCode)
		w.Header().Set("Grpc-Message", f.message)
		return
	}
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-prefixBytes))
	w.Write(frame)
	w.Header().Set(http.TrailerPrefix+"Grpc-Status", "0")
}

func replyConnect(w http.ResponseWriter, message []byte, err error) {
	if err != nil {
		f := failureOf(err)
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(f.status)
		json.NewEncoder(w).Encode(map[string]string{"code": f.connectCode, "message": f.message})
		return
	}
	w.Header().Set("Content-Type", "application/proto")
	w.Write(message)
}
