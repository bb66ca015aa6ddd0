import { randomBytes } from "node:crypto";
import http2 from "node:http2";
import net from "node:net";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  data,
  frame,
  goaway,
  headers,
  oddHttp2Replies,
  rawHttp2Target,
  sequence,
} from "../services/caller/outbound/raw-http2.js";
import { asClient, onRequests } from "../services/caller/outbound/scripted-target.js";
import {
  failureOf,
  flood,
  listen,
  makeCertificate,
  testFetcher,
} from "../services/caller/outbound/targets.js";
import { memoryGrowthDuring } from "../support/memory.js";
import { SEED } from "./cluster.js";
import { damaged } from "./damaged.js";
import { variedReplies } from "./reply-variations.js";

// No fuzzed reply has this status or length, so a later call that is given other bytes shows it.
const CLEAN = "277 77";
const CLEAN_BODY = "c".repeat(77);
const LANES = 16;
const TIMEOUT_MS = 2000;

/**
 * Gives each input to a call, then makes a second call through the same pool. `start` makes a
 * target that replies to what `take` gives it, and cleanly when that is undefined. An uncaught
 * error fails the run, and a call that outlives its deadline runs into the test's timeout.
 */
async function fuzz<Input>(inputs: fc.Arbitrary<Input>, numRuns: number, start, options = {}) {
  const waiting = fc.sample(inputs, { seed: SEED, numRuns });
  const results = { answered: 0, failed: 0, clean: 0 };
  async function lane() {
    let next: Input | undefined;
    const target = await start(() => {
      const input = next;
      next = undefined;
      return input;
    });
    const call = testFetcher({ timeoutMs: TIMEOUT_MS, ...options });
    while (waiting.length > 0) {
      const input = waiting.pop();
      next = input;
      results[(await asClient(call)(target.url)) === "fails" ? "failed" : "answered"] += 1;
      // On a slow machine the deadline may pass before the target has seen the request.
      if (next !== undefined) return;
      const after = await call(target.url).then(
        ({ statusCode, bodyLength }) => `${statusCode} ${bodyLength}`,
        (error) => error.reason,
      );
      expect([CLEAN, "TARGET_TIMEOUT"], `seed ${SEED}: ${fc.stringify(input)}`).toContain(after);
      if (after === CLEAN) results.clean += 1;
    }
  }
  while (waiting.length > 0) await Promise.all(Array.from({ length: LANES }, lane));
  expect(Math.min(results.answered, results.failed)).toBeGreaterThan(numRuns / 10);
  expect(results.clean).toBeGreaterThan(numRuns * 0.9);
}

/** A target that does not close is waited for until the deadline, so few stay open. */
const closes = fc.nat(3).map((draw) => draw > 0);

test("fuzzed HTTP/1 replies end their call and spare the next", async () => {
  const clean = `HTTP/1.1 277 Clean\r\nContent-Length: 77\r\n\r\n${CLEAN_BODY}`;
  await fuzz(fc.record({ reply: variedReplies, closes }), 1500, (take) =>
    listen(
      net.createServer((socket) =>
        onRequests(socket, () => {
          if (socket.writableEnded) return;
          const { reply, closes } = take() ?? { reply: clean, closes: false };
          socket[closes ? "end" : "write"](reply, "latin1");
        }),
      ),
    ),
  );
});

test("fuzzed HTTP/2 replies end their call and spare the next", async () => {
  const certificate = await makeCertificate(["127.0.0.1"]);
  // The fuzzed frames are for stream 1, so the clean reply retires its connection.
  const clean = sequence(goaway(0, true), headers([":status=277"]), data(CLEAN_BODY));
  const tabled = fc.constantFrom(
    ...oddHttp2Replies.map(([, frames]) => frames(1)).filter((bytes) => bytes.length < 300),
  );
  const anyFrame = fc
    .tuple(
      fc.nat(10),
      fc.constantFrom(0, 1, 4, 5, 8, 32),
      fc.nat(2),
      fc.uint8Array({ maxLength: 9 }),
    )
    .map((parts) => frame(...parts));
  const bytes = fc.oneof(
    damaged(tabled),
    fc
      .array(fc.oneof(anyFrame, tabled), { minLength: 1, maxLength: 3 })
      .map((all) => Buffer.concat(all)),
  );
  const start = (take) =>
    rawHttp2Target(certificate, (socket, stream) => {
      if (socket.writableEnded) return;
      const input = take();
      if (input?.closes) socket.end(input.bytes);
      else if (input !== undefined) socket.write(input.bytes);
      else socket.write(clean(stream));
    });
  await fuzz(fc.record({ bytes, closes }), 400, start, { ca: certificate.cert });
});

test("an endless HTTP/2 body that arrives faster than it inflates leaves memory flat", async () => {
  const certificate = await makeCertificate(["127.0.0.1"]);
  const member = gzipSync(randomBytes(32_768).toString("hex"));
  const server = http2.createSecureServer(certificate, ({ stream }) => {
    stream.respond({ "content-encoding": "gzip" });
    flood(stream, member);
  });
  const target = await listen(server, { scheme: "https" });
  const call = testFetcher({ ca: certificate.cert, maxBodyBytes: 500e6, timeoutMs: 150_000 });
  const grownMib = await memoryGrowthDuring(async () => {
    expect((await failureOf(call(target.url))).reason).toBe("TARGET_BODY_TOO_LARGE");
  });
  expect(grownMib).toBeLessThan(150);
});
