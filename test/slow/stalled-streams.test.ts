import { once } from "node:events";
import http from "node:http";
import { gzipSync } from "node:zlib";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { expect, test, vi } from "vitest";
import { runLab } from "../kit/rest/lab.js";
import { compileProto } from "../support/protos.js";
import { eventually } from "../support/wait.js";

const service = compileProto(`
  message Load { string text = 1; }
  service LabService {
    rpc Weigh(Load) returns (google.protobuf.Empty) { option (google.api.http) = { post: "/one" body: "*" }; }
    rpc Stall(stream Load) returns (google.protobuf.Empty) { option (google.api.http) = { post: "/all" body: "*" }; }
  }`).getService("lab.v1.LabService");

const MIB = 2 ** 20;
let stalled = 0;
const lab = runLab(
  service,
  () => ({
    weigh: async () => ({}),
    async stall(loads, { signal }) {
      for await (const _ of loads) {
        stalled += 1;
        await once(signal, "abort");
      }
      return {};
    },
  }),
  { MAX_BODY_BYTES: `${16 * MIB}` },
);

test("streams that have held a large message for 30 s give way to other large bodies", async () => {
  const load = { text: "a".repeat(15 * MIB) };
  const zipped = { body: gzipSync(JSON.stringify(load)), headers: { "content-encoding": "gzip" } };
  const send = async () => (await lab.send("service", "/one", zipped)).status;
  const client = createClient(service, createGrpcTransport({ baseUrl: lab.urls.service }));
  const stallOverRpc = () =>
    client
      .stall(
        (async function* () {
          yield load;
        })(),
        { signal: leave.signal },
      )
      .catch((error) => error.message);
  const leave = new AbortController();

  const rest = http.request(`${lab.urls.service}/all`, { method: "POST" }).on("error", () => {});
  const restReply = once(rest, "response");
  rest.write(JSON.stringify(load));
  await eventually(() => stalled === 1);
  const rpcReply = stallOverRpc();
  await eventually(() => stalled === 2);
  expect(await send()).toBe(429);

  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, "now").mockImplementation(() => now() + 31_000);
  // The first of these takes the place of the REST stream, and the second that of the RPC stream.
  void stallOverRpc();
  expect((await restReply)[0].statusCode).toBe(429);
  await eventually(() => stalled === 3);
  expect(await send()).toBe(200);
  expect(await rpcReply).toMatch(/too many large bodies/);
  clock.mockRestore();
  leave.abort();
  rest.destroy();
});
