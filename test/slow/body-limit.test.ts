import { once } from "node:events";
import http from "node:http";
import { gzipSync } from "node:zlib";
import { createClient } from "@connectrpc/connect";
import {
  compressionGzip,
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { describe, expect, test } from "vitest";
import { runLab } from "../kit/rest/lab.js";
import { compileProto } from "../support/protos.js";
import { eventually } from "../support/wait.js";

const service = compileProto(`
  message Load { string text = 1; repeated Load parts = 2; map<string, Load> named = 3; bool wait = 4;
    google.protobuf.FieldMask mask = 5; }
  message Size { int32 length = 1; }
  service LabService {
    rpc Weigh(Load) returns (Size) { option (google.api.http) = { post: "/weigh" body: "*" }; }
    rpc Hasty(stream Load) returns (Size) { option (google.api.http) = { post: "/hasty" body: "*" }; }
    rpc Bodiless(Load) returns (Size) { option (google.api.http) = { post: "/bodiless" }; }
    rpc WeighAll(stream Load) returns (Size);
  }`).getService("lab.v1.LabService");

const MIB = 2 ** 20;
const waiting: (() => void)[] = [];
const lateReads: Promise<unknown>[] = [];
const lab = runLab(
  service,
  () => ({
    async weigh({ text, wait }) {
      if (wait) await new Promise<void>((resolve) => waiting.push(resolve));
      return { length: text.length };
    },
    bodiless: async () => ({}),
    async hasty(loads) {
      lateReads.push(
        loads[Symbol.asyncIterator]()
          .next()
          .catch(() => {}),
      );
      return {};
    },
    async weighAll(loads) {
      let length = 0;
      for await (const { text } of loads) length += text.length;
      return { length };
    },
  }),
  { MAX_BODY_BYTES: `${12 * MIB}` },
);

const load = (mib: number) => ({ text: "a".repeat(mib * MIB) });
const zipped = (body: object) => ({
  body: gzipSync(JSON.stringify(body)),
  headers: { "content-encoding": "gzip" },
});
const transports = {
  grpc: createGrpcTransport,
  connect: createConnectTransport,
  web: createGrpcWebTransport,
};
const clientOf = (port: string, protocol: string, sendCompression?) =>
  createClient(
    service,
    transports[protocol]({ baseUrl: lab.urls[port], httpVersion: "2", sendCompression }),
  );

describe.each(["service", "gateway"])("at the %s", (port) => {
  test("REST takes a body up to MAX_BODY_BYTES, also after decompression", async () => {
    for (const send of [(body) => ({ body }), zipped]) {
      expect((await lab.send(port, "/weigh", send(load(2)))).json).toEqual({ length: 2 * MIB });
      expect(await lab.send(port, "/weigh", send(load(12)))).toMatchObject({
        status: 413,
        json: { message: "the request body is over 12 MiB" },
      });
    }
  });

  test.each(Object.keys(transports))("%s takes a message up to it too", async (protocol) => {
    for (const compression of [undefined, compressionGzip]) {
      const client = clientOf(port, protocol, compression);
      expect((await client.weigh(load(2))).length).toBe(2 * MIB);
    }
    await expect(clientOf(port, protocol, compressionGzip).weigh(load(12))).rejects.toThrow(
      /resource_exhausted/,
    );
  });
});

test("the limit is on each message of a stream", async () => {
  const loads = async function* () {
    yield* [load(7), load(0), load(7)];
  };
  expect((await clientOf("service", "grpc").weighAll(loads())).length).toBe(14 * MIB);
});

test("a large body of tiny values is rejected before it is decoded", async () => {
  const json = `{"parts":[${"{},".repeat(600_000)}{}]}`;
  // A map entry whose value has 600,000 empty parts.
  const binary = Buffer.concat([
    Buffer.from("1a849f4912809f49", "hex"),
    Buffer.alloc(1_200_000, "\x12\x00"),
  ]);
  for (const [path, body, type] of [
    ["/weigh", json, "application/json"],
    ["/lab.v1.LabService/Weigh", json, "application/json"],
    ["/lab.v1.LabService/Weigh", binary, "application/proto"],
  ]) {
    const reply = await lab.send("service", path, { body, headers: { "content-type": type } });
    expect(reply.json.message).toMatch(/over 500000 values/);
  }
  const commas = await lab.send("service", "/weigh", { body: { text: '\\",'.repeat(600_000) } });
  expect(commas.json).toEqual({ length: 1_800_000 });
});

test("one large text cannot stand in for millions of values", async () => {
  const words = "a,".repeat(MIB);
  for (const [path, body, field] of [
    ["/weigh", { mask: `${words}a` }, "mask"],
    ["/bodiless", words, "body"],
  ]) {
    const { status, json } = await lab.send("service", path, { body });
    expect([status, json.details]).toEqual([
      400,
      [{ field, message: expect.stringContaining("over 1 MiB") }],
    ]);
  }
});

test("a message that arrives after its reply keeps no memory", async () => {
  for (let count = 0; count < 4; count++) {
    const request = http
      .request(`${lab.urls.service}/hasty`, { method: "POST" })
      .on("error", () => {});
    request.flushHeaders();
    await once(request, "response");
    request.end(JSON.stringify(load(9)));
    await lateReads[count];
  }
  expect((await lab.send("service", "/weigh", zipped(load(11)))).status).toBe(200);
});

test("large bodies share 32 MiB, while small ones are still served", async () => {
  const send = (body: object) => lab.send("service", "/weigh", zipped(body));
  const held = [1, 2].map(() => send({ ...load(11), wait: true }));
  const leaving = http
    .request(`${lab.urls.service}/weigh`, { method: "POST" })
    .on("error", () => {});
  leaving.end(JSON.stringify({ ...load(11), wait: true }));
  await eventually(() => waiting.length === 3);

  expect(await send(load(4))).toMatchObject({ status: 429, headers: { "retry-after": "1" } });
  for (const compression of [undefined, compressionGzip])
    await expect(clientOf("service", "grpc", compression).weigh(load(4))).rejects.toThrow(
      /too many large bodies/,
    );
  expect((await send(load(0.9))).status).toBe(200);

  leaving.destroy();
  await eventually(async () => (await send(load(11))).status === 200);
  for (const resume of waiting) resume();
  expect((await Promise.all(held)).map(({ status }) => status)).toEqual([200, 200]);
});
