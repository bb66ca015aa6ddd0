import { describe, expect, test } from "vitest";
import { compileProto } from "../../support/protos.js";
import { runLab } from "./lab.js";

const rpc = (name: string, first: string, others: string[], status = 200) =>
  `rpc ${name}(Book) returns (Book) {
    option (google.api.http) = { ${first} ${others.map((rule) => `additional_bindings { ${rule} }`).join(" ")} };
    option (twotier.v1.rest) = { status: ${status} };
  }`;
const service = compileProto(`
  message Book {
    string name = 1; string id = 2; repeated string tags = 3;
  }
  service LabService {
    ${rpc("Create", 'post: "/v1/books" body: "*"', ['post: "/v1/ids" body: "*" response_body: "id"'], 201)}
    ${rpc("Get", 'get: "/v1/{name=shelves/*/books/*}"', ['get: "/v2/{name=publishers/*/books/**}"'])}
    ${rpc("Tags", 'get: "/v1/tags/{id}" response_body: "tags"', [])}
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

  test("a reply that is no message has no Location", async () => {
    const { paths } = (await lab.send(port, "/openapi.json")).json;
    expect(paths["/v1/ids"].post.responses[201].headers).not.toHaveProperty("Location");
  });
});
