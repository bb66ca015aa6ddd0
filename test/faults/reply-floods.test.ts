import { expect, test } from "vitest";
import { frame, headers, rawHttp2Target } from "../services/caller/outbound/raw-http2.js";
import {
  failureOf,
  flood,
  makeCertificate,
  rawTarget,
  testFetcher,
} from "../services/caller/outbound/targets.js";
import { memoryGrowthDuring } from "../support/memory.js";

const CHUNKED = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
const [SETTINGS, PING, UNKNOWN] = [4, 6, 99];
const certificate = await makeCertificate(["127.0.0.1"]);

const repeated = (bytes: Buffer) => Buffer.concat(Array(1000).fill(bytes));

/** The floods never end, so a call that outlives its deadline runs into the test's timeout. */
async function expectBoundedFailure(target) {
  const grownMib = await memoryGrowthDuring(async () => {
    const error = await failureOf(
      testFetcher({ ca: certificate.cert, timeoutMs: 1500 })(target.url),
    );
    expect(error.reason).toMatch(/^TARGET_/);
  });
  expect(grownMib).toBeLessThan(150);
  await expect.poll(() => target.open.size).toBe(0);
}

test.each([
  ["interim replies", "", "HTTP/1.1 103 Hints\r\n\r\n"],
  ["empty lines", "", "\r\n"],
  ["chunk extensions", CHUNKED, `1;${"x".repeat(1000)}\r\na\r\n`],
  ["trailers", `${CHUNKED}0\r\n`, "a: b\r\n"],
])("endless %s fail the call in bounded memory", async (_, start, unit) => {
  const target = await rawTarget((socket) => {
    socket.write(start);
    flood(socket, repeated(Buffer.from(unit)));
  });
  await expectBoundedFailure(target);
});

test.each([
  ["pings", () => frame(PING, 0, 0, Buffer.alloc(8))],
  ["settings", () => frame(SETTINGS, 0, 0, Buffer.alloc(0))],
  ["unknown frames", () => frame(UNKNOWN, 0, 0, Buffer.alloc(1000))],
  ["interim replies", headers([":status=103"])],
])("endless HTTP/2 %s fail the call in bounded memory", async (_, unit) => {
  const target = await rawHttp2Target(certificate, (socket, stream) =>
    flood(socket, repeated(unit(stream))),
  );
  await expectBoundedFailure(target);
});
