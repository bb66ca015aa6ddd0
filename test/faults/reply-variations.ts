import fc from "fast-check";
import { GZIP, oddReplies } from "../services/caller/outbound/odd-replies.js";
import { damaged } from "./damaged.js";

/** Mostly the first choice, so that a reply has a few oddities and is often still readable. */
const usually = <Choice>(plain: Choice, ...odd: Choice[]) =>
  fc.oneof({ weight: 4, arbitrary: fc.constant(plain) }, fc.constantFrom(...odd));
const joined = (...parts: fc.Arbitrary<string>[]) => fc.tuple(...parts).map((all) => all.join(""));

const lineEnd = usually("\r\n", "\n", "\n", " \r\n", "\r\r\n", "\r\n \r\n");
const statusLine = joined(
  usually("HTTP/1.1", "HTTP/1.0", "HTTP/2.0", "HTTP/0.0", "HTTP/0.9"),
  usually(" ", "  "),
  usually("200", "204", "205", "304", "404", "301", "101", "600", "042"),
  usually(" OK", "", " ", " \xe9\0:"),
  lineEnd,
);
const header = (name: string, ...values: [string, string, ...string[]]) =>
  joined(
    usually(name, name.toUpperCase(), name.toLowerCase(), `${name} `),
    usually(": ", ":", ":\t ", ":\r\n "),
    usually(...values),
    lineEnd,
  );
const chunk = (text: string) =>
  joined(
    usually("", "0", "000"),
    fc.constant(text.length.toString(16)),
    usually("", " ", "\t", ";x", ";x=\x01", " ;x"),
    usually("\r\n", "\n", "\r\r\n"),
    fc.constant(text && `${text}\r\n`),
  );

const built = fc
  .tuple(fc.constantFrom("", "hello, world", GZIP), fc.boolean())
  .chain(([body, chunked]) => {
    const length = header("Content-Length", `${body.length}`, `0${body.length}`, "", "1", "0");
    const coding = header("Transfer-Encoding", "chunked", "Chunked", "identity");
    const extra = fc.oneof(
      length,
      coding,
      header("Connection", "close", "keep-alive", "a, close"),
      header("X-Other", "y", "", "\x01\x7f\xff", "a\rb"),
    );
    const pieces = [body.slice(0, 11), body.slice(11)].filter(Boolean);
    return joined(
      usually("", "HTTP/1.1 100 Continue\r\n\r\n", "HTTP/1.1 103\nContent-Encoding: gzip\n\n"),
      statusLine,
      chunked ? coding : length,
      body === GZIP
        ? header("Content-Encoding", "gzip", "GZIP", "gzip\xa0", "br")
        : fc.constant(""),
      fc.array(extra, { maxLength: 2 }).map((lines) => lines.join("")),
      usually("\r\n", "\n"),
      chunked
        ? joined(...[...pieces, ""].map(chunk), usually("\r\n", "X: y\r\n\r\n", "X: y\n\r\n\r\n"))
        : fc.constant(body),
      usually("", "\r\n", "more"),
    );
  });

// Damaged gzip is zlib's to judge, and no damage may make a redirect to somewhere else.
const tabled = oddReplies
  .map(([, bytes]) => bytes)
  .filter((bytes) => bytes.length < 300 && !/gzip|location| 000 /i.test(bytes));

/** HTTP/1 replies as Latin-1: built from odd parts, or from the table with some bytes damaged. */
export const variedReplies = fc.oneof(
  built,
  damaged(fc.constantFrom(...tabled).map((text) => Buffer.from(text, "latin1"))).map((bytes) =>
    bytes.toString("latin1"),
  ),
);
