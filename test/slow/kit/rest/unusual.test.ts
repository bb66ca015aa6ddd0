import { describe, expect, test } from "vitest";
import { DomainError, invalidInput } from "../../../../src/kit/index.js";
import { runLab } from "../../../kit/rest/lab.js";
import { compileProto } from "../../../support/protos.js";

const rpc = (name: string, type: string, rule: string) =>
  `rpc ${name}(${type}) returns (${type}) { option (google.api.http) = { ${rule} }; }`;
const places = Array.from({ length: 3000 }, (_, index) => `PLACE_NO_${index} = ${index};`);
const service = compileProto(`
  enum Place { ${places.join(" ")} }
  message Address { string line_2 = 1; string etag = 2; }
  message Parcel {
    Address address = 1; google.protobuf.FieldMask update_mask = 2; repeated Place route = 3;
    google.protobuf.Timestamp time = 4; int32 count = 5;
    repeated Parcel parts = 6; map<int32, Parcel> numbered = 7; Parcel inner = 8;
    oneof view { google.protobuf.FieldMask read_mask = 9; }
  }
  service LabService {
    ${rpc("Echo", "Parcel", 'post: "/v1/echo" body: "*" additional_bindings { get: "/v1/echo" }')}
    ${rpc("Create", "Parcel", 'post: "/v1/addresses" body: "address"')}
    ${rpc("Update", "Parcel", 'patch: "/v1/address" body: "address"')}
    ${rpc("Text", "google.protobuf.StringValue", 'get: "/v1/text/{value}" additional_bindings { post: "/v1/text" body: "*" }')}
    ${rpc("Free", "google.protobuf.Struct", 'post: "/v1/free" body: "*"')}
    ${rpc("List", "google.protobuf.ListValue", 'post: "/v1/list" body: "*"')}
    ${rpc("Refuse", "Parcel", 'get: "/v1/refuse"')}
    ${rpc("Throttle", "Parcel", 'get: "/v1/throttle"')}
    ${rpc("Slip", "Parcel", 'get: "/v1/slip"')}
  }`).getService("lab.v1.LabService");

const lab = runLab(service, () => ({
  ...Object.fromEntries(service.methods.map(({ localName }) => [localName, async (sent) => sent])),
  async refuse({ count }) {
    const problem = (_, index) => ({ field: `items[${index}].sku`, message: "is required" });
    throw invalidInput(...Array.from({ length: count }, problem));
  },
  async throttle() {
    throw new DomainError("resource_exhausted", "SLOW", "slow", { retryAfterSeconds: 0.25 });
  },
  async slip({ count }) {
    throw count === 0
      ? new DomainError("notfound", "NO", "no")
      : new DomainError("not_found", "NO", "no", { httpStatus: count });
  },
}));

describe.each(["service", "gateway"])("at the %s", (port) => {
  const send = (path: string, options = {}) => lab.send(port, `/v1/${path}`, options);

  test.each([
    ["address", "line_2"],
    ["address?update_mask=line_2,some_text.sha_256", "line_2,someText.sha_256"],
  ])("a mask may name a field with a number in it: %s", async (path, mask) => {
    const reply = await send(path, { method: "PATCH", body: { line_2: "x" } });
    expect(reply.json.update_mask).toBe(mask);
  });

  test.each([
    ["time.seconds=100", "time"],
    ["time[seconds]=100", "time"],
    ["updateMask.paths=count", "update_mask"],
  ])("a part of a well-known type is refused, not ignored: %s", async (query, field) => {
    expect(await send(`echo?${query}`)).toMatchObject({
      status: 400,
      json: { details: [{ field, message: "takes its whole value in one parameter" }] },
    });
  });

  test("such a mask may be at any depth, as in a batch update", async () => {
    const leaf = { update_mask: "address.line_2", read_mask: "line_2" };
    const body = { parts: [leaf], numbered: { 7: leaf }, inner: { inner: leaf } };
    expect((await send("echo", { body })).json).toMatchObject(body);
  });

  test("a request may be a well-known type", async () => {
    expect((await send("text/a%20b")).json).toBe("a b");
    expect((await send("text", { body: '"a"' })).json).toBe("a");
    expect((await send("text", { method: "POST" })).json).toBe("");
    expect((await send("list", { body: [1, "a"] })).json).toEqual([1, "a"]);
    expect((await send("free", { body: [] })).status).toBe(400);
    const { paths } = (await lab.send(port, "/openapi.json")).json;
    const typeOf = (path) => paths[path].post.requestBody.content["application/json"].schema.type;
    expect(["/v1/text", "/v1/list"].map(typeOf)).toEqual(["string", "array"]);
  });

  test.each(["2027-01-31 13:00:00+01:00", "2027-01-31t12:00:00z"])(
    "%s is a time, as RFC 3339 allows",
    async (time) => {
      expect((await send("echo", { body: { time } })).json.time).toBe("2027-01-31T12:00:00Z");
      const query = new URLSearchParams({ time });
      expect((await send(`echo?${query}`)).json.time).toBe("2027-01-31T12:00:00Z");
    },
  );

  // A search of the enum for each item would outlast the test.
  test("a long list of a long enum's short words is read", async () => {
    const reply = await send("echo", { body: { route: Array(50_000).fill("no2999") } });
    expect(reply.json.route).toEqual(Array(50_000).fill("PLACE_NO_2999"));
  });

  test("a create has no version to match", async () => {
    expect((await send("addresses", { body: {}, headers: { "if-match": '"1"' } })).status).toBe(
      412,
    );
  });

  test("an error keeps its problems, and gets through even with very many", async () => {
    expect((await send("refuse?count=20")).json.details).toHaveLength(20);
    expect((await send("refuse?count=5000")).json.reason).toBe("INVALID_INPUT");
  });

  test("Retry-After is in whole seconds", async () => {
    expect((await send("throttle")).headers["retry-after"]).toBe("1");
  });

  test.each([0, 42])("an error with a wrong code or status (%i) is a bug", async (count) => {
    expect(await send(`slip?count=${count}`)).toMatchObject({ json: { reason: "INTERNAL" } });
  });
});
