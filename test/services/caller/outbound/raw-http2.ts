import tls from "node:tls";
import { GZIP } from "./odd-replies.js";
import { onRequests } from "./scripted-target.js";
import { listen } from "./targets.js";

const [DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY, CONTINUATION] = [0, 1, 3, 4, 7, 9];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
const PREFACE_BYTES = 24;
const MAX_FRAME_BYTES = 16_384;

/** Frames for the stream of a request. */
export type Frames = (stream: number) => Buffer;

export function frame(
  type: number,
  flags: number,
  stream: number,
  payload: Uint8Array = Buffer.alloc(0),
) {
  const head = Buffer.alloc(9);
  head.writeUIntBE(payload.length, 0, 3);
  head.set([type, flags], 3);
  head.writeUInt32BE(stream, 5);
  return Buffer.concat([head, payload]);
}

/** An HPACK string without Huffman coding. */
function literal(text: string) {
  const length = [Math.min(text.length, 127)];
  for (let rest = text.length - 127; rest >= 0; rest = rest < 128 ? -1 : rest >> 7) {
    length.push(rest < 128 ? rest : (rest & 127) | 128);
  }
  return Buffer.concat([Buffer.from(length), Buffer.from(text, "latin1")]);
}

/** Each line is `name=value`. */
export const headers =
  (lines: string[], last = false): Frames =>
  (stream) => {
    const fields = lines.map((line) => /^(.*?)=(.*)$/s.exec(line));
    const block = Buffer.concat(
      fields.flatMap(([, name, value]) => [Buffer.of(0), literal(name), literal(value)]),
    );
    const frames = [];
    for (let at = 0; at < block.length; at += MAX_FRAME_BYTES) {
      const end = at + MAX_FRAME_BYTES;
      const flags = (at === 0 && last ? END_STREAM : 0) | (end >= block.length ? END_HEADERS : 0);
      frames.push(frame(at === 0 ? HEADERS : CONTINUATION, flags, stream, block.subarray(at, end)));
    }
    return Buffer.concat(frames);
  };
export const data =
  (text: string, last = true): Frames =>
  (stream) =>
    frame(DATA, last ? END_STREAM : 0, stream, Buffer.from(text, "latin1"));
export const reset =
  (code: number): Frames =>
  (stream) =>
    frame(RST_STREAM, 0, stream, Buffer.of(0, 0, 0, code));
export const goaway =
  (code: number, processed: boolean): Frames =>
  (stream) =>
    frame(GOAWAY, 0, 0, Buffer.of(0, 0, 0, processed ? stream : 0, 0, 0, 0, code));
export const sequence =
  (...parts: Frames[]): Frames =>
  (stream) =>
    Buffer.concat(parts.map((part) => part(stream)));

/** Writes its own HTTP/2 frames. With `http1`, it also speaks HTTP/1.1, and always replies that. */
export function rawHttp2Target(
  certificate,
  respond: (socket, stream: number) => void,
  http1?: string,
) {
  const ALPNProtocols = http1 === undefined ? ["h2"] : ["h2", "http/1.1"];
  const server = tls.createServer({ ...certificate, ALPNProtocols, noDelay: true }, (socket) => {
    socket.on("error", () => {});
    if (socket.alpnProtocol !== "h2") return onRequests(socket, () => socket.end(http1));
    socket.write(frame(SETTINGS, 0, 0));
    let bytes = Buffer.alloc(0);
    let at = PREFACE_BYTES;
    socket.on("data", (more) => {
      bytes = Buffer.concat([bytes, more]);
      while (at + 9 <= bytes.length && at + 9 + bytes.readUIntBE(at, 3) <= bytes.length) {
        const [type, flags] = bytes.subarray(at + 3);
        if (type === SETTINGS && flags !== ACK) socket.write(frame(SETTINGS, ACK, 0));
        if (type === HEADERS) respond(socket, bytes.readUInt32BE(at + 5));
        at += 9 + bytes.readUIntBE(at, 3);
      }
    });
  });
  return listen(server, { scheme: "https" });
}

const ok = (...lines: string[]) => headers([":status=200", ...lines]);
const okWith = (...lines: string[]) => sequence(ok(...lines), data("ok"));
const part = data("ok", false);

/** From a target that speaks only HTTP/2. test/faults/go-client.test.ts checks them against Go. */
export const oddHttp2Replies: [
  name: string,
  Frames,
  result: string,
  go?: string,
  reason?: string,
][] = [
  ["no body", headers([":status=404"], true), "404 0"],
  ["empty frames", sequence(ok(), data("", false), part, data("")), "200 2"],
  ["early hints", sequence(headers([":status=103", "link=</a>"]), okWith()), "200 2"],
  ["trailers", sequence(ok(), part, headers(["x=y"], true)), "200 2"],
  ["gzip", sequence(ok("content-encoding=gzip"), data(GZIP)), "200 100"],
  ["spaces round a value", okWith("x= y "), "200 2"],
  ["two content types", okWith("content-type=a/b", "content-type=c/d"), "200 2"],
  ["1,000 headers", okWith(...Array(1000).fill("x=y")), "200 2"],
  ["100 KiB of headers", okWith(...Array(10).fill(`x=${"a".repeat(10_000)}`)), "200 2"],
  ["a frame of an unknown type", sequence((stream) => frame(99, 0, stream), okWith()), "200 2"],
  ["a GOAWAY that lets it finish", sequence(ok(), goaway(0, true), data("ok")), "200 2"],
  ["a reset after its end", sequence(okWith(), reset(0)), "200 2"],
  ["less body than its length", okWith("content-length=3"), "fails"],
  ["more body than its length", okWith("content-length=1"), "fails"],
  ["status 000", headers([":status=000"], true), "fails", "0 0", "status 0 marks a failed call"],
  ["no status", sequence(headers(["x=y"]), data("ok")), "fails"],
  ["a reset for an answer", reset(2), "fails"],
  ["a reset within its body", sequence(ok(), part, reset(2)), "fails"],
  ["a cancel within its body", sequence(ok(), part, reset(8)), "fails"],
  ["a quiet reset short of its length", sequence(ok("content-length=3"), part, reset(0)), "fails"],
  ["a close within its body", sequence(ok(), part), "fails"],
  ["a GOAWAY and a close within its body", sequence(ok(), part, goaway(0, true)), "fails"],
  ["a fatal GOAWAY within its body", sequence(ok(), part, goaway(2, true)), "fails"],
  ["a quiet reset and no length", sequence(ok(), part, reset(0)), "fails"],
  [
    "0x01 in a cookie",
    okWith("set-cookie=a\x01b"),
    "200 2",
    "fails",
    "Node drops such a header, and HTTP/1.1 allows it too",
  ],
  [
    "a keep-alive header",
    okWith("keep-alive=timeout=5"),
    "fails",
    "200 2",
    "Node's HTTP/2 refuses it, and this target has no HTTP/1.1",
  ],
];

/** Go reads these and Node's HTTP/2 does not, so we ask again over HTTP/1.1. */
export const http2RepliesThatNeedHttp1: [name: string, Frames][] = [
  ["a keep-alive header", okWith("keep-alive=timeout=5")],
  ["a connection header", okWith("connection=close")],
  ["an upgrade header", okWith("upgrade=h2,h2c")],
  ["a transfer-encoding header", okWith("transfer-encoding=chunked")],
  ["the same length twice", okWith("content-length=2", "content-length=2")],
  ["a length that is no number", okWith("content-length=two")],
  ["one header of 100 KiB", okWith(`x=${"a".repeat(100_000)}`)],
  ["300 KiB of headers", okWith(...Array(30).fill(`x=${"a".repeat(10_000)}`))],
];
