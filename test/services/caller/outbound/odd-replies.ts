import { gzipSync } from "node:zlib";

// A result is "STATUS LENGTH" or "fails". test/faults/go-client.test.ts checks each one against Go.

const STATUS = "HTTP/1.1 200 OK\r\n";
const SIZED = "Content-Length: 2\r\n\r\nok";
const CHUNKS = "2\r\nok\r\n0\r\n\r\n";
const withStatus = (line: string) => `${line}\r\n${SIZED}`;
const withHeader = (line: string) => `${STATUS}${line}\r\n${SIZED}`;
const reply = (headers: string, body = "ok") => `${STATUS}${headers}\r\n\r\n${body}`;
const chunked = (body: string) => reply("Transfer-Encoding: chunked", body);
const encoded = (encoding: string, body = GZIP) =>
  reply(`Content-Encoding: ${encoding}\r\nContent-Length: ${body.length}`, body);

export const GZIP = gzipSync("a".repeat(100)).toString("latin1");
const RAW = `200 ${GZIP.length}`;

type Row = [name: string, bytes: string, result: string];

/** Odd, but with an end that is certain. */
export const soundReplies: Row[] = [
  ["no reason phrase", withStatus("HTTP/1.1 200"), "200 2"],
  ["spaces before the status", withStatus("HTTP/1.1   200   OK"), "200 2"],
  ["binary in the reason phrase", withStatus("HTTP/1.1 200 \0\xff\x01"), "200 2"],
  ["status 999", withStatus("HTTP/1.1 999 Request denied"), "999 2"],
  ["status 099", withStatus("HTTP/1.1 099 Low"), "99 2"],
  ["a signed status", withStatus("HTTP/1.1 +20 OK"), "20 2"],
  ["version 1.2", withStatus("HTTP/1.2 200 OK"), "200 2"],
  ["version 2.0 in cleartext", withStatus("HTTP/2.0 200 OK"), "200 2"],
  ["version 0.9", withStatus("HTTP/0.9 200 OK"), "200 2"],
  ["0x01 in a cookie", withHeader("Set-Cookie: ___utmv=a\x01b; path=/"), "200 2"],
  ["NUL and DEL in a value", withHeader("X: a\0b\x7f"), "200 2"],
  ["a bare CR in a value", withHeader("X: a\rContent-Length: 9"), "200 2"],
  ["a space in a name", withHeader("Access Control Allow Origin: *"), "200 2"],
  ["a space after a name", withHeader("Server : camera"), "200 2"],
  ["UTF-8 in a name", withHeader("X-\xc3\xa9: 1"), "200 2"],
  ["an empty name", withHeader(": value"), "200 2"],
  ["a second status line with a colon", withHeader("HTTP/1.1 200 OK: yes"), "200 2"],
  ["5,000 headers", withHeader(Array(5000).fill("X: y").join("\r\n")), "200 2"],
  ["no space before a length", reply("content-LENGTH:2"), "200 2"],
  ["blanks round a length", reply("Content-Length: \t 2 \t"), "200 2"],
  ["zeros before a length", reply("Content-Length: 0000000000000000000000002"), "200 2"],
  ["no headers", `${STATUS}\r\nhello`, "200 5"],
  ["keep-alive without a length", reply("Connection: keep-alive"), "200 2"],
  ["an upgrade on offer", withHeader("Upgrade: h2,h2c\r\nConnection: Upgrade"), "200 2"],
  ["five interim replies", "HTTP/1.1 102 Wait\r\n\r\n".repeat(5) + withHeader("X: y"), "200 2"],
  [
    "a length on an interim reply",
    `HTTP/1.1 100 Go\r\nContent-Length: 7\r\n\r\n${STATUS}${SIZED}`,
    "200 2",
  ],
  ["CHUNKED in capitals", reply("Transfer-Encoding: CHUNKED", CHUNKS), "200 2"],
  ["chunk extensions", chunked('2;a="b;c"\r\nok\r\n0;end\r\n\r\n'), "200 2"],
  ["zeros before a chunk size", chunked("000000000000000A\r\n0123456789\r\n000\r\n\r\n"), "200 10"],
  ["trailers", chunked("2\r\nok\r\n0\r\nX: \x01\r\n more\r\nContent-Length: 9\r\n\r\n"), "200 2"],
  ["GZip", encoded("GZip"), "200 100"],
  [
    "gzip in chunks",
    reply(
      "Content-Encoding: gzip\r\nTransfer-Encoding: chunked",
      `${[...GZIP].map((byte) => `1\r\n${byte}\r\n`).join("")}0\r\n\r\n`,
    ),
    "200 100",
  ],
  [
    "gzip and no chunks",
    reply("Content-Encoding: gzip\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
    "200 0",
  ],
  ["gzip named twice", encoded("gzip\r\nContent-Encoding: gzip"), "200 100"],
  ["gzip named second", encoded("identity\r\nContent-Encoding: gzip"), RAW],
  ["gzip in a list", encoded("gzip, gzip"), RAW],
  ["x-gzip", encoded("x-gzip"), RAW],
  ["a charset as the encoding", encoded("UTF-8", "ok"), "200 2"],
  ["a redirect with an empty Location", `HTTP/1.1 301 Moved\r\nLocation:\r\n${SIZED}`, "301 2"],
];

/** Read, but counted, and their connection is not used again. */
export const doubtfulReplies: Row[] = [
  ["bare LFs", "HTTP/1.1 200 OK\nContent-Length: 2\n\nok", "200 2"],
  ["one bare LF", withHeader("X: y\nZ: z"), "200 2"],
  ["a bare LF as the empty line", `${STATUS}Content-Length: 2\r\n\nok`, "200 2"],
  ["a folded header", withHeader("Content-Security-Policy: a;\r\n\tb;\r\n c"), "200 2"],
  ["a folded length", reply("Content-Length:\r\n 2"), "200 2"],
  ["a length folded into another header", withHeader("X: y\r\n Content-Length: 9"), "200 2"],
  ["a line of blanks among the headers", withHeader("X: y\r\n  "), "200 2"],
  ["a doubled CR after a length", reply("Content-Length: 2\r\r\nX: y\nZ: z"), "200 2"],
  ["the same length twice", withHeader("Content-Length: 2"), "200 2"],
  ["an empty length", reply("Content-Length:", "hello"), "200 5"],
  ["a space after Content-Length", reply("Content-Length : 2", "hello"), "200 5"],
  ["a space after Transfer-Encoding", reply("Transfer-Encoding : chunked", CHUNKS), "200 12"],
  ["more body than its length", reply("Content-Length: 2", "ok\r\n"), "200 2"],
  ["a second reply unasked", `${STATUS}${SIZED}HTTP/1.1 500 No\r\n${SIZED}`, "200 2"],
  [
    "a length beside chunks",
    reply("Content-Length: 99\r\nTransfer-Encoding: chunked", CHUNKS),
    "200 2",
  ],
  [
    "bad lengths beside chunks",
    reply("Content-Length: x\r\nContent-Length: 1\r\nTransfer-Encoding: chunked", CHUNKS),
    "200 2",
  ],
  [
    "chunks in HTTP/1.0",
    `HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${CHUNKS}`,
    "200 12",
  ],
  ["spaces after a chunk size", chunked("2   \r\nok\r\n0 \r\n\r\n"), "200 2"],
  ["a bare LF after a chunk size", chunked("2\nok\r\n0\n\r\n"), "200 2"],
  ["no size on the last chunk", chunked("2\r\nok\r\n\r\n\r\n"), "200 2"],
  ["bytes after the last chunk", chunked(`${CHUNKS}0\r\n\r\n`), "200 2"],
  ["a 204 with a body", withStatus("HTTP/1.1 204 No Content"), "204 0"],
  ["a 204 with a bad length", "HTTP/1.1 204 None\r\nContent-Length: none\r\n\r\n", "204 0"],
  ["a 304 with chunks", "HTTP/1.1 304 Same\r\nTransfer-Encoding: chunked\r\n\r\n", "304 0"],
  ["a 101 alone", "HTTP/1.1 101 Switching\r\n\r\n", "101 0"],
  [
    "a 101 with an upgrade",
    "HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: x\r\n\r\nabc",
    "101 3",
  ],
];

export const brokenReplies: Row[] = Object.entries({
  "no status line": "<html>hello</html>\r\n\r\n",
  "a status line in lower case": withStatus("http/1.1 200 OK"),
  "a version without a dot": withStatus("HTTP/2 200 OK"),
  "a tab after the status": withStatus("HTTP/1.1 200\tOK"),
  "a status of four digits": withStatus("HTTP/1.1 2000 OK"),
  "a SHOUTcast status line": withStatus("ICY 200 OK"),
  "a header without a colon": withHeader("no colon"),
  "an indented first header": withHeader(" X: y"),
  "no end to its headers": `${STATUS}X: y\r\n`,
  "two lengths that differ": withHeader("Content-Length: 3"),
  "a list as its length": reply("Content-Length: 2, 2"),
  "a signed length": reply("Content-Length: +2"),
  "a negative length": reply("Content-Length: -1"),
  "a length beyond 64 bits": reply("Content-Length: 18446744073709551618"),
  "0x before a chunk size": chunked("0x2\r\nok\r\n0\r\n\r\n"),
  "a space before a chunk size": chunked(" 2\r\nok\r\n0\r\n\r\n"),
  "a chunk size beyond 64 bits": chunked("10000000000000002\r\nok\r\n0\r\n\r\n"),
  "a chunk that is a byte short": chunked("3\r\nok\r\n0\r\n\r\n"),
  "a chunk that is too long": chunked("1\r\nok\r\n0\r\n\r\n"),
  "an empty line between chunks": chunked(`2\r\nok\r\n\r\n${CHUNKS}`),
  "no last chunk": chunked("2\r\nok\r\n"),
  "no line after the last chunk": chunked("2\r\nok\r\n0\r\n"),
  "gzip with a wrong checksum": encoded("gzip", `${GZIP.slice(0, -8)}\0\0\0\0${GZIP.slice(-4)}`),
  "text after its gzip": encoded("gzip", `${GZIP}<!-- cached -->`),
}).map(([name, bytes]) => [name, bytes, "fails"]);

const READ_BEFORE = "earlier releases read it, and its meaning is plain";

/** Where we differ from Go on purpose. */
export const replyExceptions: [...Row, go: string, reason: string][] = [
  [
    "status 000",
    withStatus("HTTP/1.1 000 None"),
    "fails",
    "0 2",
    "status 0 marks a failed call in the log",
  ],
  [
    "600 KiB of headers",
    withHeader(`X: ${"a".repeat(600 * 1024)}`),
    "fails",
    "200 2",
    "Go's 10 MiB for each call in flight is too much memory",
  ],
  [
    "a reserved gzip flag",
    encoded("gzip", `${GZIP.slice(0, 3)}\x80${GZIP.slice(4)}`),
    "fails",
    "200 100",
    "zlib refuses it, as RFC 1952 requires",
  ],
  ["an empty line first", `\r\n${STATUS}${SIZED}`, "200 2", "fails", READ_BEFORE],
  [
    "six interim replies",
    "HTTP/1.1 102 Wait\r\n\r\n".repeat(6) + STATUS + SIZED,
    "200 2",
    "fails",
    READ_BEFORE,
  ],
  [
    "the transfer coding identity",
    reply("Transfer-Encoding: identity"),
    "200 2",
    "fails",
    READ_BEFORE,
  ],
  [
    "chunked named twice",
    reply("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", CHUNKS),
    "200 2",
    "fails",
    READ_BEFORE,
  ],
  [
    "zeros after its gzip",
    encoded("gzip", GZIP + "\0".repeat(16)),
    "200 100",
    "fails",
    READ_BEFORE,
  ],
  [
    "a length announced as a trailer",
    reply("Trailer: Content-Length\r\nTransfer-Encoding: chunked", CHUNKS),
    "200 2",
    "fails",
    "trailers are not used",
  ],
  [
    "a bare LF as the last line of chunks",
    chunked("2\r\nok\r\n0\n\n"),
    "200 2",
    "fails",
    "trailers end as headers do",
  ],
];

export const oddReplies = [
  ...soundReplies,
  ...doubtfulReplies,
  ...brokenReplies,
  ...replyExceptions,
];
