import { createRequire } from "node:module";
import { create, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { createValidator } from "@bufbuild/protovalidate";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { withValidation } from "../../../src/kit/validation/with-validation.js";
import { runLab } from "../rest/lab.js";
import { compileWithRules } from "./protos.js";

const registry = compileWithRules(`
service LabService {
  rpc Create(CreateRequest) returns (Note) { option (google.api.http) = {post: "/notes" body: "note"}; }
  rpc Change(ChangeRequest) returns (Note) {
    option (google.api.http) = {patch: "/notes/{note.id}" body: "note"};
  }
  rpc Flat(FlatRequest) returns (Note) { option (google.api.http) = {patch: "/flat/{id}" body: "*"}; }
  rpc Save(CreateRequest) returns (Note) {
    option (google.api.http) = {
      post: "/saved" body: "note" additional_bindings {put: "/saved/{note.id}" body: "note"}
    };
  }
  rpc Batch(BatchRequest) returns (Note);
  rpc Divide(Ratio) returns (Note) { option (google.api.http) = {post: "/ratios" body: "*"}; }
  rpc Watch(Place) returns (stream Note) { option (google.api.http) = {get: "/places"}; }
  rpc Upload(stream Place) returns (Note);
  rpc Mixed(Mix) returns (Note);
  rpc Free(google.protobuf.Empty) returns (Note);
}
message Note {
  option (buf.validate.message).cel = {id: "order" message: "must end after it starts" expression: "this.start <= this.end"};
  string id = 1 [(google.api.field_behavior) = OUTPUT_ONLY, (v).cel_expression = "int(this) > 0", (v).string.pattern = "^[0-9]+$"];
  string title = 2 [(v).string = {min_len: 1 max_len: 5}];
  Place place = 3;
  repeated Place stops = 4;
  map<string, Place> named = 5 [(v).map.keys.string.max_len = 3];
  int32 start = 6;
  int32 end = 7;
  string etag = 8 [(v).string.max_len = 3];
  Note parent = 9;
}
message Place { string city = 1 [(v).required = true]; string zip = 2 [(v).string.len = 2]; }
message CreateRequest { Note note = 1 [(v).required = true]; }
message ChangeRequest {
  option (buf.validate.message).cel_expression = "!('etag' in this.update_mask.paths) || this.note.etag != ''";
  Note note = 1 [(v).required = true];
  google.protobuf.FieldMask update_mask = 2;
  int32 priority = 3 [(v).int32.lt = 10];
}
message FlatRequest {
  string id = 1 [(v).string.len = 1];
  string title = 2 [(v).required = true];
  Place place = 3 [(v).required = true];
  google.protobuf.FieldMask update_mask = 4;
  string request_id = 5 [(v).string.uuid = true];
}
message UpdateNoteRequest { Note note = 1; google.protobuf.FieldMask update_mask = 2; }
message BatchRequest { repeated UpdateNoteRequest requests = 1; }
message Ratio { int32 by = 1 [(v).cel_expression = "100 / this > 1"]; repeated string tags = 2 [(v).repeated.items.string.min_len = 1]; }
message Mix {
  option (buf.validate.message).oneof = {fields: ["a", "b"]};
  option (buf.validate.message).cel_expression = "!has(this.next) || this.next.a != this.a";
  string a = 1 [(v).string.min_len = 2];
  string b = 2 [(v).cel_expression = "this.size() == 1", (v).cel_expression = "this != 'x'"];
  repeated string list = 3 [(v).repeated = {max_items: 2 items: {ignore: IGNORE_IF_ZERO_VALUE string: {min_len: 2} cel_expression: "this != 'xx'"}}];
  map<string, Mix> map = 4 [(v).map.keys.cel_expression = "this != ''", (v).map.values.cel_expression = "this.a != 'xx'"];
  Mix next = 5 [(v).cel_expression = "this.list.size() < 2"];
  Place ignored = 6 [(v).ignore = IGNORE_ALWAYS];
  google.protobuf.StringValue wrapped = 7 [(v).required = true, (v).string.max_len = 1];
  oneof choice { option (buf.validate.oneof).required = true; string c = 8 [(v).string.len = 1]; string d = 9; }
}`);
const service = registry.getService("lab.v1.LabService");

const uploaded: string[] = [];
const domain = {
  ...Object.fromEntries(service.methods.map(({ localName }) => [localName, async () => ({})])),
  async *watch() {
    yield {};
  },
  async upload(places) {
    for await (const { city } of places) uploaded.push(city);
    return {};
  },
};
const api = await withValidation(service, domain);
const lab = runLab(service, ({ use }) => {
  use(async ({ headers }, next) => (headers["x-answer-early"] ? { title: "early" } : next()));
  return domain;
});
const rpc = (transport = createGrpcTransport) =>
  createClient(service, transport({ baseUrl: lab.urls.service, httpVersion: "2" }));

/** The fields that a REST request is refused for. */
async function refused(line: string, body?: object, headers = {}) {
  const [method, path] = line.split(" ");
  const { status, json } = await lab.send("gateway", path, { method, body, headers });
  expect(status).toBe(json?.details ? 400 : 200);
  return json?.details?.map(({ field }) => field) ?? [];
}

/** The same for a request that goes straight to the Api. */
async function problemsOf(method: string, request: object, target = api): Promise<string[]> {
  try {
    await target[method](request);
    return [];
  } catch (error) {
    return error.details.map(({ field }) => field);
  }
}

test.each(["service", "gateway"])("at the %s, a 400 names each field's path", async (port) => {
  const body = { place: { zip: "12" }, stops: [{ city: "a" }], named: { long: {} }, start: 1 };
  const { status, json } = await lab.send(port, "/notes", { body });
  expect([status, json.reason]).toEqual([400, "INVALID_INPUT"]);
  expect(json.details.map(({ field, message }) => `${field} ${message}`)).toEqual([
    "note.title must be at least 1 characters",
    "note.place.city is required",
    "note.stops[0].zip must be 2 characters",
    'note.named["long"] key must be at most 3 characters',
    'note.named["long"].city is required',
    'note.named["long"].zip must be 2 characters',
    "note must end after it starts",
  ]);
});

test.each([createGrpcTransport, createConnectTransport])("RPC is checked too", async (kind) => {
  await expect(rpc(kind).create({ note: {} })).rejects.toMatchObject({
    code: Code.InvalidArgument,
    rawMessage: "invalid input: note.title must be at least 1 characters",
  });
  await rpc(kind).create({ note: { title: "a" } });
});

test("streams are checked, a stream of requests up to its first bad message", async () => {
  expect(await refused("GET /places?zip=12")).toEqual(["city"]);
  expect(await refused("GET /places?zip=12&city=a")).toEqual([]);
  async function* places() {
    for (const city of ["a", "b", "", "c"]) yield { city, zip: "12" };
  }
  await expect(rpc().upload(places())).rejects.toMatchObject({ code: Code.InvalidArgument });
  expect(uploaded).toEqual(["a", "b"]);
});

test("middleware runs before the rules", async () => {
  const reply = await rpc().create({}, { headers: { "x-answer-early": "1" } });
  expect(reply.title).toBe("early");
});

describe("with an update_mask", () => {
  test.each([
    ["/notes/1", {}, []],
    ["/notes/1", { start: 5 }, []],
    ["/notes/1", { start: 5, end: 4 }, ["note"]],
    ["/notes/1", { title: "" }, ["note.title"]],
    ["/notes/1", { title: null }, ["note.title"]],
    ["/notes/1", { place: { zip: "12" } }, []],
    ["/notes/1", { place: { zip: "1" } }, ["note.place.zip"]],
    ["/notes/1", { stops: [{ zip: "12" }] }, ["note.stops[0].city"]],
    ["/notes/1", { parent: { place: { city: "" } } }, ["note.parent.place.city"]],
    ["/notes/1", { etag: "long" }, ["note.etag"]],
    ["/notes/x", { start: 5 }, ["note.id"]],
    ["/notes/1?priority=10", { start: 5 }, ["priority"]],
    ["/notes/1?update_mask=start", { title: "too long" }, []],
    ["/notes/1?update_mask=place", { place: { zip: "12" } }, ["note.place.city"]],
    ["/notes/1?update_mask=place.city", {}, ["note.place.city"]],
    ["/notes/1?update_mask=named.a", { named: { a: { zip: "12" } } }, ['note.named["a"].city']],
    ["/notes/1?update_mask=*", { start: 0 }, ["note.title"]],
    ["/notes/1?update_mask=etag", {}, ["request"]],
    ["/flat/1", { place: { zip: "12" } }, []],
    ["/flat/1", { place: null }, ["place"]],
    ["/flat/12", { title: "" }, ["id", "title"]],
  ])("PATCH %s with %j is refused for %j", async (path, body, fields) => {
    expect(await refused(`PATCH ${path}`, body)).toEqual(fields);
  });

  test("a field that a header fills is checked", async () => {
    const headers = { "idempotency-key": "k" };
    expect(await refused("PATCH /flat/1", { title: "a" }, headers)).toEqual(["request_id"]);
  });

  test.each([
    [undefined, { id: "1" }, []],
    [undefined, { id: "1", title: "too long" }, ["note.title"]],
    [[], { id: "1" }, []],
    [[], { id: "1", title: "too long" }, ["note.title"]],
    [["Title"], { id: "1", title: "too long" }, ["note.title"]],
    [["note.title"], { id: "1" }, ["note.title"]],
    [["start"], { id: "0" }, ["note.id"]],
    [["start"], undefined, ["note"]],
  ])("the mask %j with %j is refused for %j", async (paths, note, fields) => {
    const request = { note, updateMask: paths && { paths } };
    expect(await problemsOf("change", request)).toEqual(fields);
  });

  test("each request of a batch has its own", async () => {
    const requests = ["start", "title"].map((path) => ({
      note: {},
      updateMask: { paths: [path] },
    }));
    expect(await problemsOf("batch", { requests })).toEqual(["requests[1].note.title"]);
  });
});

test("an OUTPUT_ONLY field is checked only where a path fills it", async () => {
  expect(await refused("POST /notes", { title: "a", id: "x" })).toEqual([]);
  expect(await refused("POST /saved", { title: "a" })).toEqual([]);
  expect(await refused("PUT /saved/0", { title: "a" })).toEqual(["note.id"]);
  expect(await refused("PUT /saved/1", { title: "a", parent: { title: "b" } })).toEqual([]);
});

test("a rule that fails as it runs is logged as a bug, unless another rule refuses", async () => {
  const { status, text } = await lab.send("gateway", "/ratios", { body: { by: 0 } });
  expect([status, text.includes("Ratio")]).toEqual([500, false]);
  expect(JSON.stringify(lab.logs)).toContain("a rule of lab.v1.Ratio.by failed");
  expect(await refused("POST /ratios", { by: 0, tags: Array(500).fill("") })).toHaveLength(20);
});

test("descriptors and messages may come from a project's own copy of protobuf", async () => {
  const require = createRequire(import.meta.url);
  const other = require("@bufbuild/protobuf");
  expect(other.create).not.toBe(create);
  const file = [...registry.files].map(({ proto }) => proto);
  const bytes = toBinary(FileDescriptorSetSchema, create(FileDescriptorSetSchema, { file }));
  const set = other.fromBinary(require("@bufbuild/protobuf/wkt").FileDescriptorSetSchema, bytes);
  const copy = other.createFileRegistry(set).getService(service.typeName);
  const request = other.create(copy.method.create.input, { note: { start: 1 } });
  const found = await problemsOf("create", request, await withValidation(copy, domain));
  expect(found).toEqual(["note.title", "note"]);
});

test("without a mask, it finds what the library finds in the whole message", async () => {
  const schema = registry.getMessage("lab.v1.Mix");
  const library = createValidator();
  const text = fc.constantFrom("", "x", "y", "xx", "yy");
  const mixes = (depth: number) =>
    fc.record(
      {
        a: text,
        b: text,
        list: fc.array(text, { maxLength: 3 }),
        ignored: fc.constant({}),
        wrapped: text,
        choice: fc.record({ case: fc.constantFrom("c", "d"), value: text }),
        ...(depth > 0 && {
          next: mixes(depth - 1),
          map: fc.dictionary(text, mixes(depth - 1), { maxKeys: 1, noNullPrototype: true }),
        }),
      },
      { requiredKeys: [], noNullPrototype: true },
    );
  const counts = new Set<number>();
  const property = fc.asyncProperty(mixes(1), async (init) => {
    const message = create(schema, init);
    const expected = (library.validate(schema, message).violations ?? []).map(({ field }) =>
      field.flatMap(({ name }) => name ?? []).join("."),
    );
    const found = await problemsOf("mixed", message);
    const names = found.map((path) => path.replace(/\[.*?\]|^request$/g, ""));
    if (expected.length <= 20) expect(names.sort()).toEqual(expected.sort());
    counts.add(expected.length);
  });
  const valid = { wrapped: "", choice: { case: "d", value: "" } };
  await fc.assert(property, { seed: 1, numRuns: 300, examples: [[valid]] });
  expect([...counts]).toEqual(expect.arrayContaining([0, 1, 10]));
});
