package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"log"
	"net"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/protobuf/encoding/protowire"
)

const window = 1 << 30

type stream struct {
	number     string
	sent       time.Time
	status     string
	grpcStatus string
	reply      []byte
}

// driveHTTP2 keeps the plan's streams in flight until its end, and gives the latencies. It writes
// frames itself, since Go's client would take as much processor time as the server under test.
// The few small bodies in flight never fill a server's window, so that is not tracked.
func driveHTTP2(p *plan, connection net.Conn) (latencies []time.Duration) {
	reader, writer := bufio.NewReaderSize(connection, 64<<10), bufio.NewWriter(connection)
	framer := http2.NewFramer(writer, reader)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	writer.WriteString(http2.ClientPreface)
	must(framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: window}))
	must(framer.WriteWindowUpdate(0, window))

	fields := []hpack.HeaderField{
		{Name: ":method", Value: "POST"}, {Name: ":scheme", Value: "http"},
		{Name: ":authority", Value: p.address}, {Name: ":path", Value: p.Path},
	}
	for name, value := range p.Headers {
		fields = append(fields, hpack.HeaderField{Name: name, Value: value})
	}
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	open, nextID, received := map[uint32]*stream{}, uint32(1), uint32(0)
	send := func() {
		block.Reset()
		for _, field := range fields {
			must(encoder.WriteField(field))
		}
		s := &stream{number: p.nextNumber(), sent: time.Now()}
		must(framer.WriteHeaders(http2.HeadersFrameParam{StreamID: nextID, BlockFragment: block.Bytes(), EndHeaders: true}))
		must(framer.WriteData(nextID, true, p.message(s.number)))
		open[nextID] = s
		nextID += 2
	}
	for len(open) < p.Streams {
		send()
	}

	for len(open) > 0 {
		if reader.Buffered() == 0 {
			must(writer.Flush())
		}
		frame, err := framer.ReadFrame()
		must(err)
		s, ended := open[frame.Header().StreamID], false
		switch f := frame.(type) {
		case *http2.MetaHeadersFrame:
			s.readHeaders(f.Fields)
			ended = f.StreamEnded()
		case *http2.DataFrame:
			s.reply, ended = append(s.reply, f.Data()...), f.StreamEnded()
			if received += f.Length; received > window/2 {
				must(framer.WriteWindowUpdate(0, received))
				received = 0
			}
		case *http2.SettingsFrame:
			if !f.IsAck() {
				must(framer.WriteSettingsAck())
			}
		case *http2.PingFrame:
			must(framer.WritePing(true, f.Data))
		case *http2.RSTStreamFrame:
			if s != nil {
				log.Fatal("the server reset a stream: ", f.ErrCode)
			}
		case *http2.GoAwayFrame:
			log.Fatal("the server ended the connection: ", f.ErrCode)
		}
		if ended {
			latencies = append(latencies, time.Since(s.sent))
			p.check(s.number, s.status == "200" && (p.Protocol != "grpc" || s.grpcStatus == "0"), s.reply)
			delete(open, frame.Header().StreamID)
			if time.Now().Before(p.end) {
				send()
			}
		}
	}
	return latencies
}

func (s *stream) readHeaders(fields []hpack.HeaderField) {
	for _, field := range fields {
		switch field.Name {
		case ":status":
			s.status = field.Value
		case "grpc-status":
			s.grpcStatus = field.Value
		}
	}
}

func (p *plan) message(number string) []byte {
	message := protowire.AppendString(protowire.AppendTag(nil, 1, protowire.BytesType), fill(p.Body, number))
	if p.Protocol != "grpc" {
		return message
	}
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
}
