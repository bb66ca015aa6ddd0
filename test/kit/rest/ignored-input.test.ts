import { once } from "node:events";
import http2 from "node:http2";
import { describe, expect, test } from "vitest";
import { compileProto } from "../../support/protos.js";
import { runLab } from "./lab.js";

const rpc = (name: string, rule: string, reply = "Asked") =>
  `rpc ${name}(Asked) returns (${reply}) { option (google.api.http) = { ${rule} }; }`;
const service = compileProto(`
  message Size { int32 width = 1; int32 area = 2 [(google.api.field_behavior) = OUTPUT_ONLY]; }
  message Lamp { string id = 1; string title = 2; Size size = 3; }
  message Asked {
    string id = 1; bool validate_only = 2; Lamp lamp = 3; google.protobuf.FieldMask update_mask = 4;
    string title = 5; string page_token = 6;
  }
  message Page { string next_page_token = 1 [(google.api.field_behavior) = OUTPUT_ONLY]; }
  service LabService {
    ${rpc("Delete", 'delete: "/v1/accounts/{id}"')}
    ${rpc("Purge", 'post: "/v1/accounts/{id}:purge" body: "*"')}
    ${rpc("Rename", 'patch: "/v1/accounts/{id}" body: "*"')}
    ${rpc("Update", 'patch: "/v1/lamps/{lamp.id}" body: "lamp" additional_bindings { patch: "/v2/lamps/{lamp.id}" body: "*" }')}
    ${rpc("List", 'get: "/v1/lamps" additional_bindings { post: "/v1/lamps:search" body: "*" }', "Page")}
  }`).getService("lab.v1.LabService");
// Another team's back end does not import twotier's options.
service.file.dependencies = service.file.dependencies.filter(({ name }) => !/^twotier/.test(name));

let calls = 0;
const echo = async (asked) => ++calls && asked;
const lab = runLab(service, () =>
  Object.fromEntries(service.methods.map(({ localName }) => [localName, echo])),
);

describe.each(["service", "gateway"])("at the %s", (port) => {
  function send(line: string, body = "") {
    const [method, path] = line.split(" ");
    return lab.send(port, path, { method, body, headers: { "content-length": `${body.length}` } });
  }
  const DELETE = "DELETE /v1/accounts/a";

  test.each([
    [DELETE, '{"validate_only":true}', "validate_only", /only its path and query/],
    [DELETE, '{"validateOnly":"yes"}', "validate_only", /true or false/],
    [DELETE, '{"id":"b"}', "id", /in the body/],
    [DELETE, '{"lamp":{"title":"x"}}', "lamp", /in the body/],
    [DELETE, "validate_only=true", "validate_only", /in the body/],
    [DELETE, "{validateOnly: true,}", "validate_only", /in the body/],
    [`${DELETE}?validate_only=true`, '{"validate_only":false}', "validate_only", /in the body/],
    [`${DELETE}?validate_only`, "", "validate_only", /write validate_only=true/],
    ["GET /v1/lamps", '{"title":"x"}', "title", /in the body/],
    ["POST /v1/accounts/a:purge?validate_only=true", "{}", "validate_only", /only from the body/],
    ["PATCH /v1/accounts/a?update_mask=title", '{"title":"x"}', "update_mask", /in the query/],
    ["PATCH /v1/lamps/a?lamp.title=y", '{"title":"x"}', "lamp", /in the query/],
    ["PATCH /v1/lamps/a", "{}", "body", /no field to change/],
    ["PATCH /v1/lamps/a", "", "body", /no field to change/],
    ["PATCH /v1/lamps/a", '{"id":"a","size":{"area":4}}', "body", /no field to change/],
    ["PATCH /v2/lamps/a", '{"lamp":{},"update_mask":null}', "body", /no field to change/],
    ["GET /v1/lamps?next_page_token=T", "", "next_page_token", /as page_token/],
    ["GET /v1/lamps?nextPageToken=T&page_token=", "", "next_page_token", /as page_token/],
    ["POST /v1/lamps:search", '{"next_page_token":"T"}', "next_page_token", /page_token/],
  ])("%s with %s is a 400 that names %s, and is not run", async (line, body, field, problem) => {
    const before = calls;
    const { status, json } = await send(line, body);
    expect([status, json.details]).toEqual([
      400,
      [{ field, message: expect.stringMatching(problem) }],
    ]);
    expect(calls).toBe(before);
  });

  test("a body on a route without one is noticed over HTTP/2, and when it is chunked", async () => {
    const options = { method: "DELETE", body: { validate_only: true } };
    const chunked = await lab.send(port, "/v1/accounts/a", {
      ...options,
      headers: { "transfer-encoding": "chunked" },
    });
    const session = http2.connect(lab.urls[port]);
    const stream = session.request(
      { ":method": "DELETE", ":path": "/v1/accounts/a", ...lab.auth },
      { endStream: false },
    );
    const [headers] = await once(stream.end(JSON.stringify(options.body)), "response");
    session.destroy();
    expect([chunked.status, headers[":status"]]).toEqual([400, 400]);
  });

  test.each([
    [DELETE, "{}"],
    [DELETE, "null"],
    [DELETE, "id=a&_method=delete"],
    [DELETE, '{"id":"a","validate_only":false,"title":null,"colour":"red"}'],
    [`${DELETE}?validate_only=true`, '{"validate_only":true}'],
    ["POST /v1/accounts/a:purge?validate_only=true&utm=1", '{"validate_only":true}'],
    ["PATCH /v1/accounts/a?update_mask=title", '{"update_mask":"title"}'],
    ["GET /v1/lamps?next_page_token=", ""],
    ["GET /v1/lamps?next_page_token=T&page_token=T", ""],
  ])("%s with %s loses nothing, and is run", async (line, body) => {
    expect((await send(line, body)).status).toBe(200);
  });

  test.each([
    ["/v1/lamps/a", '{"size":{}}', "size"],
    ["/v1/lamps/a", '{"title":"x","size":{"area":4}}', "title"],
    ["/v1/lamps/a?update_mask=title", "{}", "title"],
    ["/v1/lamps/a?update_mask=", "{}", ""],
    ["/v2/lamps/a", '{"lamp":{"size":{}}}', "lamp.size"],
    ["/v2/lamps/a", '{"title":"x","lamp":{}}', "title"],
  ])("PATCH %s with %s has the mask %s", async (path, body, mask) => {
    expect((await send(`PATCH ${path}`, body)).json.update_mask).toBe(mask);
  });
});
