import { describe, expect, test } from "vitest";
import { compileProto } from "../../support/protos.js";
import { runLab } from "./lab.js";

const rpc = (name: string, first: string, others: string[], status = 200) =>
  `rpc ${name}(Book) returns (Book) {
    option (google.api.http) = { ${first} ${others.map((rule) => `additional_bindings { ${rule} }`).join(" ")} };
    option (twotier.v1.rest) = { status: ${status} };
  }`;
const PARTS = { due: "1970-01-01T00:00:00Z", note: false, rating: 0, pages: 0 };
const service = compileProto(`
  message Book {
    string name = 1; string id = 2; repeated string tags = 3;
    google.protobuf.Timestamp due = 4; google.protobuf.Value note = 5;
    google.protobuf.Int32Value rating = 6; optional int32 pages = 7;
  }
  service LabService {
    ${rpc("Create", 'post: "/v1/books" body: "*"', ['post: "/v1/ids" body: "*" response_body: "id"'], 201)}
    ${rpc("Get", 'get: "/v1/{name=shelves/*/books/*}"', ['get: "/v2/{name=publishers/*/books/**}"'])}
    ${rpc("Tags", 'get: "/v1/tags/{id}" response_body: "tags"', [])}
    ${rpc(
      "Part",
      'post: "/v1/book" body: "*"',
      Object.keys(PARTS).map((name) => `post: "/v1/${name}" body: "*" response_body: "${name}"`),
    )}
  }`).getService("lab.v1.LabService");

const lab = runLab(service, () =>
  Object.fromEntries(service.methods.map(({ localName }) => [localName, async (sent) => sent])),
);

describe.each(["service", "gateway"])("at the %s", (port) => {
  test.each([
    ["shelves/1/books/2", "/v1/shelves/1/books/2"],
    ["publishers/1/books/2/3", "/v2/publishers/1/books/2/3"],
    ["shelves/1/books/2/3", undefined],
    ["2", undefined],
  ])("Location is the GET whose template fits %s", async (name, location) => {
    const { status, headers } = await lab.send(port, "/v1/books", { body: { name } });
    expect([status, headers.location]).toEqual([201, location]);
  });

  test.each(Object.entries(PARTS))(
    "a response_body that is unset is null: %s",
    async (name, zero) => {
      const send = async (body: object) => (await lab.send(port, `/v1/${name}`, { body })).json;
      expect([await send({}), await send({ [name]: zero })]).toEqual([null, zero]);
      const { paths } = (await lab.send(port, "/openapi.json")).json;
      const { schema } = paths[`/v1/${name}`].post.responses[200].content["application/json"];
      expect(schema.anyOf).toContainEqual({ type: "null" });
    },
  );

  test("a reply that is no message has no Location", async () => {
    const { paths } = (await lab.send(port, "/openapi.json")).json;
    expect(paths["/v1/ids"].post.responses[201].headers).not.toHaveProperty("Location");
  });
});
