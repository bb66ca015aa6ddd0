import { once } from "node:events";
import http from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { runLab } from "../kit/rest/lab.js";
import { rawSocket } from "../support/http.js";
import { compileProto } from "../support/protos.js";

const service = compileProto(`
  message Load { string text = 1; }
  message Size { int32 length = 1; }
  service LabService {
    rpc Weigh(Load) returns (Size) { option (google.api.http) = { post: "/one" body: "*" }; }
    rpc WeighAll(stream Load) returns (Size) { option (google.api.http) = { post: "/all" body: "*" }; }
  }`).getService("lab.v1.LabService");

const MIB = 2 ** 20;
const lab = runLab(
  service,
  () => ({
    weigh: async ({ text }) => ({ length: text.length }),
    async weighAll(loads) {
      let length = 0;
      for await (const { text } of loads) length += text.length;
      return { length };
    },
  }),
  { MAX_BODY_BYTES: `${8 * MIB}` },
);

/** Sends a body to the gateway with a pause in it that is longer than a small body may take. */
async function sendSlowly(path: string, first: string, last: string) {
  const request = http.request(`${lab.urls.gateway}${path}`, { method: "POST", headers: lab.auth });
  const answered = once(request, "response");
  request.on("error", () => {}).write(first);
  await sleep(8000);
  request.end(last);
  const [response] = await answered;
  return JSON.parse(`${Buffer.concat(await response.toArray())}`);
}

test.concurrent("a stream of requests has no time limit over HTTP/1.1", async () => {
  expect(await sendSlowly("/all", '{"text":"a"}\n', '{"text":"b"}')).toEqual({ length: 2 });
});

test.concurrent("a large body gets more time than a small one", async () => {
  const start = `{"text":"${"a".repeat(5 * MIB)}`;
  expect(await sendSlowly("/one", start, '"}')).toEqual({ length: 5 * MIB });
});

test.concurrent("a body that goes on after its reply loses its connection", async () => {
  const { socket, closed } = await rawSocket(lab.urls.gateway);
  socket.write("POST /all HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n");
  const drip = setInterval(() => socket.write("1\r\n \r\n"), 200);
  expect(await closed.finally(() => clearInterval(drip))).toMatch(/^HTTP\/1.1 401/);
});
