import { once } from "node:events";
import http2 from "node:http2";
import { expect, onTestFinished, test } from "vitest";
import { ask } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { eventually } from "../../support/wait.js";
import { runLab } from "../rest/lab.js";

const REPLY_BYTES = 1_000_000;
const service = compileProto(`
  message Blob { bytes data = 1; }
  service LabService { rpc Fetch(google.protobuf.Empty) returns (Blob); }
`).getService("lab.v1.LabService");

const contexts = [];
const lab = runLab(service, () => ({
  async fetch(_request, context) {
    contexts.push(context);
    return { data: new Uint8Array(REPLY_BYTES) };
  },
}));

/** Starts a call and reads nothing, so flow control holds the reply back. */
async function callWithoutReading(headers = {}) {
  const session = http2.connect(lab.urls.service);
  onTestFinished(() => session.destroy());
  const stream = session.request({
    ":method": "POST",
    ":path": "/lab.v1.LabService/Fetch",
    "content-type": "application/grpc",
    ...headers,
  });
  stream.end(Buffer.alloc(5));
  await once(stream, "response");
  return stream;
}

test("a deadline that passes while a reply is being sent leaves it whole, with one status", async () => {
  const stream = await callWithoutReading({ "grpc-timeout": "1S" });
  await once(contexts.at(-1).signal, "abort");
  const [chunks, [trailers]] = await Promise.all([stream.toArray(), once(stream, "trailers")]);
  expect(Buffer.concat(chunks).length).toBeGreaterThan(REPLY_BYTES);
  expect(trailers["grpc-status"]).toBe("0");
});

test("a call with an Expect header is served too", async () => {
  const stream = await callWithoutReading({ expect: "100-continue" });
  const [, [trailers]] = await Promise.all([stream.toArray(), once(stream, "trailers")]);
  expect(trailers["grpc-status"]).toBe("0");
});

test("each call is logged with its status, and counted in every bucket above its time", async () => {
  await (await callWithoutReading({ "x-request-id": "counted" })).toArray();
  const line = await eventually(
    () => lab.logs.find((one) => one.request_id === "counted") ?? false,
  );
  expect(line).toMatchObject({ method: "POST", route: "/lab.v1.LabService/Fetch", status: 200 });

  const { text } = await ask(lab.urls.service, "/metrics");
  const calls = lab.logs.filter(({ route }) => route === line.route);
  const buckets = [...text.matchAll(/_bucket\{le="(.*?)",route="\/lab.*\} (\d+)/g)];
  expect(buckets).toHaveLength(14);
  // The log line is written just after the metric, so its duration is never the shorter one.
  for (const [, bound, count] of buckets) {
    const limitMs = bound === "+Inf" ? Infinity : bound * 1000;
    const within = calls.filter(({ duration_ms }) => duration_ms + 0.01 < limitMs);
    expect(Number(count)).toBeGreaterThanOrEqual(within.length);
    expect(Number(count)).toBeLessThanOrEqual(calls.length);
  }
  // The first test's call took a second, and cannot be in the bucket of half a second.
  expect(Number(buckets.find(([, bound]) => bound === "0.5")[2])).toBeLessThan(calls.length);
});
