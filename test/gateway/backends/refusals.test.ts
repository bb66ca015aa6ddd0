import { create, createFileRegistry, getExtension, setExtension } from "@bufbuild/protobuf";
import {
  DescriptorProtoSchema,
  FieldDescriptorProtoSchema,
  FileDescriptorProtoSchema,
} from "@bufbuild/protobuf/wkt";
import { expect, test } from "vitest";
import { withinTimeLimit } from "../../../src/gateway/backends/schema/effort.js";
import { http } from "../../../src/gen/google/api/annotations_pb.js";
import { HttpRuleSchema } from "../../../src/gen/google/api/http_pb.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { freePort } from "../../support/process.js";
import { openGateways } from "./gateways.js";
import { lab, labApi, labFiles, labSetFile } from "./lab.js";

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

test("a huge, cyclic, broken or colliding schema is refused and logged, and harms no other", async () => {
  const spoiled = (spoil) => startVariant(variant("Other", "/v1/other"), spoil);
  const at = (path, kind?) => startVariant(variant("Other", path, kind));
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
    [at("/v1/{missing}/x"), /cannot be served as REST/],
    [at("/v1/words/{text}"), /Other\/Get collides with lab.v1.LabService\/Get/],
    [at("/v1/words/special"), /collides with lab.v1.LabService\/Get/],
    [at("/v1/words/{text}:export"), /collides with lab.v1.LabService\/Get/],
    [at("/v1/words/{text}", "HEAD"), /collides with lab.v1.LabService\/Get/],
    [at("/v1/{text=**}", "*"), /collides with lab.v1.LabService/],
    [at("/api/v1/users/usr_1"), /collides with user.v1.UserService\/GetUser/],
    [at("/readyz", "HEAD"), /collides with twotier itself/],
    [at("/docs/{text}"), /collides with twotier itself/],
    [at("/lab.v1.LabService/Get", "POST"), /collides with twotier itself/],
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
  for (const text of ["special", "a:export"])
    expect((await gateway.send(`/v1/words/${text}`)).json.text).toBe(text);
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

test("a back end that comes back with a colliding schema keeps its earlier routes", async () => {
  const port = await freePort();
  const [good, other] = await Promise.all([
    startGrpcServer(lab, labApi),
    startVariant(variant("Other", "/v1/words:other"), undefined, { port }),
  ]);
  const gateway = await gateways.start({ BACKEND_URLS: `${other.url},${good.url}` });
  await Promise.all([gateway.untilServed(lab.typeName), gateway.untilServed("lab.v1.Other")]);

  await other.kill();
  await startVariant(variant("Other", "/v1/words/special"), undefined, { port });
  await expect.poll(() => gateway.linesOf("back end refused")).toHaveLength(1);
  expect((await gateway.send("/v1/words/special")).json.text).toBe("special");
  await expect.poll(async () => (await gateway.send("/v1/words:other")).json.text).toBe("other");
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
