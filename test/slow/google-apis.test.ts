import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fromBinary, getExtension } from "@bufbuild/protobuf";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Validator } from "@seriousme/openapi-schema-validator";
import { expect, onTestFinished, test, vi } from "vitest";
import { http } from "../../src/gen/google/api/annotations_pb.js";
import { replyInGrpc, startRawServer } from "../gateway/backends/raw-server.js";
import { CHECKOUT, run } from "../support/commands.js";
import { createTestDatabase } from "../support/database.js";
import { ask } from "../support/http.js";
import { scratchFolder } from "../support/process.js";
import { createKey, startApp, untilHealthy } from "../support/services.js";

// Whether the largest package is read within the gateway's 5 s depends on how busy the machine is.
vi.mock("../../src/gateway/backends/schema/effort.js", async (importOriginal) => ({
  ...(await importOriginal()),
  withinTimeLimit: (work) => work(),
}));

// In a FileDescriptorProto: name, package, dependency and service.
const OUTLINE_FIELDS = [1, 2, 3, 6];

/** The fields of an encoded message that have these numbers, each with its tag. */
function recordsIn(bytes: Uint8Array, numbers: number[]) {
  const records: Uint8Array[] = [];
  for (const reader = new BinaryReader(bytes); reader.pos < reader.len; ) {
    const start = reader.pos;
    const [number, wireType] = reader.tag();
    reader.skip(wireType, number);
    if (numbers.includes(number)) records.push(bytes.subarray(start, reader.pos));
  }
  return records;
}

/** Compiles everything once, with comments. Decoding all of it would take a gigabyte. */
async function compileAll(path: string) {
  // That folder holds protoc's own test files, which do not compile. buf has the well-known types.
  const config = JSON.stringify({ version: "v1", build: { excludes: ["google/protobuf"] } });
  const args = ["build", "node_modules/google-proto-files", "--config", config, "-o", path];
  await run(join(CHECKOUT, "node_modules/.bin/buf"), args);
  return recordsIn(readFileSync(path), [1]).map((record) => {
    const reader = new BinaryReader(record);
    reader.tag();
    const outline = Buffer.concat(recordsIn(reader.bytes(), OUTLINE_FIELDS));
    return { record, ...fromBinary(FileDescriptorProtoSchema, outline) };
  });
}

/** Each binding of a file's services, with a path that matches its template. */
function bindingsIn(file) {
  return file.service.flatMap((service) =>
    service.method.flatMap(({ name, options }) => {
      const rule = options && getExtension(options, http);
      if (rule?.pattern.case === undefined) return [];
      return [rule, ...rule.additionalBindings].map(({ body, pattern: { case: kind, value } }) => ({
        isWholeBody: body === "*",
        rpc: `${file.package}.${service.name}/${name}`,
        method: (value.kind ?? kind).toUpperCase(),
        path: (value.path ?? value)
          .replace(/\{[\w.]+(?:=([^}]*))?\}/g, (_all, pattern = "*") => pattern)
          .replace("**", "1/1/1")
          .replaceAll("*", "1"),
      }));
    }),
  );
}

test("every package of google-proto-files within the size limits is served whole", async () => {
  const scratch = scratchFolder();
  onTestFinished(() => rmSync(scratch, { recursive: true }));
  const files = await compileAll(join(scratch, "all.binpb"));
  const byName = new Map(files.map((file) => [file.name, file]));
  const packages = new Set(files.filter((one) => bindingsIn(one).length).map((one) => one.package));

  const database = await createTestDatabase();
  onTestFinished(() => database.drop());
  const authorization = `Bearer ${await createKey(database.url)}`;
  let reached: string;
  const url = await startRawServer((stream, headers) => {
    reached = headers[":path"].slice(1);
    stream.on("end", () => replyInGrpc(stream, new Uint8Array()));
  });
  const validator = new Validator();
  const found = { served: 0, routes: 0, refused: {}, skipped: [], faults: [] };

  async function check(name: string, own: typeof files, gateway) {
    const linesOf = (message: string) => gateway.logs.filter(({ msg }) => msg === message);
    const [refusal] = linesOf("back end refused");
    if (refusal) return Object.assign(found.refused, { [name]: refusal.cause });
    const [{ services, routes }] = linesOf("back end served");
    const declared = own.flatMap(({ service }) => service.map((one) => `${name}.${one.name}`));
    expect.soft(services.toSorted()).toEqual(declared.toSorted());
    found.served += 1;
    found.routes += routes;

    const causes = linesOf("route skipped").map(({ cause }) => cause);
    found.skipped.push(...causes);
    const bindings = own.flatMap(bindingsIn);
    expect.soft(routes + causes.length, name).toBe(bindings.length);

    const document = await validator.validate((await ask(gateway.url, "/openapi.json")).json);
    if (!document.valid)
      found.faults.push(`${name}: ${JSON.stringify(document.errors).slice(0, 500)}`);

    await untilHealthy(gateway);
    for (const { rpc, method, path, isWholeBody } of bindings) {
      if (causes.some((cause) => cause.startsWith(`${rpc} `))) continue;
      const send = (target: string, body?: object) =>
        ask(gateway.url, target, { method, body, headers: { authorization } });
      let reply = await send(path);
      // The gateway rejects a PATCH that changes nothing, unless it asks for an empty mask.
      if (method === "PATCH" && reply.text.includes("has no field to change"))
        reply = await (isWholeBody
          ? send(path, { update_mask: "" })
          : send(`${path}?update_mask=`));
      const { status, text } = reply;
      if (status !== 200 || reached !== rpc)
        found.faults.push(`${method} ${path} for ${rpc}: ${status} from ${reached}: ${text}`);
    }
  }

  for (const name of packages) {
    const own = files.filter((file) => file.package === name);
    const needed = new Set(own);
    for (const file of needed)
      for (const imported of file.dependency) needed.add(byName.get(imported));
    const path = join(scratch, "one.binpb");
    writeFileSync(path, Buffer.concat([...needed].map(({ record }) => record)));
    const gateway = await startApp([], {
      DATABASE_URL: database.url,
      RATE_LIMIT_PER_MINUTE: "0",
      BACKEND_URLS: `${path}=${url}`,
    });
    await check(name, own, gateway).finally(gateway.stop);
  }

  // docs/reference/backends.md gives these figures.
  const tooLarge = [14, 15, 16].map((n) => [
    `google.ads.googleads.v${n}.services`,
    "it has over 500 files",
  ]);
  const sharedPath = expect.stringMatching(/^(google.cloud.bigquery.storage).* collides with \1/);
  expect({ ...found, skipped: found.skipped.toSorted() }).toEqual({
    served: 363,
    routes: 9118,
    refused: Object.fromEntries(tooLarge),
    skipped: [
      expect.stringMatching(/^ccc.hosted.* a GET has no body$/),
      ...Array(11).fill(sharedPath),
    ],
    faults: [],
  });
}, 1_200_000);
