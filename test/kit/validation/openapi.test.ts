import { Validator } from "@seriousme/openapi-schema-validator";
import { Ajv2020 } from "ajv/dist/2020.js";
import { afterAll, beforeAll, expect, test } from "vitest";
import { renderIndex } from "../../../src/kit/rest/docs/index-page.js";
import { createOpenApi } from "../../../src/kit/rest/docs/openapi.js";
import { routesOf } from "../../../src/kit/rest/routes/from-proto.js";
import { withCamelNames } from "../../../src/kit/rest/routes/route.js";
import { ask } from "../../support/http.js";
import { startApp } from "../../support/services.js";
import { eventually } from "../../support/wait.js";
import { runLab } from "../rest/lab.js";
import { compileWithRules } from "./protos.js";

const service = compileWithRules(`
import "google/api/httpbody.proto";
service LabService {
  rpc Create(Note) returns (Note) {
    option (google.api.http) = {post: "/notes" body: "*"};
    option (twotier.v1.rest).access = ACCESS_PUBLIC;
  }
  rpc Update(UpdateNoteRequest) returns (Note) {
    option (google.api.http) = {patch: "/notes/{note.id}" body: "note"};
    option (twotier.v1.rest).access = ACCESS_SIGNED_IN;
  }
  rpc Find(Search) returns (google.api.HttpBody) { option (google.api.http) = {get: "/{path=files/**}/raw"}; }
  rpc Put(google.api.HttpBody) returns (Note) { option (google.api.http) = {post: "/files" body: "*"}; }
  rpc Load(stream Note) returns (Note) { option (google.api.http) = {post: "/notes:load" body: "*"}; }
}
enum Kind { KIND_UNSPECIFIED = 0; KIND_A = 1; KIND_B = 2; }
message Note {
  string id = 1 [(google.api.field_behavior) = OUTPUT_ONLY, (v).string.uuid = true];
  // Example: ab
  string full_title = 2 [(v).string = {min_len: 1 max_len: 2 pattern: "^[a-z]*$" not_in: "no"}];
  int32 count = 3 [(v).int32 = {gte: 0 lt: 5}];
  Kind kind = 4 [(v).enum = {not_in: 2}];
  repeated string tags = 5 [(v).repeated = {max_items: 2 unique: true items: {string: {in: ["a", "b"]}}}];
  map<string, int32> scores = 6 [(v).map = {max_pairs: 1 keys: {string: {len: 1}} values: {int32: {gt: 0}}}];
  Place place = 7;
  google.protobuf.FloatValue share = 8 [(v).float.lte = 0.1];
  optional string nick = 9 [(v).string.min_len = 2];
}
message Place { int32 floor = 1 [(v).int32.gt = 0]; string room = 2; }
message UpdateNoteRequest { Note note = 1; google.protobuf.FieldMask update_mask = 2; }
message Search {
  option (buf.validate.message).oneof = {fields: ["owner", "word"]};
  string path = 1;
  string reply_to = 2 [(v).string.email = true];
  string word = 3 [(v).string.pattern = "(?i)a"];
  int32 outside = 4 [(v).int32 = {gt: 9 lt: 1}];
  string free = 5 [(v).ignore = IGNORE_ALWAYS, (v).string.len = 1];
  string owner = 6 [(v).string.uuid = true];
}`).getService("lab.v1.LabService");

const lab = runLab(service, () =>
  Object.fromEntries(service.methods.map(({ localName }) => [localName, async (note) => note])),
);

// biome-ignore lint/suspicious/noExplicitAny: an OpenAPI document is free-form JSON
let document: any;
let gateway: Awaited<ReturnType<typeof startApp>>;
beforeAll(async () => {
  gateway = await startApp([], { DATABASE_URL: lab.databaseUrl, BACKEND_URLS: lab.urls.service });
  await eventually(async () => {
    document = (await ask(gateway.url, "/openapi.json")).json;
    return "/notes" in document.paths;
  });
});
afterAll(() => gateway.stop());

const checker = ({ content }) =>
  new Ajv2020({ strict: false, validateFormats: false }).compile({
    ...Object.values(content)[0].schema,
    components: document.components,
  });

test("the document of a back end that is found by reflection is valid", async () => {
  expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });
});

test("a body matches its schema exactly when the service takes it, and the reply matches too", async () => {
  const { requestBody, responses } = document.paths["/notes"].post;
  const [isValid, isReply] = [checker(requestBody), checker(responses[200])];
  const choices = {
    full_title: [undefined, "", "ab", "abc", "A", "no"],
    count: [-1, 0, 4, 5],
    kind: ["KIND_A", "KIND_B"],
    tags: [[], ["a", "b"], ["a", "a"], ["c"]],
    scores: [{ a: 1 }, { a: 0 }, { ab: 1 }, { a: 1, b: 1 }],
    place: [{}, { floor: 0 }, { floor: 1 }],
    share: [0.1, 0.11],
    nick: ["", "ab"],
  };
  for (const [key, values] of Object.entries(choices)) {
    const statuses = new Set<number>();
    for (const value of values) {
      const body = JSON.stringify({ full_title: "a", [key]: value });
      const { status, json } = await ask(lab.urls.service, "/notes", { body });
      expect(status, body).toBe(isValid(JSON.parse(body)) ? 200 : 400);
      expect((status === 200 ? isReply : checker(document.components.responses[400]))(json)).toBe(
        true,
      );
      statuses.add(status);
    }
    expect(statuses.size, key).toBe(2);
  }
});

test("a reply requires the fields that are always written, and a patch requires none", () => {
  const { schemas } = document.components;
  expect(schemas.Note.required).toEqual(["id", "full_title", "count", "kind", "tags", "scores"]);
  expect(schemas.Place.required).toEqual(["floor", "room"]);
  const { requestBody, parameters } = document.paths["/notes/{note.id}"].patch;
  const isValid = checker(requestBody);
  expect([{ place: { room: "a" } }, { place: { floor: 0 } }].map((body) => isValid(body))).toEqual([
    true,
    false,
  ]);
  expect(parameters[0].schema.format).toBe("uuid");
});

test("parameters show the rules that JSON Schema can express, and no others", () => {
  const { parameters } = document.paths["/files/{files_id}/raw"].get;
  expect(parameters.map(({ name, required, schema }) => [name, required, schema])).toEqual([
    ["files_id", true, { type: "string" }],
    ["reply_to", true, { type: "string", format: "email" }],
    ["word", false, { type: "string" }],
    ["outside", false, { type: "integer", format: "int32" }],
    ["free", false, { type: "string" }],
    ["owner", false, { type: "string", format: "uuid" }],
  ]);
});

test("raw bytes and request streams have their own content types", () => {
  const { paths } = document;
  const typesOf = ({ content }) => Object.keys(content);
  expect(typesOf(paths["/files/{files_id}/raw"].get.responses[200])).toEqual(["*/*"]);
  expect(typesOf(paths["/files"].post.requestBody)).toEqual(["*/*"]);
  const load = paths["/notes:load"].post;
  expect(typesOf(load.requestBody)).toEqual(["application/json", "application/x-ndjson"]);
  expect(typesOf(load.responses[200])).toEqual(["application/json"]);
});

test("a route without a scope asks for none", () => {
  const [open, signedIn] = [
    document.paths["/notes"].post,
    document.paths["/notes/{note.id}"].patch,
  ];
  expect([open.security, signedIn.security]).toEqual([[{}, { bearer: [] }], [{ bearer: [] }]]);
  expect(open.responses[401].description).toContain("was sent");
  expect(signedIn.responses[403].description).not.toContain("scope");
});

test("with camel-case names, the document and the index page use them", () => {
  const routes = withCamelNames(routesOf(service));
  const surface = { title: "lab", services: [service], routes, secured: true };
  const text = JSON.stringify(createOpenApi(surface));
  expect(text).toMatch(/"fullTitle".*"replyTo"/);
  expect(text).not.toMatch(/full_title|reply_to/);
  const page = renderIndex(surface, "http://host", "");
  expect(page).toContain(`curl http://host/notes \\\n  -d '{"fullTitle":"ab"}'`);
  expect(page).not.toContain("http://host/files");
});
