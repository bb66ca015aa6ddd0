import { create, createFileRegistry, getExtension, setExtension } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import {
  DescriptorProtoSchema,
  FieldDescriptorProtoSchema,
  FileDescriptorProtoSchema,
} from "@bufbuild/protobuf/wkt";
import { expect, test } from "vitest";
import { withinTimeLimit } from "../../../src/gateway/backends/schema/effort.js";
import { link } from "../../../src/gateway/backends/schema/link.js";
import { http } from "../../../src/gen/google/api/annotations_pb.js";
import { HttpRuleSchema } from "../../../src/gen/google/api/http_pb.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { freePort } from "../../support/process.js";
import { openGateways } from "./gateways.js";
import { lab, labApi, labFiles, labSetFile, scratchFile } from "./lab.js";
import { replyInGrpc, startRawServer } from "./raw-server.js";

const gateways = openGateways();
const file = (init) => create(FileDescriptorProtoSchema, init);
const message = (init) => create(DescriptorProtoSchema, init);
const nest = (depth) => message({ name: "N", nestedType: depth > 0 ? [nest(depth - 1)] : [] });

/** A service like the lab's, with its first method only, at `path`. */
function variant(name: string, path: string, kind = "GET", packageName = "lab.v1") {
  const files = labFiles();
  const [service] = files[0].service;
  service.name = name;
  service.method.length = 1;
  const pattern = { case: "custom", value: { kind, path } };
  setExtension(service.method[0].options, http, create(HttpRuleSchema, { pattern }));
  if (packageName !== "lab.v1") {
    files.unshift(file({ name: "own.proto", package: packageName, service: [service] }));
    files[0].dependency = ["lab.proto"];
    files[1].service = [];
  }
  return files;
}

const fields = (count) =>
  Array.from({ length: count }, (_, n) =>
    create(FieldDescriptorProtoSchema, { name: `f${n}`, number: 10 + n, type: 9, label: 1 }),
  );

/** The lab's service, with a GET for a write, which a reader's scope would open. */
function withRouteFor(name: string) {
  const files = labFiles();
  const { options } = files[0].service[0].method.find((method) => method.name === name);
  const rule = getExtension(options, http);
  rule.additionalBindings.push(
    create(HttpRuleSchema, { pattern: { case: "get", value: "/v1/other" } }),
  );
  setExtension(options, http, rule);
  return files;
}

function withBindings(files, bindings) {
  const { options } = files[0].service[0].method[0];
  const rule = getExtension(options, http);
  for (const [kind, path] of bindings)
    rule.additionalBindings.push(
      create(HttpRuleSchema, { pattern: { case: "custom", value: { kind, path } } }),
    );
  setExtension(options, http, rule);
  return files;
}

function withoutMethods() {
  const files = labFiles();
  files[0].service[0].method = [];
  return files;
}

/** Runs what the files declare, and hands them out after `spoil`. */
function startVariant(files, spoil = (_files) => {}, options = {}) {
  const registry = createFileRegistry(files[0], (name) =>
    lab.file.dependencies.concat(lab.file).find((one) => one.proto.name === name),
  );
  const service = registry.getFile(files[0].name).services[0];
  spoil(files);
  return startGrpcServer(service, { get: () => ({ text: "other" }) }, { files, ...options });
}

test("a huge, cyclic or broken schema, or one with a taken name, is refused and logged, and harms no other", async () => {
  const spoiled = (spoil) => startVariant(variant("Other", "/v1/other"), spoil);
  const cases = [
    [
      spoiled(([own]) => own.messageType.push(message({ name: "A".repeat(5e6) }))),
      /over \d+ bytes/,
    ],
    [spoiled(([own]) => own.messageType.push(nest(40))), /levels of nested/],
    [
      spoiled(([own]) => own.service[0].method.push(...Array(1000).fill(own.service[0].method[0]))),
      /over 1000 methods/,
    ],
    [
      spoiled(([own]) =>
        own.dependency.push(...Array.from({ length: 600 }, (_, n) => `${n}.proto`)),
      ),
      /over 500 files/,
    ],
    [
      spoiled((files) => {
        files[0].dependency.push("loop.proto");
        files.push(file({ name: "loop.proto", dependency: ["lab.proto"] }));
      }),
      /cycle: lab.proto -> loop.proto -> lab.proto/,
    ],
    [spoiled(([own]) => own.messageType.pop()), /lab.v1.Word/],
    [spoiled(([own]) => own.messageType.push(message({ name: "A".repeat(600) }))), /full name/],
    [spoiled(([own]) => own.messageType[0].field.push(...fields(2000))), /fields in one message/],
    [
      spoiled(([own]) => {
        const [get] = own.service[0].method;
        own.messageType[0].field.push(...fields(1000));
        for (let n = 0; n < 200; n++) own.service[0].method.push({ ...get, name: `Get${n}` });
      }),
      /uses of fields/,
    ],
    [startVariant(variant("LabService", "/v1/other")), /another service of that name/],
    [startVariant(withRouteFor("Say")), /another service of that name/],
    [startVariant(withoutMethods()), /another service of that name/],
    [startVariant(variant("UserService", "/v1/other", "GET", "user.v1")), /at USER_SERVICE_URL/],
  ];
  const bad = await Promise.all(cases.map(([starting]) => starting));
  const good = await startGrpcServer(lab, labApi);
  // A set is read before any reflection counts, so the good back end is first however slow it is.
  const gateway = await gateways.start({
    USER_SERVICE_URL: `http://127.0.0.1:${await freePort()}`,
    BACKEND_URLS: [`${labSetFile()}=${good.url}`, ...bad.map(({ url }) => url)].join(),
  });

  const causeAt = (url) =>
    gateway.linesOf("back end refused").find((one) => one.url === url)?.cause;
  for (const [index, [, cause]] of cases.entries())
    await expect.poll(() => causeAt(bad[index].url)).toMatch(cause);
  expect(gateway.linesOf("back end served")).toHaveLength(1);
  expect((await gateway.send("/v1/words/a")).json.text).toBe("a");
  expect((await gateway.send("/v1/other")).status).toBe(404);
  expect((await ask(gateway.url, "/openapi.json")).json.paths).toHaveProperty(["/v1/words"]);
  expect(bad.flatMap(({ calls }) => calls)).toEqual([]);
});

test("a schema's reading that would never end is stopped", () => {
  const spin = () => {
    for (;;);
  };
  expect(() => withinTimeLimit(spin, 20)).toThrow("it takes over 20 ms to read");
});

test("a binding that cannot be served or collides is skipped, and the rest of its back end works", async () => {
  const cases = [
    ["GET", "/v1/{missing}/x", /cannot be served as REST/],
    ["GET", "/v1/other", /Other\/Get collides with lab.v1.Other\/Get/],
    ["GET", "/v1/words/{text}", /Other\/Get collides with lab.v1.LabService\/Get/],
    ["GET", "/v1/words/special", /collides with lab.v1.LabService\/Get/],
    ["GET", "/v1/words/{text}:export", /collides with lab.v1.LabService\/Get/],
    ["HEAD", "/v1/words/{text}", /collides with lab.v1.LabService\/Get/],
    ["*", "/v1/{text=**}", /collides with lab.v1.LabService/],
    ["GET", "/api/v1/users/usr_1", /collides with user.v1.UserService\/GetUser/],
    ["HEAD", "/readyz", /collides with twotier itself/],
    ["GET", "/docs/{text}", /collides with twotier itself/],
    ["POST", "/lab.v1.LabService/Get", /collides with twotier itself/],
  ];
  const bindings = cases.map(([kind, path]) => [kind, path]);
  const [good, partial] = await Promise.all([
    startGrpcServer(lab, labApi),
    startVariant(withBindings(variant("Other", "/v1/other"), bindings)),
  ]);
  const gateway = await gateways.start({
    USER_SERVICE_URL: `http://127.0.0.1:${await freePort()}`,
    BACKEND_URLS: `${labSetFile()}=${good.url},${partial.url}`,
  });
  await gateway.untilServed("lab.v1.Other");

  expect(gateway.linesOf("route skipped")).toMatchObject(
    cases.map(([, , cause]) => ({
      level: "warn",
      url: partial.url,
      cause: expect.stringMatching(cause),
    })),
  );
  expect(await gateway.metric("twotier_skipped_routes", "lab.v1.Other")).toBe(cases.length);
  expect(await gateway.metric("twotier_skipped_routes", lab.typeName)).toBe(0);
  for (const text of ["special", "a:export"])
    expect((await gateway.send(`/v1/words/${text}`)).json.text).toBe(text);
  expect(partial.calls).toEqual([]);
  expect((await gateway.send("/v1/other")).json.text).toBe("other");
  const rpc = await gateway.send("/lab.v1.Other/Get", {}, { "content-type": "application/json" });
  expect(rpc.json.text).toBe("other");
  const { paths } = (await ask(gateway.url, "/openapi.json")).json;
  expect(Object.keys(paths).filter((path) => /other|special|export/.test(path))).toEqual([
    "/v1/other",
  ]);
});

test("a changed schema takes no route from another back end, and gets it once that gives it up", async () => {
  const [port, goodPort] = [await freePort(), await freePort()];
  const [good, other] = await Promise.all([
    startGrpcServer(lab, labApi, { port: goodPort }),
    startVariant(variant("Other", "/v1/other"), undefined, { port }),
  ]);
  const gateway = await gateways.start({ BACKEND_URLS: `${other.url},${good.url}` });
  await Promise.all([gateway.untilServed(lab.typeName), gateway.untilServed("lab.v1.Other")]);

  await other.kill();
  await startVariant(variant("Other", "/v1/words/special"), undefined, { port });
  await gateway.untilServed("lab.v1.Other", 2);
  expect((await gateway.send("/v1/words/special")).json.text).toBe("special");

  await good.kill();
  await startVariant(variant("LabService", "/v2/words"), undefined, { port: goodPort });
  await gateway.untilServed(lab.typeName, 2);
  expect((await gateway.send("/v1/words/special")).json.text).toBe("other");
  expect(gateway.linesOf("route skipped")).toHaveLength(1);
  expect(await gateway.metric("twotier_skipped_routes", "lab.v1.Other")).toBe(0);
});

test("a back end that comes back with a refused schema keeps its earlier routes", async () => {
  const port = await freePort();
  const other = await startVariant(variant("Other", "/v1/other"), undefined, { port });
  const gateway = await gateways.start({ BACKEND_URLS: other.url });
  await gateway.untilServed("lab.v1.Other");

  await other.kill();
  await startVariant(variant("Other", "/v2/other"), ([own]) => own.messageType.pop(), { port });
  await expect.poll(() => gateway.linesOf("back end refused")).toHaveLength(1);
  await expect.poll(async () => (await gateway.send("/v1/other")).json.text).toBe("other");
});

// Each ends in a field that is cut off. A decoder that read all of it would report that instead.
test.for([
  ["empty messages", [0x22, 0], /over 50000 messages, fields and enum values/],
  ["empty services", [0x32, 0], /over 400000 options, comments and other parts/],
  ["unknown fields", [0xf8, 0x7f, 0], /over 400000 options, comments and other parts/],
  ["fields of the wrong wire type", [0x20, 0], /does not decode: message_type is malformed/],
])("a descriptor of a million %s is refused before it is decoded", ([, item, cause]) => {
  const bytes = Buffer.alloc(item.length * 1_000_000, Buffer.from(item));
  const cutOff = Buffer.of(0x0a, 0x7f);
  const files = [Buffer.concat([bytes, cutOff])];
  expect(() => link({ files, serviceNames: undefined })).toThrow(cause);
});

test("a set of a million empty files, and such an answer from reflection, are refused", async () => {
  const items = Buffer.alloc(2_000_000, Buffer.of(0x0a, 0));
  const answer = new BinaryWriter().tag(4, WireType.LengthDelimited).bytes(items).finish();
  const url = await startRawServer((stream) => replyInGrpc(stream, answer));
  const entries = [`${scratchFile("set.binpb", items)}=${url}`, url];
  const gateway = await gateways.start({ BACKEND_URLS: entries.join() });
  await expect
    .poll(() => gateway.linesOf("back end refused").map(({ cause }) => cause))
    .toEqual(["it has over 500 files", "it has over 400000 options, comments and other parts"]);
});

test("URLs with versions of one service are its replicas, each for the methods that it has", async () => {
  const files = labFiles();
  files[0].service[0].method.length = 1;
  const [older, newer] = await Promise.all([
    startGrpcServer(lab, { get: labApi.get }, { files }),
    startGrpcServer(lab, labApi),
  ]);
  const gateway = await gateways.start({ BACKEND_URLS: `${older.url},${newer.url}` });
  await gateway.untilServed(lab.typeName, 2);
  for (let n = 0; n < 4; n++) expect((await gateway.send("/v1/words", {})).status).toBe(200);
  await expect
    .poll(async () => (await gateway.send("/v1/words/a")).status === 200 && older.calls.length > 0)
    .toBe(true);
  expect(older.calls.map(({ url }) => url)).not.toContain("/lab.v1.LabService/Say");
});
